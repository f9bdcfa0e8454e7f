//! Runs the probes that apply to one VM: when it is attached, on a timer, and at its end.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, anyhow};
use crosswitness_evidence::event::Kind;

use super::journal::Journal;
use crate::{
    agent::Host,
    config::VmSpec,
    loss::Stage,
    probe::{self, fc_metrics::FcMetrics},
    rooted::Rooted,
};

#[derive(Default)]
pub(super) struct Probes {
    /// On the monotonic clock.
    pub(super) due: Duration,
    metrics: Option<FcMetrics>,
}

impl Probes {
    pub(super) async fn sample(
        &mut self,
        host: &Host,
        spec: &VmSpec,
        cgroup: Option<&PathBuf>,
        journal: &mut Journal,
    ) {
        let mut readings: Vec<_> = cgroup.map(|folder| probe::cgroup(folder)).into_iter().collect();
        if !spec.taps.is_empty() || spec.nft_table.is_some() {
            let namespace = host.namespaces.open(spec.netns.as_deref()).await;
            let namespace = || {
                namespace
                    .as_ref()
                    .map_err(|error| anyhow!("cannot open the VM's network namespace: {error:#}"))
            };
            for tap in &spec.taps {
                let device = async {
                    namespace()?.device_named(tap).await?.context("there is no such device")
                };
                readings.push(probe::tap_link(tap, device.await));
            }
            if let Some(table) = &spec.nft_table {
                let copy = table.clone();
                readings.push(
                    table.reading(async { namespace()?.enter(move || copy.rows()).await }.await),
                );
            }
        }
        self.write(readings, spec, journal);
    }

    /// What outlives a VMM: its cgroup for a moment, and the metrics that it wrote last.
    pub(super) fn sample_remains(
        &mut self,
        spec: &VmSpec,
        cgroup: Option<&PathBuf>,
        journal: &mut Journal,
    ) {
        let cgroup = cgroup.filter(|folder| folder.is_dir()).map(|folder| probe::cgroup(folder));
        self.write(Vec::from_iter(cgroup), spec, journal);
    }

    /// Adds Firecracker's metrics, which are read last.
    fn write(&mut self, readings: Vec<probe::Reading>, spec: &VmSpec, journal: &mut Journal) {
        for reading in readings.into_iter().chain(self.firecracker(spec)) {
            journal.write_if_room(Kind::Probe(reading.probe), reading.data(), Stage::PROBES);
        }
    }

    fn firecracker(&mut self, spec: &VmSpec) -> Vec<probe::Reading> {
        let source = spec
            .fc_metrics
            .clone()
            .map(Rooted::from)
            .or_else(|| spec.found.as_ref()?.metrics.clone());
        if self.metrics.as_ref().map(|metrics| &metrics.source) != source.as_ref() {
            self.metrics = source.map(|source| FcMetrics::new(source, spec.fc_metrics.is_some()));
        }
        self.metrics.as_mut().map(FcMetrics::sample).unwrap_or_default()
    }
}
