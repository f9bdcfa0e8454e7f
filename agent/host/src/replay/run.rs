//! One run of one VM, told to a join again.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use crosswitness_common::{
    frame::{PORT, source},
    proto::Proto,
};
use crosswitness_evidence::{
    seal::EventId,
    verdict::{Names, Reason, Verdict},
};
use jiff::Timestamp;

use super::{
    Tuning,
    members::{Members, kind},
};
use crate::{
    join::{
        Judgement,
        input::{Counts, Declaration, DeclaredClose, Flow, FlowRef, Input, Time, Tuple},
        pair::Joins,
        recorded::{self, Recount, State},
    },
    report::{
        comparison::Comparison,
        fact::{Detail, Fact},
        recent::Recent,
    },
    vm::processes::Processes,
};

/// The agent judges what is due up to this much later, after whatever else has come by then.
const TURN: Duration = Duration::from_millis(150);
const MILLISECOND: Duration = Duration::from_millis(1);
const MAX_OPEN: usize = 1 << 18;
const NAMED_FLOWS: usize = 32_768;
/// More than any guest declares, and small enough to be added up.
const ANY_AMOUNT: u64 = 1 << 56;

pub(super) struct Run {
    tuning: Tuning,
    /// None until an event has said what state the agent's were in.
    joins: Option<Joins>,
    /// When we took up a run in its middle.
    late_start: Option<u64>,
    is_new: bool,
    /// The join's clock, and the wall time, of the last event.
    clock: (Time, Option<Timestamp>),
    now: Time,
    processes: Processes,
    open: HashMap<FlowRef, (Flow, Counts)>,
    /// The flow of each event in `open`.
    openings: HashMap<EventId, FlowRef>,
    /// Connectionless flows that were going on when the agent stopped.
    standing: HashSet<Tuple>,
    names: Recent<EventId, Names, NAMED_FLOWS>,
    losses: Recent<EventId, (), 64>,
    /// What waited at a crash, judged as if no agent had taken it up again.
    orphans: Vec<Judgement>,
    /// Verdicts that wait a moment for their flow's TLS name, and when they were given.
    held: VecDeque<(Time, Judgement)>,
}

impl Run {
    pub(super) fn new(tuning: Tuning) -> Self {
        let (processes, open, openings, standing, names, losses, orphans, held) =
            Default::default();
        let (clock, now) = ((Time::ZERO, None), Time::ZERO);
        Self {
            tuning,
            joins: None,
            late_start: None,
            is_new: true,
            clock,
            now,
            processes,
            open,
            openings,
            standing,
            names,
            losses,
            orphans,
            held,
        }
    }

    /// Returns false for a verdict that had to be taken as recorded.
    pub(super) fn add(&mut self, fact: &Fact, mut members: Members, out: &mut Comparison) -> bool {
        let from_start = std::mem::take(&mut self.is_new) && fact.position.run_seq == Some(1);
        if let Some(millis) = members.clock_ms {
            self.clock = (recorded::time(millis), fact.time);
            if let Some(state) = members.join.take() {
                self.restore(state, from_start);
            }
        }
        let event = EventId::parse(&fact.line.id);
        if let Some((event, names)) = members.names.take().and_then(|names| {
            let cited = match &fact.detail {
                Detail::Verdict(judgement) => (*judgement.witnessed.first()?).into(),
                _ => members.opening.or(event),
            };
            Some((cited?, names))
        }) {
            self.names.insert(event, names);
        }
        if let Detail::Verdict(judgement) = &fact.detail {
            // A quota's overflow is judged from its loss event, not by the join.
            let cites_loss = judgement
                .witnessed
                .iter()
                .filter_map(|id| (*id).into())
                .any(|id| self.losses.get(&id).is_some());
            let of_overflow = cites_loss && judgement.reason == Some(Reason::GuestOverflow);
            // So is the gateway's, whose join is not replayed.
            let stands = of_overflow || fact.passage.is_some();
            if self.joins.is_none() || stands {
                out.judge(
                    &self.tuning.spec.id,
                    fact.time,
                    None,
                    judgement,
                    fact.passage.as_deref(),
                );
                return stands;
            }
        }
        let (Some(event), Some(_)) = (event, &self.joins) else { return true };
        for recounts in members.recounts.chunk_by(|a, b| a.clock_ms == b.clock_ms) {
            self.expire_at(recorded::time(recounts[0].clock_ms), recounts);
        }
        match fact.detail {
            Detail::Verdict(_) => self.expire_at(self.clock.0, &[]),
            _ => self.catch_up(self.clock.0),
        }
        self.now = self.now.max(self.clock.0);
        self.observe(fact, event, &members);
        self.release(self.now.saturating_sub(Duration::from_secs(1) + TURN), out);
        true
    }

    fn restore(&mut self, mut state: State, from_start: bool) {
        self.tuning.apply(&mut state);
        let (is_first, now) = (self.joins.is_none(), self.clock.0);
        if is_first {
            (self.now, self.late_start) =
                (now, (!from_start).then(|| recorded::millis(now + TURN)));
        }
        self.late_start.inspect(|millis| state.begin_at(*millis));
        let joins = self.joins.get_or_insert_with(|| Joins::new(&state.settings()));
        joins.restore(&state);
        if is_first {
            // As an agent does after a restart: what was open is followed, and not judged again.
            let open = self
                .open
                .values()
                .map(|(flow, _)| Input::Opened(Flow { by_guest: false, ..*flow }));
            for input in self.standing.drain().map(Input::StillOpen).chain(open) {
                joins.observe(now, input);
            }
            std::mem::take(&mut self.orphans).into_iter().for_each(|orphan| self.take_up(orphan));
        }
    }

    fn take_up(&mut self, Judgement { connection, declared, witnessed, process, .. }: Judgement) {
        let (Some(tuple), now) = (Tuple::of(&connection), self.now) else { return };
        for (&event, process) in declared.iter().zip(process) {
            let declaration =
                Declaration { event, tuple, process, midstream: false, buffered: true };
            self.with_joins(|joins| joins.observe(now, Input::Declared(declaration)));
        }
        for event in witnessed {
            self.with_joins(|joins| joins.observe_opening(now, event, tuple, false));
        }
    }

    fn observe(&mut self, fact: &Fact, event: EventId, members: &Members) {
        let (said, now) = (&members.guest, self.now);
        let input = match (kind(fact), &*members.state, &*said.probe_source, members.tuple()) {
            ("loss", ..) => return self.losses.insert(event, ()),
            ("flow", "opened", ..) => {
                members.flow(event).filter(|_| self.open.len() < MAX_OPEN).map(|flow| {
                    self.open.insert(flow.flow, (flow, Counts::default()));
                    self.openings.insert(event, flow.flow);
                    Input::Opened(flow)
                })
            }
            ("flow", "closed", _, tuple) => {
                let goes_on = members.reason == "detached"
                    && members.is_outbound()
                    && self.standing.len() < MAX_OPEN;
                self.standing.extend(tuple.filter(|tuple| goes_on && tuple.proto != Proto::TCP));
                self.open.remove(&members.flow_ref()).map(|(flow, _)| {
                    self.openings.remove(&flow.event);
                    Input::Closed(flow.flow, members.tally.map(Counts::from).unwrap_or_default())
                })
            }
            ("vsock", "opened", _, Some(tuple)) if members.is_outbound() => {
                let (port, ports) = (tuple.remote_port, self.tuning.spec.vsock_ports.as_ref());
                let allowed =
                    ports.map_or(members.allowed, |ports| port == PORT || ports.contains(&port));
                return self.with_joins(|joins| {
                    joins.observe_opening(now, event, tuple.portless(), allowed)
                });
            }
            (_, _, source::SPAWNED, _) => {
                return self.processes.spawn(
                    said.guest_pid,
                    &said.guest_comm,
                    said.guest_ppid,
                    said.exe.as_deref(),
                );
            }
            (_, _, source::EXITED, _) => return self.processes.exit(said.guest_pid),
            (_, _, source::CONNECT, Some(tuple)) if !members.served => {
                Some(Input::Declared(Declaration {
                    event,
                    tuple,
                    process: Arc::new(self.processes.describe(said.guest_pid, &said.guest_comm)),
                    midstream: said.midstream,
                    buffered: members.catching_up,
                }))
            }
            (_, _, source::CLOSED, Some(tuple)) => Some(Input::DeclaredClose(DeclaredClose {
                event,
                tuple,
                sent: said.tx_bytes,
                received: said.rx_bytes,
            })),
            (_, _, source::STILL_OPEN, Some(tuple)) if members.catching_up => {
                Some(Input::StillOpen(tuple))
            }
            _ => None,
        };
        input.into_iter().for_each(|input| self.with_joins(|joins| joins.observe(now, input)));
    }

    fn with_joins(&mut self, work: impl FnOnce(&mut Joins) -> Vec<Judgement>) {
        let verdicts = self.joins.as_mut().map(work).unwrap_or_default();
        self.held.extend(verdicts.into_iter().map(|judgement| (self.now, judgement)));
    }

    /// Judges, each at its own time, what fell due well before `time`.
    fn catch_up(&mut self, time: Time) {
        while let Some(due) =
            self.joins.as_mut().and_then(Joins::next_deadline).filter(|due| *due + TURN < time)
        {
            self.now = self.now.max(due + MILLISECOND);
            self.expire(&[]);
        }
    }

    /// The agent judged at this time, with these counts.
    fn expire_at(&mut self, time: Time, recounts: &[Recount]) {
        self.catch_up(time);
        self.now = self.now.max(time);
        self.expire(recounts);
    }

    fn expire(&mut self, recounts: &[Recount]) {
        let Some(joins) = &mut self.joins else { return };
        // The agent's clock is finer than the log's, so a deadline of this millisecond has passed.
        let (now, past) = (self.now, self.now + Duration::from_nanos(1));
        let mut unread: HashSet<FlowRef> = joins.net.wanted(past).into_iter().collect();
        for recount in recounts {
            let Some(open) =
                self.openings.get(&recount.opening).and_then(|flow| self.open.get_mut(flow))
            else {
                continue;
            };
            open.1 = recount.tally.into();
            unread.remove(&open.0.flow);
            joins.net.observe(now, Input::Counted(open.0.flow, open.1));
        }
        for (flow, counts) in unread.into_iter().filter_map(|flow| self.open.get(&flow)) {
            let mut volume = counts.volume;
            (volume.sent_packets, volume.sent.most, volume.received.most) =
                (ANY_AMOUNT, ANY_AMOUNT, ANY_AMOUNT);
            joins.net.observe(
                now,
                Input::Counted(flow.flow, Counts { volume, last_sent: now, ..*counts }),
            );
        }
        self.with_joins(|joins| joins.expire(past));
    }

    /// The agent crashed. The next one takes up what had no verdict.
    pub(super) fn crash(&mut self, out: &mut Comparison) {
        let mut orphans = std::mem::take(&mut self.orphans);
        let mut left =
            self.joins.take().map(|mut joins| joins.finish(self.now, true)).unwrap_or_default();
        orphans.extend(left.extract_if(.., |judgement| judgement.verdict == Verdict::Unverifiable));
        self.orphans = left;
        self.interrupt(true, out);
        self.orphans = orphans;
    }

    /// The agent's joins ended here, or the input did. If the VM `goes_on`, a side may yet come.
    pub(super) fn interrupt(&mut self, goes_on: bool, out: &mut Comparison) {
        let now = self.now;
        self.with_joins(|joins| joins.finish(now, goes_on));
        self.held.extend(self.orphans.drain(..).map(|orphan| (now, orphan)));
        self.release(Time::MAX, out);
        (self.joins, self.processes) = (None, Processes::default());
    }

    fn release(&mut self, until: Time, out: &mut Comparison) {
        let due = self.held.partition_point(|(at, _)| *at <= until);
        for (at, mut judgement) in self.held.drain(..due) {
            judgement.names =
                judgement.witnessed.first().and_then(|flow| self.names.get(flow)).cloned();
            let time = self
                .clock
                .1
                .and_then(|wall| wall.checked_sub(self.clock.0.saturating_sub(at)).ok());
            out.judge(&self.tuning.spec.id, time, None, &judgement, None);
        }
    }
}
