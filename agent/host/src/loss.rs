//! Something that was dropped. One value feeds the signed event, the metric and the log line.

use std::time::SystemTime;

use crosswitness_evidence::{data::Data, event::Kind};

use crate::metrics::METRICS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stage {
    pub(crate) name: &'static str,
    pub(crate) cause: &'static str,
    /// What is counted.
    pub(crate) unit: &'static str,
}

impl Stage {
    const fn new(name: &'static str, cause: &'static str, unit: &'static str) -> Self {
        Self { name, cause, unit }
    }

    pub(crate) const GUEST_FLOWS: Self = Self::new("flow_table", "guest_quota", "packets");
    pub(crate) const INBOUND_FLOWS: Self = Self::new("flow_table", "inbound_quota", "packets");
    pub(crate) const HOST_FLOWS: Self = Self::new("flow_table", "host", "packets");
    pub(crate) const CONNECTIONS: Self = Self::new("channel", "guest_quota", "connections");
    pub(crate) const UNREAD: Self = Self::new("channel", "closing", "connections");
    pub(crate) const GUEST_DROPS: Self = Self::new("guest", "reported_by_guest", "declarations");
    pub(crate) const GUEST_DISK: Self = Self::new("disk", "guest_quota", "events");
    pub(crate) const INBOUND_DISK: Self = Self::new("disk", "inbound_quota", "events");
    pub(crate) const NAMES: Self = Self::new("names", "quota", "messages");
    pub(crate) const VMM: Self = Self::new("cgroup", "quota", "records");
    pub(crate) const GUEST_VSOCK: Self = Self::new("vsock", "guest_quota", "records");
    pub(crate) const HOST_VSOCK: Self = Self::new("vsock", "host", "records");
    pub(crate) const PROBES: Self = Self::new("probes", "quota", "readings");
    pub(crate) const GATEWAY_BACKLOG: Self = Self::new("gateway", "host", "connections");
    pub(crate) const GATEWAY_COUNTS: Self = Self::new("gateway", "counts_not_kept", "connections");
    pub(crate) const LOG_OUTPUT: Self = Self::new("gateway", "log_not_writable", "connections");
    pub(crate) const CRASH: Self = Self::new("restart", "agent_crashed", "crashes");
    pub(crate) const CLOSINGS: Self = Self::new("restart", "counts_not_kept", "flows");
    pub(crate) const TORN_TAIL: Self = Self::new("log", "torn_tail", "bytes");
    pub(crate) const DAMAGE: Self = Self::new("log", "damaged_segment", "events");
    pub(crate) const SINK: Self = Self::new("sink", "no_longer_in_log", "events");
    pub(crate) const REFUSED: Self = Self::new("sink", "refused", "events");

    pub(crate) const ALL: [Self; 22] = [
        Self::GUEST_FLOWS,
        Self::INBOUND_FLOWS,
        Self::HOST_FLOWS,
        Self::CONNECTIONS,
        Self::UNREAD,
        Self::GUEST_DROPS,
        Self::GUEST_DISK,
        Self::INBOUND_DISK,
        Self::NAMES,
        Self::VMM,
        Self::GUEST_VSOCK,
        Self::HOST_VSOCK,
        Self::PROBES,
        Self::GATEWAY_BACKLOG,
        Self::GATEWAY_COUNTS,
        Self::LOG_OUTPUT,
        Self::CRASH,
        Self::CLOSINGS,
        Self::TORN_TAIL,
        Self::DAMAGE,
        Self::SINK,
        Self::REFUSED,
    ];
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Loss {
    pub(crate) stage: Stage,
    pub(crate) count: u64,
    pub(crate) from: SystemTime,
    pub(crate) to: SystemTime,
}

impl Loss {
    /// A loss that began no earlier than `from` and has just been found.
    pub(crate) fn since(from: SystemTime, stage: Stage, count: u64) -> Self {
        let to = SystemTime::now();
        Self { stage, count, from: from.min(to), to }
    }

    /// Counts it, logs it, and returns the data of its event. `of` names what it happened to.
    pub(crate) fn report(self, of: &str) -> Data {
        debug_assert!(Stage::ALL.contains(&self.stage));
        let Stage { name, cause, unit } = self.stage;
        tracing::warn!("{of}: lost {} {unit} at stage {name} ({cause})", self.count);
        // The guest's own figure could be anything.
        let count = if self.stage == Stage::GUEST_DROPS { 1 } else { self.count };
        METRICS.losses.with_label_values(&[name, cause]).inc_by(count);
        Data::new()
            .with("stage", name)
            .with("cause", cause)
            .with("unit", unit)
            .with("count", self.count)
            .with("from", Kind::Loss.time(self.from))
            .with("to", Kind::Loss.time(self.to))
    }
}
