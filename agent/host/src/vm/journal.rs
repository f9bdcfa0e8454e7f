//! Stamps a VM's events with its identity, and holds them and its losses until they are recorded.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, SystemTime},
};

use crosswitness_evidence::{
    data::Data,
    event::{Class, Kind},
    seal::{Draft, Drafts, Effect, EventId, Run},
    verdict::{Reason, Verdict},
};
use serde::Serialize;

use super::{clock::Clock, labels::Labels, ties::Ties, trail::Trail};
use crate::{
    bucket::Bucket,
    join::{
        Judgement, Settings,
        input::{Gap, Input, Time, Tuple},
        pair::Joins,
        requests::{Passage, Requests},
    },
    log::Recorder,
    loss::{Loss, Stage},
    metrics::{METRICS, VmMetrics},
    pods::Pod,
};

const LOSS_INTERVAL: Duration = Duration::from_secs(1);
/// About what the envelope and the stream's own members add to an event's data.
const ENVELOPE_BYTES: u64 = 450;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Host<'a> {
    cell_id: &'a str,
    host_received_at: &'a str,
    run_id: &'a str,
    spec_signature_hash: &'a str,
}

/// An event's time, and the members that say whose it is and when the host had it.
type Stamp = (Arc<str>, Data);

/// Whose disk share an event counts against. Traffic from outside is not the guest's doing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Share {
    Guest,
    Inbound,
    /// Relayed lines, which must not crowd out declarations.
    Logs,
}

pub(super) struct Journal {
    pub(super) run: Arc<Run>,
    pub(super) spec_hash: String,
    pub(super) traceparent: Option<Arc<str>>,
    pub(super) pod: Option<Arc<Pod>>,
    /// None for a run that is only being closed, whose id may be a living VM's.
    pub(super) metrics: Option<VmMetrics>,
    pub(super) joins: Joins,
    pub(super) requests: Requests,
    pub(super) ties: Ties,
    pub(super) trail: Trail,
    pub(super) labels: Labels,
    now: Time,
    /// Quotas refill by this, since `now` stands still while we are behind.
    pub(super) monotonic: Duration,
    wall: SystemTime,
    /// The wall time at which the kernel was last asked for its losses.
    earlier: SystemTime,
    /// This turn's [`Self::stamp`] for each form of event, once it is needed.
    stamps: [Option<Stamp>; 6],
    drafts: Drafts,
    disk: [Bucket; 3],
    /// With a connection that stands for those that the guest's overflow hid.
    losses: BTreeMap<Stage, (Loss, Option<Tuple>)>,
    losses_due: Time,
    pub(super) verdicts: BTreeMap<Verdict, u64>,
    pub(super) findings: u64,
}

impl Journal {
    pub(super) fn new(
        run: Run,
        spec_hash: String,
        settings: &Settings,
        bytes_per_hour: u64,
    ) -> Self {
        Self {
            run: Arc::new(run),
            spec_hash,
            traceparent: None,
            pod: None,
            metrics: None,
            joins: Joins::new(settings),
            requests: Requests::default(),
            ties: Ties::default(),
            trail: Trail::default(),
            labels: Labels::new(settings.window),
            now: Time::ZERO,
            monotonic: Duration::ZERO,
            wall: SystemTime::now(),
            earlier: SystemTime::now(),
            stamps: Default::default(),
            drafts: Drafts::default(),
            disk: [(); 3].map(|()| Bucket::new(bytes_per_hour, Duration::from_secs(3600))),
            losses: BTreeMap::new(),
            losses_due: Time::ZERO,
            verdicts: BTreeMap::new(),
            findings: 0,
        }
    }

    pub(super) fn now(&self) -> Time {
        self.now
    }

    /// Sets the time of the events that follow.
    pub(super) fn begin_turn(&mut self, clock: &Clock) {
        self.stamps = Default::default();
        self.wall = SystemTime::now();
        (self.now, self.monotonic) = (clock.now(), clock.monotonic());
    }

    pub(super) fn note_poll(&mut self) {
        self.earlier = self.wall;
    }

    pub(super) fn has_room(&mut self, share: Share) -> bool {
        self.disk[share as usize].has_tokens(self.monotonic)
    }

    /// For what is written elsewhere.
    pub(super) fn spend(&mut self, share: Share, bytes: u64) {
        self.disk[share as usize].spend(bytes);
    }

    pub(super) fn write(&mut self, kind: Kind, data: Data) -> EventId {
        self.write_as(Share::Guest, kind, data)
    }

    fn stamp(&self, kind: &Kind) -> Stamp {
        let (time, Run { vm, run }) = (kind.time(self.wall), &*self.run);
        let host = Host {
            cell_id: vm,
            host_received_at: &time,
            run_id: run,
            spec_signature_hash: &self.spec_hash,
        };
        let data = Data::new()
            .with("clockMs", self.now.as_millis() as u64)
            .with_some("kubernetes", self.pod.as_ref());
        let stamped =
            |data: Data, provenance: &str| data.with("host", &host).with("provenance", provenance);
        // CellOS's own events keep CellOS's members.
        let data = match kind {
            Kind::AgentSilenced => data.with("cellId", vm).with("runId", run),
            Kind::Probe(_) => data
                .with("cellId", vm)
                .with("runId", run)
                .with("hostReceivedAt", &time)
                .with("specSignatureHash", &self.spec_hash),
            Kind::Declaration(_) | Kind::App | Kind::Log => stamped(data, "declared"),
            Kind::Verdict => stamped(data, "joined"),
            _ => stamped(data, "witnessed"),
        };
        (time.into(), data)
    }

    pub(super) fn write_as(&mut self, share: Share, kind: Kind, mut data: Data) -> EventId {
        let form = match kind {
            Kind::AgentSilenced => 0,
            Kind::Probe(_) => 1,
            Kind::Declaration(_) => 2,
            Kind::Verdict => 3,
            Kind::App | Kind::Log => 4,
            _ => 5,
        };
        if self.stamps[form].is_none() {
            self.stamps[form] = Some(self.stamp(&kind));
        }
        let (time, stamp) = self.stamps[form].as_ref().expect("it has just been made");
        let time = time.clone();
        data.add_all(stamp);
        // On what the usual cap lets through, so that a remote copy can be judged again too.
        if kind.class() <= Class::S1 && !matches!(kind, Kind::Probe(_) | Kind::AgentSilenced) {
            self.trail.add_to(&mut data, &self.joins, self.now);
        }
        self.disk[share as usize].spend(data.size() as u64 + ENVELOPE_BYTES);
        let mut draft = Draft::at(time, kind, data);
        (draft.run, draft.traceparent) = (Some(self.run.clone()), self.traceparent.clone());
        let id = draft.id;
        self.drafts.push(draft);
        id
    }

    /// Writes the event if the guest's share of the disk allows, and else counts it as lost.
    pub(super) fn write_if_room(
        &mut self,
        kind: Kind,
        data: Data,
        stage: Stage,
    ) -> Option<EventId> {
        let event = self.has_room(Share::Guest).then(|| self.write(kind, data));
        self.lose(stage, event.is_none().into());
        event
    }

    /// Says what the event that was just written means for its run.
    pub(super) fn mark_last(&mut self, effect: Effect) {
        self.drafts.mark_last(effect);
    }

    /// Records any verdict that follows.
    pub(super) fn tell(&mut self, input: Input) {
        self.trail.note(&input);
        self.requests.observe(self.now, &input);
        let verdicts = self.joins.observe(self.now, input);
        self.judge(verdicts);
    }

    pub(super) fn tell_vsock(&mut self, input: Input) {
        self.trail.note(&input);
        let verdicts = self.joins.vsock.observe(self.now, input);
        self.judge(verdicts);
    }

    /// A hello, and whether it promises to declare network and vsock connections.
    pub(super) fn hello(&mut self, net: bool, vsock: bool) {
        self.tell(Input::Hello { promises: net });
        self.tell_vsock(Input::Hello { promises: vsock });
        if vsock {
            self.requests.promise(self.now);
        }
    }

    pub(super) fn tell_opening(&mut self, event: EventId, tuple: Tuple, allowed: bool) {
        let verdicts = self.joins.observe_opening(self.now, event, tuple, allowed);
        self.judge(verdicts);
    }

    pub(super) fn retune(&mut self, settings: &Settings) {
        self.joins.net.retune(self.now, settings.clone());
        self.joins.vsock.retune(self.now, settings.clone());
        self.requests.retune(self.now, settings);
        self.labels.window = settings.window;
        self.trail.may_have_changed = true;
        self.stamps = Default::default();
    }

    pub(super) fn count_finding(&mut self, against: &str) {
        self.findings += 1;
        METRICS.findings.with_label_values(&[against]).inc();
        self.metrics.iter().for_each(|metrics| metrics.findings.inc());
    }

    /// Whether nothing waits for a verdict, and no loss to be reported.
    pub(super) fn is_settled(&mut self) -> bool {
        self.losses.is_empty() && self.next_deadline().is_none()
    }

    pub(super) fn next_deadline(&mut self) -> Option<Time> {
        [
            self.joins.next_deadline(),
            self.requests.next_deadline(),
            self.labels.next_due(),
            self.ties.next_due(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    pub(super) fn expire(&mut self) {
        let named = self.labels.expire(self.now);
        self.give(named);
        let verdicts = self.joins.expire(self.now);
        self.judge(verdicts);
        let verdicts = self.requests.expire(self.now);
        self.release(verdicts, self.now);
    }

    /// Judges and reports all that is left. If the VM `goes_on`, the other side may yet come.
    pub(super) fn finish(&mut self, goes_on: bool) {
        let verdicts = self.joins.finish(self.now, goes_on);
        self.trail.may_have_changed = true;
        self.judge(verdicts);
        let named = self.labels.expire(Time::MAX);
        self.give(named);
        let verdicts = self.requests.finish(self.now, goes_on);
        self.release(verdicts, Time::MAX);
        self.report_losses(true);
    }

    /// Writes the gateway's verdicts, and the applications' events that are due.
    fn release(&mut self, verdicts: Vec<(Judgement, Passage)>, until: Time) {
        verdicts
            .iter()
            .for_each(|(judgement, passage)| self.write_verdict(judgement, Some(passage)));
        for data in self.ties.expire(until) {
            self.write(Kind::App, data);
        }
    }

    fn judge(&mut self, verdicts: Vec<Judgement>) {
        for judgement in verdicts {
            let named = self.labels.label(judgement, self.now);
            self.give(named);
        }
    }

    pub(super) fn give(&mut self, verdicts: impl IntoIterator<Item = Judgement>) {
        verdicts.into_iter().for_each(|judgement| self.write_verdict(&judgement, None));
    }

    fn write_verdict(&mut self, judgement: &Judgement, passage: Option<&Passage>) {
        METRICS.count_verdict(judgement.verdict, judgement.reason);
        *self.verdicts.entry(judgement.verdict).or_default() += 1;
        if judgement.is_finding() {
            self.count_finding("guest");
        }
        self.write(Kind::Verdict, judgement.data().with_some("gateway", passage));
    }

    pub(super) fn lose(&mut self, stage: Stage, count: u64) {
        if count == 0 {
            return;
        }
        let fresh = (Loss::since(self.earlier, stage, 0), None);
        let (loss, _) = self.losses.entry(stage).or_insert(fresh);
        (loss.count, loss.to) = (loss.count.saturating_add(count), self.wall.max(loss.from));
    }

    /// A loss that the guest brought about by overrunning a quota, which is a finding.
    pub(super) fn overflow(&mut self, stage: Stage, count: u64, sample: Tuple) {
        self.tell(Input::Gap(Gap::Overflow, false));
        self.lose(stage, count);
        self.losses.entry(stage).and_modify(|(_, hidden)| *hidden = Some(sample));
    }

    /// Losses are gathered for a second, so that a flood of them is not a flood of events.
    pub(super) fn report_losses(&mut self, now_or_never: bool) {
        if self.losses.is_empty() || (self.monotonic < self.losses_due && !now_or_never) {
            return;
        }
        self.losses_due = self.monotonic + LOSS_INTERVAL;
        for (loss, sample) in std::mem::take(&mut self.losses).into_values() {
            let event = self.write(Kind::Loss, loss.report(&format!("vm {}", self.run.vm)));
            let verdict = sample.map(|sample| Judgement {
                reason: Some(Reason::GuestOverflow),
                witnessed: vec![event],
                ..Judgement::new(Verdict::Unverifiable, sample.connection())
            });
            self.give(verdict);
        }
    }

    /// Waits while the log is behind.
    pub(super) async fn record(&mut self, recorder: &Recorder) {
        self.stamps = Default::default();
        if !self.drafts.is_empty() {
            recorder.record(std::mem::take(&mut self.drafts)).await;
        }
    }
}
