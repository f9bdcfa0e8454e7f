//! Prometheus metrics. They need no token, so no label names a tenant, a host or a VM.

use anyhow::Result;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    TextEncoder, core::Collector,
};

use crate::findings::Kind;

pub(crate) struct Metrics {
    registry: Registry,
    pub(crate) stored: IntCounter,
    pub(crate) duplicates: IntCounter,
    pub(crate) refusals: IntCounterVec,
    pub(crate) findings: IntCounterVec,
    pub(crate) standing: IntGaugeVec,
    pub(crate) staged_bytes: IntGauge,
    pub(crate) ingest_seconds: Histogram,
    pub(crate) up: IntGaugeVec,
    pub(crate) jetstream_pending: IntGauge,
}

impl Metrics {
    pub(crate) fn new() -> Result<Self> {
        fn add<M: Collector + Clone + 'static>(
            to: &Registry,
            made: prometheus::Result<M>,
        ) -> Result<M> {
            let metric = made?;
            Ok(to.register(Box::new(metric.clone())).map(|()| metric)?)
        }
        let registry = Registry::new_custom(Some("crosswitness_collector".into()), None)?;
        let counter = |name, help| add(&registry, IntCounter::new(name, help));
        let gauge = |name, help| add(&registry, IntGauge::new(name, help));
        let counters =
            |name, help, label| add(&registry, IntCounterVec::new(Opts::new(name, help), &[label]));
        let gauges =
            |name, help, label| add(&registry, IntGaugeVec::new(Opts::new(name, help), &[label]));
        let time =
            HistogramOpts::new("ingest_duration_seconds", "Time to check and commit a report");
        let metrics = Self {
            stored: counter("events_stored_total", "Lines that this collector proved and stored")?,
            duplicates: counter("events_duplicate_total", "Lines that were stored already")?,
            refusals: counters(
                "refusals_total",
                "Requests and messages that were refused",
                "reason",
            )?,
            findings: counters("findings_total", "Findings that this collector stored", "kind")?,
            standing: gauges("host_findings", "Findings against hosts that still stand", "kind")?,
            staged_bytes: gauge(
                "staged_bytes",
                "Lines that wait for their checkpoint or their key",
            )?,
            ingest_seconds: add(&registry, Histogram::with_opts(time))?,
            up: gauges("dependency_up", "Whether the last use of it worked", "dependency")?,
            jetstream_pending: gauge(
                "jetstream_pending_messages",
                "Messages that no collector has fetched",
            )?,
            registry,
        };
        Kind::ALL.iter().for_each(|kind| drop(metrics.findings.with_label_values(&[kind.name()])));
        Ok(metrics)
    }

    pub(crate) fn text(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}
