//! Prometheus metrics. No label holds text that a guest chose.

use std::sync::LazyLock;

use prometheus::{
    IntCounter, IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder, core::Collector,
};

pub(crate) static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

pub(crate) struct Metrics {
    registry: Registry,
    pub(crate) verdicts: IntCounterVec,
    pub(crate) losses: IntCounterVec,
    pub(crate) events: IntCounter,
    pub(crate) bad_frames: IntCounter,
    pub(crate) vms: IntGaugeVec,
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
        let counter = |name, help| add(&registry, IntCounter::with_opts(opts(name, help)));
        let metrics = Self {
            verdicts: counters("verdicts_total", "Verdicts given.", &["verdict", "reason"]),
            losses: counters("lost_total", "Items that were dropped.", &["stage", "cause"]),
            events: counter("events_total", "Events written to the evidence log."),
            bad_frames: counter("bad_frames_total", "Guest frames that could not be read."),
            vms: add(&registry, IntGaugeVec::new(opts("vms", "VMs being watched."), &["state"])),
            registry,
        };
        for state in ["attached", "degraded"] {
            metrics.vms.with_label_values(&[state]).set(0);
        }
        metrics
    }

    pub(crate) fn text(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}
