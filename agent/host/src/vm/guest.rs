//! What one guest says: turns its frames into stamped events, and notices when it says nothing.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use crosswitness_common::{
    claims::APP_EVENT,
    frame::{Frame, NET, source},
    proto::Proto,
};
use crosswitness_evidence::{data::Data, event::Kind, seal::Effect, verdict::Context};
use serde::Serialize;

use super::{downtime::CATCH_UP, journal::Journal, processes::Processes};
use crate::{
    bucket::Bucket,
    channel::{
        Message,
        frames::{BadFrame, Cause, Declared},
    },
    join::input::{Declaration, DeclaredClose, Input, Time},
    loss::Stage,
    metrics::METRICS,
};

/// Channel events beyond this many in ten seconds are added up, a line a second for each kind.
const CHANNEL_EVENTS: u64 = 200;

/// A frame as it stands in `data.guest`.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Said<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    buffered: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    declares: Option<&'a [String]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    dropped: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    dst_addr: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    dst_port: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    exe: Option<&'a str>,
    guest_comm: &'a str,
    guest_monotonic_ns: u64,
    guest_pid: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    guest_ppid: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    heartbeat_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    midstream: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    omits_vsock: Option<bool>,
    probe_source: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    proto: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rx_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    src_port: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tx_bytes: Option<u64>,
}

impl<'a> From<&'a Frame> for Said<'a> {
    fn from(frame: &'a Frame) -> Self {
        Self {
            buffered: frame.buffered,
            declares: frame.declares.as_deref(),
            dropped: frame.dropped,
            dst_addr: frame.dst_addr.as_deref(),
            dst_port: frame.dst_port,
            exe: frame.exe.as_deref(),
            guest_comm: &frame.guest_comm,
            guest_monotonic_ns: frame.guest_monotonic_ns,
            guest_pid: frame.guest_pid,
            guest_ppid: frame.guest_ppid,
            heartbeat_ms: frame.heartbeat_ms,
            midstream: frame.midstream,
            omits_vsock: frame.omits_vsock,
            probe_source: &frame.probe_source,
            proto: frame.proto.as_deref(),
            rx_bytes: frame.rx_bytes,
            src_port: frame.src_port,
            tx_bytes: frame.tx_bytes,
        }
    }
}

/// A state, and a bad frame's cause.
type ChannelEvent = (&'static str, Option<Cause>);

pub(super) struct Guest {
    pub(super) keepalive: Duration,
    last_frame: Time,
    silent: bool,
    silenced_once: bool,
    promised_heartbeats: bool,
    connections: u32,
    /// When the guest first got through, after a time in which we were not listening.
    reached: Option<Time>,
    dropped: u64,
    processes: Processes,
    channel_events: Bucket,
    /// How many were held back, and the last one's detail.
    held_back: BTreeMap<ChannelEvent, (u64, Option<String>)>,
    held_back_due: Time,
    pub(super) declarations: u64,
    pub(super) bad_frames: u64,
}

impl Guest {
    pub(super) fn new(keepalive: Duration, silenced_once: bool, journal: &mut Journal) -> Self {
        journal.tell(Input::Context(Context::GuestDisconnected, true));
        Self {
            keepalive,
            last_frame: journal.now(),
            silent: false,
            silenced_once,
            promised_heartbeats: false,
            connections: 0,
            reached: None,
            dropped: 0,
            processes: Processes::default(),
            channel_events: Bucket::new(CHANNEL_EVENTS, Duration::from_secs(10)),
            held_back: BTreeMap::new(),
            held_back_due: Time::ZERO,
            declarations: 0,
            bad_frames: 0,
        }
    }

    pub(super) fn is_connected(&self) -> bool {
        self.connections != 0
    }

    /// Whether its channel is known to work, and nothing about that waits to be reported.
    pub(super) fn is_steady(&self) -> bool {
        (self.is_connected() || self.silent) && self.held_back.is_empty()
    }

    pub(super) fn hear(&mut self, message: Message, journal: &mut Journal) {
        match message {
            Message::Connected => {
                self.connections += 1;
                self.reached.get_or_insert(journal.now());
                if self.connections == 1 {
                    journal.tell(Input::Context(Context::GuestDisconnected, false));
                }
                self.channel_event("connected", None, 1, journal);
            }
            Message::Disconnected => {
                self.connections -= 1;
                if self.connections == 0 {
                    journal.tell(Input::Context(Context::GuestDisconnected, true));
                }
                self.channel_event("disconnected", None, 1, journal);
            }
            Message::Frames(frames, _) => {
                for frame in frames {
                    match frame {
                        Ok(declared) => self.accept(&declared, journal),
                        Err(bad) => {
                            self.bad_frames += 1;
                            METRICS.bad_frames.inc();
                            self.channel_event("bad_frame", Some(bad), 1, journal);
                        }
                    }
                }
            }
        }
    }

    /// From here on the guest may be buffering, because of us.
    pub(super) fn note_downtime(&mut self) {
        self.reached = None;
    }

    /// Time in which the guest could not be heard is not its silence.
    pub(super) fn excuse_silence(&mut self, now: Time) {
        if !self.silent {
            self.last_frame = now;
        }
    }

    pub(super) fn silence_due(&self) -> Option<Time> {
        (!self.silent).then_some(self.last_frame + self.keepalive)
    }

    pub(super) fn check_silence(&mut self, journal: &mut Journal) {
        if self.silence_due().is_none_or(|due| journal.now() < due) {
            return;
        }
        self.silent = true;
        // A guest that never promised heartbeats is silent whenever it is idle.
        if self.promised_heartbeats {
            journal.tell(Input::Context(Context::GuestSilent, true));
        }
        let data = self.silence(journal.now());
        if std::mem::replace(&mut self.silenced_once, true) {
            journal.write(Kind::Channel, data.with("state", "silent"));
        } else {
            let data = data
                .with("epistemicStatus", "DECLARED")
                .with("ruleClass", "GUEST_AGENT_DECLARATION");
            journal.write(Kind::AgentSilenced, data);
            journal.mark_last(Effect::Silenced);
        }
    }

    pub(super) fn channel_event(
        &mut self,
        state: &'static str,
        bad: Option<BadFrame>,
        count: u64,
        journal: &mut Journal,
    ) {
        let (cause, detail) = bad.map(|bad| (bad.cause, bad.detail)).unzip();
        let held = self.held_back.entry((state, cause)).or_default();
        *held = (held.0 + count, detail);
        if self.channel_events.take(journal.monotonic) {
            self.report_held_back(true, journal);
        }
    }

    pub(super) fn report_held_back(&mut self, now_or_never: bool, journal: &mut Journal) {
        if journal.monotonic < self.held_back_due && !now_or_never {
            return;
        }
        self.held_back_due = journal.monotonic + Duration::from_secs(1);
        for ((state, cause), (count, detail)) in std::mem::take(&mut self.held_back) {
            let data = Data::new()
                .with("state", state)
                .with("count", count)
                .with("connections", self.connections);
            journal
                .write(Kind::Channel, data.with_some("cause", cause).with_some("detail", detail));
        }
    }

    fn silence(&self, now: Time) -> Data {
        Data::new()
            .with("elapsedMs", (now - self.last_frame).as_millis() as u64)
            .with("keepaliveWindowMs", self.keepalive.as_millis() as u64)
            .with("heartbeatsPromised", self.promised_heartbeats)
    }

    fn accept(&mut self, Declared { frame, tuple, claims }: &Declared, journal: &mut Journal) {
        if std::mem::take(&mut self.silent) {
            if self.promised_heartbeats {
                journal.tell(Input::Context(Context::GuestSilent, false));
            }
            journal.write(Kind::Channel, self.silence(journal.now()).with("state", "recovered"));
        }
        self.last_frame = journal.now();
        self.declarations += 1;
        let target = claims.as_ref().and_then(|claims| claims.1.as_ref());
        if let Some((claims, _)) = claims.as_deref().filter(|_| frame.probe_source == APP_EVENT) {
            let data = Data::new()
                .with("event", &claims.event)
                .with("attributes", &claims.attributes)
                .with_some("claimedTraceparent", claims.traceparent.as_ref())
                .with("process", self.processes.describe(frame.guest_pid, &frame.guest_comm));
            return journal.ties.declare(
                journal.now(),
                journal.labels.window,
                target.cloned(),
                data,
            );
        }
        let is_served = tuple.is_some_and(|tuple| {
            tuple.proto == Proto::Vsock && journal.requests.ports.contains_key(&tuple.remote_port)
        });
        // What a guest says of the time before it reached us is believed only just after.
        let catching_up = self.reached.is_some_and(|at| journal.now() < at + CATCH_UP);
        let looks_back = frame.buffered == Some(true) || frame.probe_source == source::STILL_OPEN;
        let data = Data::new()
            .with("guest", Said::from(frame))
            .with_some("connection", tuple.map(|t| t.connection()))
            .with_some("catchingUp", looks_back.then_some(catching_up))
            .with_some("served", is_served.then_some(true))
            .with_some("target", target);
        let event = journal.write(Kind::declaration(&frame.probe_source), data);
        match (&*frame.probe_source, *tuple) {
            (source::HELLO, _) => {
                self.promised_heartbeats |=
                    frame.heartbeat_ms.is_some_and(|interval| interval != 0);
                let (net, vsock) = (
                    frame.declares.iter().flatten().any(|what| what == NET),
                    frame.omits_vsock != Some(true),
                );
                journal.mark_last(if net { Effect::Promised(vsock) } else { Effect::None });
                journal.hello(net, net && vsock);
            }
            (source::HEARTBEAT, _) => self.note_drops(frame.dropped, journal),
            (source::SPAWNED, _) => {
                self.processes.spawn(
                    frame.guest_pid,
                    &frame.guest_comm,
                    frame.guest_ppid,
                    frame.exe.as_deref(),
                );
            }
            (source::EXITED, _) => self.processes.exit(frame.guest_pid),
            (source::CONNECT, Some(tuple)) => {
                let declaration = Declaration {
                    event,
                    tuple,
                    process: Arc::new(self.processes.describe(frame.guest_pid, &frame.guest_comm)),
                    midstream: frame.midstream == Some(true),
                    buffered: frame.buffered == Some(true) && catching_up,
                };
                match is_served {
                    true => journal.requests.declare(journal.now(), declaration, target.cloned()),
                    false => journal.tell(Input::Declared(declaration)),
                }
            }
            (source::CLOSED, Some(tuple)) => {
                let (sent, received) = (frame.tx_bytes, frame.rx_bytes);
                journal.tell(Input::DeclaredClose(DeclaredClose { event, tuple, sent, received }));
            }
            (source::STILL_OPEN, Some(tuple)) if catching_up => {
                journal.tell(Input::StillOpen(tuple))
            }
            _ => {}
        }
    }

    fn note_drops(&mut self, total: Option<u64>, journal: &mut Journal) {
        let Some(total) = total else { return };
        // A lower total means that the guest's program has started again.
        let more = total.checked_sub(std::mem::replace(&mut self.dropped, total)).unwrap_or(total);
        if more != 0 {
            journal.tell(Input::Context(Context::GuestReportedDrops, false));
            journal.lose(Stage::GUEST_DROPS, more);
        }
    }
}
