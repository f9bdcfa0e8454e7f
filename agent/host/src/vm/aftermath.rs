//! What the last agent left unfinished, read back from the end of the log.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
    time::{Duration, SystemTime},
};

use crosswitness_common::proto::Proto;
use crosswitness_evidence::{
    envelope::Line,
    event::Kind,
    seal::{EventId, Head, Run, RunState},
    verdict::{Connection, Process},
};
use crosswitness_kernel::monotonic;
use serde::Deserialize;

use crate::{
    config::Config, join::input::Tuple, log::store::Store, loss::Stage, witness::tap::TapWitness,
};

/// How much of the log is read back at most, before compression.
const MAX_BYTES: u64 = 256 << 20;
const MAX_PER_RUN: usize = 65_536;

/// A declaration, or a flow if it has no process, that has no verdict.
pub(super) struct Unjudged {
    pub(super) event: EventId,
    pub(super) tuple: Tuple,
    pub(super) process: Option<Process>,
    pub(super) midstream: bool,
    pub(super) allowed: bool,
    /// How many agents have taken it up again, and crashed before judging it.
    pub(super) crashes: u32,
    clock_ms: u64,
}

#[derive(Default)]
pub(super) struct Unfinished {
    pub(super) state: RunState,
    /// When its last event was written, if that is known.
    pub(super) last_heard: Option<SystemTime>,
    pub(super) spec_hash: String,
    /// By seq.
    pub(super) unjudged: BTreeMap<u64, Unjudged>,
    seqs: HashMap<EventId, u64>,
    /// By `flowId`: flows whose opening is in the log and whose closing is not.
    pub(super) open: HashMap<String, EventId>,
    /// Connectionless flows that may go on.
    pub(super) standing: HashSet<Tuple>,
    /// Flows that opened before this, on the kernel's clock, are in the part that was not read.
    pub(super) horizon_ns: u64,
    pub(super) has_summary: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Members {
    allowed: bool,
    cause: String,
    clock_ms: u64,
    connection: Option<Connection>,
    declared: Vec<EventId>,
    direction: String,
    flow_id: Option<String>,
    guest: Said,
    host: Stamp,
    reason: String,
    shape: String,
    state: String,
    witnessed: Vec<EventId>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Said {
    guest_comm: String,
    guest_pid: u32,
    midstream: bool,
    probe_source: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Stamp {
    spec_signature_hash: String,
}

/// The runs that were going on when the last agent ended. Each is claimed once.
pub(crate) struct Aftermath {
    runs: RefCell<BTreeMap<Arc<Run>, Unfinished>>,
    pub(super) crashed: bool,
}

impl Aftermath {
    pub(crate) fn read(store: &Store, head: &Head, crashed: bool, config: &Config) -> Self {
        let (window, most) = (config.join.window, (MAX_BYTES / config.log.segment_size).max(2));
        let (segments, horizon) = recent_segments(
            store,
            head.next_seq,
            2 * window + Duration::from_secs(15),
            most as usize,
        );
        let horizon = horizon
            .and_then(|time| monotonic().checked_sub(time.elapsed().ok()?))
            .unwrap_or_default();
        let start = |state: &RunState| Unfinished {
            state: *state,
            horizon_ns: horizon.as_nanos() as u64,
            ..Unfinished::default()
        };
        let mut runs: BTreeMap<_, _> =
            head.runs.iter().map(|(run, state)| (run.clone(), start(state))).collect();
        for segment in segments.into_iter().filter(|_| !head.runs.is_empty()) {
            // Recovery has reported any damage.
            let _ = store.each_line(segment, |line| {
                let Ok(line) = Line::parse(line.trim_ascii_end()) else { return Ok(()) };
                let position = line.position();
                let run = position
                    .vm()
                    .zip(position.run())
                    .map(|(vm, run)| Run { vm: vm.into(), run: run.into() });
                if let Some((unfinished, seq)) =
                    run.and_then(|run| runs.get_mut(&run)).zip(position.seq)
                {
                    unfinished.note(&line, seq, window);
                }
                Ok(())
            });
        }
        Self { runs: RefCell::new(runs), crashed }
    }

    /// The run of this VM that an entry with no `run_id` goes on with: one whose TAP we still hold.
    pub(super) fn resumable(&self, vm: &str, taps: Option<&TapWitness>) -> Option<String> {
        taps?
            .unclaimed()
            .into_iter()
            .find(|(run, attached)| run.vm == vm && *attached)
            .map(|(run, _)| run.run)
    }

    pub(super) fn knows(&self, vm: &str) -> bool {
        self.runs.borrow().keys().any(|run| run.vm == vm)
    }

    pub(super) fn claim(&self, run: &Run) -> Option<Unfinished> {
        self.runs.borrow_mut().remove(run)
    }

    /// The runs that no VM has gone on with.
    pub(crate) fn unclaimed(&self, taps: Option<&TapWitness>) -> Vec<Run> {
        let pinned =
            taps.map(TapWitness::unclaimed).unwrap_or_default().into_iter().map(|(run, _)| run);
        let mut runs: Vec<Run> =
            self.runs.borrow().keys().map(|run| (**run).clone()).chain(pinned).collect();
        runs.sort();
        runs.dedup();
        runs
    }
}

/// The segments that hold the log's last `span` before `next_seq`, and when the one before ended.
fn recent_segments(
    store: &Store,
    next_seq: u64,
    span: Duration,
    most: usize,
) -> (Vec<u64>, Option<SystemTime>) {
    let mut segments = store.segments().unwrap_or_default();
    segments.retain(|segment| *segment < next_seq);
    let ended =
        |segment: &u64| store.metadata(*segment).and_then(|metadata| metadata.modified()).ok();
    let since = segments.last().and_then(ended).and_then(|last| last.checked_sub(span));
    let count =
        segments.iter().rev().take(most).take_while(|segment| ended(segment) >= since).count();
    let recent = segments.split_off(segments.len() - count);
    (recent, segments.last().and_then(ended))
}

impl Unfinished {
    fn note(&mut self, line: &Line, seq: u64, window: Duration) {
        let (Ok(data), Some(event)) = (line.data::<Members>(), EventId::parse(&line.id)) else {
            return;
        };
        self.last_heard = line.time.as_deref().and_then(crosswitness_evidence::event::parse_time);
        self.has_summary = Kind::Summary.is(&line.event_type);
        self.spec_hash = Some(data.host.spec_signature_hash)
            .filter(|hash| !hash.is_empty())
            .unwrap_or(std::mem::take(&mut self.spec_hash));
        // An agent that started after a crash took them up again, and they waited from then.
        if data.cause == Stage::CRASH.cause {
            for unjudged in self.unjudged.values_mut() {
                (unjudged.clock_ms, unjudged.crashes) = (data.clock_ms, unjudged.crashes + 1);
            }
        }
        // Anything older was judged, or needed no verdict. A summary follows the last verdict.
        let oldest = data.clock_ms.saturating_sub(2 * window.as_millis() as u64 + 1000);
        let (over, crowded) = (self.has_summary, self.unjudged.len() > MAX_PER_RUN);
        while let Some(first) =
            self.unjudged.first_entry().filter(|first| over || first.get().clock_ms < oldest)
        {
            self.seqs.remove(&first.remove().event);
        }
        for cited in data.declared.iter().chain(&data.witnessed) {
            self.seqs.remove(cited).map(|seq| self.unjudged.remove(&seq));
        }
        let Some(tuple) = data.connection.as_ref().and_then(Tuple::of).filter(|_| !crowded) else {
            return;
        };
        let mut wait = |tuple: Tuple, process: Option<Process>, midstream: bool| {
            self.seqs.insert(event, seq);
            self.unjudged.insert(
                seq,
                Unjudged {
                    event,
                    tuple,
                    process,
                    midstream,
                    allowed: data.allowed,
                    crashes: 0,
                    clock_ms: data.clock_ms,
                },
            );
        };
        let opened = data.state == "opened";
        if data.guest.probe_source == crosswitness_common::frame::source::CONNECT {
            let comm = data.guest.guest_comm.chars().take(64).collect();
            wait(
                tuple,
                Some(Process { comm, pid: data.guest.guest_pid, ..Process::default() }),
                data.guest.midstream,
            );
        } else if opened
            && data.direction == "outbound"
            && matches!(&*data.shape, "" | "fragment" | "malformed")
        {
            wait(if tuple.proto == Proto::Vsock { tuple.portless() } else { tuple }, None, false);
        }
        let Some(flow) = data.flow_id else { return };
        let goes_on = opened || data.reason == "detached";
        if data.direction == "outbound"
            && tuple.proto != Proto::TCP
            && goes_on
            && self.standing.len() < MAX_PER_RUN
        {
            self.standing.insert(tuple);
        } else if !goes_on {
            self.standing.remove(&tuple);
        }
        if opened {
            self.open.insert(flow, event);
        } else {
            self.open.remove(&flow);
        }
    }
}
