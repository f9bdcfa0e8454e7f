//! Prometheus metrics. No label holds text that a guest chose, and a VM's series go with it.

use std::sync::LazyLock;

use crosswitness_evidence::verdict::{Reason, Verdict};
use procfs::WithCurrentSystemInfo;
use prometheus::{
    Counter, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
    core::Collector,
};

use crate::{config::Recording, loss::Stage};

pub(crate) static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

const DIRECTIONS: [&str; 2] = ["tx", "rx"];

pub(crate) struct Metrics {
    registry: Registry,
    /// For each verdict but `unverifiable`, and then for each of its reasons.
    verdicts: Vec<IntCounter>,
    pub(crate) findings: IntCounterVec,
    pub(crate) losses: IntCounterVec,
    pub(crate) events: IntCounter,
    pub(crate) bad_frames: IntCounter,
    pub(crate) vms: IntGaugeVec,
    pub(crate) behind: Counter,
    pub(crate) log_writable: IntGauge,
    pub(crate) log_written: IntGauge,
    pub(crate) log_bytes: IntCounter,
    pub(crate) log_queue: IntGauge,
    pub(crate) sink_lag: IntGaugeVec,
    pub(crate) sink_backlog: IntGaugeVec,
    pub(crate) sink_errors: IntCounterVec,
    pub(crate) reloads: IntCounterVec,
    pub(crate) reloaded: IntGauge,
    pub(crate) kubernetes: IntGaugeVec,
    recording: IntGaugeVec,
    vm_bytes: IntCounterVec,
    vm_packets: IntCounterVec,
    vm_flows: IntCounterVec,
    vm_findings: IntCounterVec,
    vm_degraded: IntGaugeVec,
    cpu: Counter,
    memory: IntGauge,
}

impl Metrics {
    fn new() -> Self {
        fn add<C: Collector + Clone + 'static>(
            registry: &Registry,
            made: prometheus::Result<C>,
        ) -> C {
            let collector = made.expect("the name and labels are valid");
            registry.register(Box::new(collector.clone())).expect("each name is used once");
            collector
        }
        let registry = Registry::new();
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("crosswitness");
        let counters = |name, help, labels: &[&str]| {
            add(&registry, IntCounterVec::new(opts(name, help), labels))
        };
        let gauges = |name, help, labels: &[&str]| {
            add(&registry, IntGaugeVec::new(opts(name, help), labels))
        };
        let counter = |name, help| add(&registry, IntCounter::with_opts(opts(name, help)));
        let gauge = |name, help| add(&registry, IntGauge::with_opts(opts(name, help)));
        let version = env!("CARGO_PKG_VERSION");
        gauges("build_info", "Always 1.", &["version"]).with_label_values(&[version]).set(1);
        let behind =
            opts("behind_seconds_total", "How long VMs' joins stood still for the agent, summed.");
        let verdicts = counters("verdicts_total", "Verdicts given.", &["verdict", "reason"]);
        let plain = Verdict::ALL[..Verdict::Unverifiable as usize]
            .iter()
            .map(|verdict| [verdict.name(), ""]);
        let reasons = Reason::ALL.map(|reason| [Verdict::Unverifiable.name(), reason.name()]);
        let metrics = Self {
            verdicts: plain
                .chain(reasons)
                .map(|labels| verdicts.with_label_values(&labels))
                .collect(),
            findings: counters("findings_total", "Findings against guests and VMMs.", &["against"]),
            losses: counters("lost_total", "Items that were dropped.", &["stage", "cause"]),
            events: counter("events_total", "Events written to the evidence log."),
            bad_frames: counter("bad_frames_total", "Guest frames that could not be read."),
            vms: gauges("vms", "VMs being watched.", &["state"]),
            behind: add(&registry, Counter::with_opts(behind)),
            log_writable: gauge("log_writable", "0 while the evidence log cannot be written."),
            log_written: gauge(
                "log_last_write_timestamp_seconds",
                "When the evidence log was last synced.",
            ),
            log_bytes: counter("log_written_bytes_total", "Bytes of evidence, before compression."),
            log_queue: gauge("log_queue_bytes", "Event data that waits for the disk."),
            sink_lag: gauges("sink_lag_seconds", "Age of the oldest undelivered event.", &["sink"]),
            sink_backlog: gauges("sink_lag_events", "Events not yet delivered.", &["sink"]),
            sink_errors: counters("sink_errors_total", "Failed deliveries.", &["sink"]),
            reloads: counters("config_reloads_total", "Reloads of the settings.", &["result"]),
            reloaded: gauge("config_last_reload_successful", "0 if the last reload was refused."),
            kubernetes: gauges(
                "kubernetes_watch_up",
                "1 while the node's pods are being watched.",
                &[],
            ),
            recording: gauges("recording", "1 for the master switch's position.", &["state"]),
            vm_bytes: counters(
                "vm_traffic_bytes_total",
                "Bytes on a VM's TAPs.",
                &["vm", "direction"],
            ),
            vm_packets: counters(
                "vm_traffic_packets_total",
                "Packets on a VM's TAPs.",
                &["vm", "direction"],
            ),
            vm_flows: counters("vm_flows_total", "Flows on a VM's TAPs.", &["vm"]),
            vm_findings: counters("vm_findings_total", "Findings against a VM.", &["vm"]),
            vm_degraded: gauges(
                "vm_degraded",
                "1 while a witness that the VM needs is down.",
                &["vm"],
            ),
            cpu: add(&registry, Counter::new("process_cpu_seconds_total", "User and system time.")),
            memory: add(
                &registry,
                IntGauge::new("process_resident_memory_bytes", "Resident memory."),
            ),
            registry,
        };
        metrics.start_at_zero();
        metrics
    }

    /// Prometheus sees no increase in a series that is born with its first count.
    fn start_at_zero(&self) {
        for stage in Stage::ALL {
            self.losses.with_label_values(&[stage.name, stage.cause]);
        }
        for (against, result, state) in
            [("guest", "success", "attached"), ("vmm", "failure", "degraded")]
        {
            self.findings.with_label_values(&[against]);
            self.reloads.with_label_values(&[result]);
            self.vms.with_label_values(&[state]);
        }
        self.reloaded.set(1);
        self.log_writable.set(1);
    }

    pub(crate) fn count_verdict(&self, verdict: Verdict, reason: Option<Reason>) {
        self.verdicts[verdict as usize + reason.map_or(0, |reason| reason as usize)].inc();
    }

    pub(crate) fn set_recording(&self, recording: Recording) {
        for state in Recording::NAMES {
            self.recording.with_label_values(&[state]).set((state == recording.name()).into());
        }
    }

    pub(crate) fn forget_sink(&self, name: &str) {
        // The only failure is that the series is not there.
        let _ = self.sink_lag.remove_label_values(&[name]);
        let _ = self.sink_backlog.remove_label_values(&[name]);
        let _ = self.sink_errors.remove_label_values(&[name]);
    }

    pub(crate) fn text(&self) -> String {
        if let Ok(stat) = procfs::process::Process::myself().and_then(|process| process.stat()) {
            let seconds = (stat.utime + stat.stime) as f64 / procfs::ticks_per_second() as f64;
            self.cpu.inc_by((seconds - self.cpu.get()).max(0.0));
            self.memory.set(stat.rss_bytes().get() as i64);
        }
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
            + &LazyLock::get(&crate::gateway::METRICS)
                .map(|gateway| gateway.text())
                .unwrap_or_default()
    }
}

/// One VM's series. Its id is the operator's or the VMM's word, never the guest's.
pub(crate) struct VmMetrics {
    id: String,
    /// Sent by the guest, and received.
    pub(crate) bytes: [IntCounter; 2],
    pub(crate) packets: [IntCounter; 2],
    pub(crate) flows: IntCounter,
    pub(crate) findings: IntCounter,
    pub(crate) degraded: IntGauge,
}

impl VmMetrics {
    pub(crate) fn new(id: &str) -> Self {
        let each_way =
            |all: &IntCounterVec| DIRECTIONS.map(|way| all.with_label_values(&[id, way]));
        Self {
            id: id.into(),
            bytes: each_way(&METRICS.vm_bytes),
            packets: each_way(&METRICS.vm_packets),
            flows: METRICS.vm_flows.with_label_values(&[id]),
            findings: METRICS.vm_findings.with_label_values(&[id]),
            degraded: METRICS.vm_degraded.with_label_values(&[id]),
        }
    }
}

impl Drop for VmMetrics {
    fn drop(&mut self) {
        let id = &*self.id;
        for way in DIRECTIONS {
            let _ = METRICS.vm_bytes.remove_label_values(&[id, way]);
            let _ = METRICS.vm_packets.remove_label_values(&[id, way]);
        }
        let _ = METRICS.vm_flows.remove_label_values(&[id]);
        let _ = METRICS.vm_findings.remove_label_values(&[id]);
        let _ = METRICS.vm_degraded.remove_label_values(&[id]);
    }
}
