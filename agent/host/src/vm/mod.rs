//! One task for each VM. It owns all that is known about that VM, so that whatever a guest does
//! is done to its own queues and its own tables.

mod channel;
mod clock;
mod guest;
mod journal;
mod links;
mod processes;
pub(crate) mod status;
mod traffic;

use std::{rc::Rc, time::Duration};

use channel::Channel;
use clock::Clock;
use crosswitness_evidence::{
    data::Data,
    event::Kind,
    seal::{AGENT_STOPPED, Run},
};
use crosswitness_kernel::monotonic;
use journal::Journal;
use links::Links;
use status::Witness;
use tokio::{sync::watch, task, time};

use crate::{
    agent::Host,
    config::{Expectation, VmSpec},
    join::{
        self, Join,
        input::{Gap, Input, Time},
    },
    loss::Stage,
    metrics::METRICS,
};

/// The longest sleep while something waits for a verdict, and while nothing does.
const BUSY_TURN: Duration = Duration::from_millis(100);
const IDLE_TURN: Duration = Duration::from_secs(1);
const RECONCILE: Duration = Duration::from_secs(2);
/// How long a guest gets to redial, or to empty its buffer, after a downtime of ours.
const CATCH_UP: Duration = Duration::from_secs(5);
/// At a stop, how long what waits for a verdict may go on waiting.
const MAX_SETTLE: Duration = Duration::from_secs(5);

/// What the agent wants of a VM's task.
#[derive(Clone, Debug)]
pub(crate) struct Orders {
    pub(crate) spec: VmSpec,
    /// The `reason` of the closing summary, once it is time for one.
    pub(crate) stop: Option<&'static str>,
}

struct Vm {
    host: Rc<Host>,
    spec: VmSpec,
    clock: Clock,
    journal: Journal,
    links: Links,
    channel: Channel,
    witnesses: Option<Vec<Witness>>,
    next_poll: Duration,
    reconciled: Duration,
    /// After a downtime of ours: until when the guest's declarations may be missing for it.
    catching_up: Option<Time>,
    /// That downtime ends when the guest has redialled.
    awaits_redial: bool,
    deaf: bool,
}

/// Watches a VM until it is told to stop.
pub(crate) async fn watch(host: Rc<Host>, mut orders: watch::Receiver<Orders>) {
    let spec = orders.borrow_and_update().spec.clone();
    let mut vm = Vm::new(host, spec);
    vm.reconcile(false).await;
    let reason = loop {
        if let Some(reason) = orders.borrow().stop {
            break reason;
        }
        vm.turn(&mut orders).await;
    };
    // What was seen before the stop gets its whole window, so that stopping changes no verdict.
    let settled = vm.clock.now() + (2 * vm.host.config.join.window).min(MAX_SETTLE) + BUSY_TURN;
    let deadline = monotonic() + 2 * MAX_SETTLE;
    vm.host.taps().inspect(|taps| taps.dispatch()).ok();
    task::yield_now().await;
    while vm.is_busy() && vm.clock.now() < settled && monotonic() < deadline {
        vm.turn(&mut orders).await;
    }
    vm.finish(reason).await;
}

impl Vm {
    fn new(host: Rc<Host>, spec: VmSpec) -> Self {
        let config = &host.config;
        let run = Run {
            vm: spec.id.clone(),
            run: spec.run_id.clone().unwrap_or_else(|| uuid::Uuid::new_v4().to_string()),
        };
        let earlier = host.earlier_runs.get(&run).copied().unwrap_or_default();
        let watched_before = host.earlier_runs.keys().any(|earlier| earlier.vm == run.vm);
        let join = Join::new(join::Settings {
            window: config.join.window,
            expected: spec.expects(Expectation::Net),
            unobservable: spec.mmds(),
            limit: config.limits.flows.get() as usize,
        });
        let clock = Clock::new(monotonic());
        let mut journal = Journal::new(
            run,
            spec.spec_hash.clone().unwrap_or_default(),
            join,
            config.limits.log_per_hour,
        );
        journal.begin_turn(clock.now());
        Self {
            channel: Channel::new(config, earlier.silenced, &mut journal),
            links: Links::new(host.clone()),
            catching_up: watched_before.then_some(clock.now() + CATCH_UP),
            awaits_redial: watched_before,
            host,
            spec,
            clock,
            journal,
            witnesses: None,
            next_poll: Duration::ZERO,
            reconciled: Duration::ZERO,
            deaf: false,
        }
    }

    fn has_backlog(&self) -> bool {
        self.channel.has_backlog() || !self.links.records.is_empty()
    }

    fn is_busy(&mut self) -> bool {
        self.has_backlog() || self.journal.join.next_deadline().is_some()
    }

    /// Waits for one thing to happen, and then does all that is due.
    async fn turn(&mut self, orders: &mut watch::Receiver<Orders>) {
        let may_read = self.channel.may_read(&mut self.journal);
        let (sleep, backlog) = (self.sleep(may_read), self.channel.has_backlog());
        let changed = self.links.changed.clone();
        let (mut message, mut record, mut reconcile) = (None, None, false);
        tokio::select! {
            // Frames first, so that a hello is heard before the flow that follows it.
            biased;
            Ok(()) = orders.changed() => {
                self.spec = orders.borrow_and_update().spec.clone();
                reconcile = true;
            }
            () = changed.notified() => reconcile = true,
            heard = self.channel.inbox.queue.recv(), if may_read => message = heard,
            seen = self.links.records.recv() => record = seen,
            () = time::sleep(sleep) => {}
        }
        let planned = (!backlog && self.links.records.len() < 2).then_some(sleep);
        self.advance(planned);
        if let Some(message) = message {
            self.channel.hear(message, &mut self.journal);
        }
        self.links.take_records(record, &self.clock, &mut self.journal);
        self.do_what_is_due(reconcile).await;
        self.journal.record(&self.host.recorder).await;
        task::yield_now().await;
    }

    fn sleep(&mut self, may_read: bool) -> Duration {
        let verdict = self.journal.join.next_deadline();
        if verdict.is_none() {
            self.clock.note_idle();
        }
        let waits = self.links.awaits_namespace() || self.channel.is_down() || !may_read;
        let longest = if verdict.is_some() || waits { BUSY_TURN } else { IDLE_TURN };
        let silence = self.channel.guest.silence_due();
        let by_join =
            verdict.into_iter().chain(silence).map(|due| due.saturating_sub(self.clock.now()));
        let closing = self.links.next_due().map(|due| due.saturating_sub(self.clock.monotonic()));
        // A floor, so that what falls due close together is done together.
        by_join.chain(closing).fold(longest, Duration::min).max(Duration::from_millis(10))
    }

    fn advance(&mut self, planned: Option<Duration>) {
        let late = self.clock.advance(monotonic(), planned);
        self.journal.begin_turn(self.clock.now());
        // The guest's buffer and the kernel's quota may have filled while we stood still.
        if late > self.host.config.join.window.max(IDLE_TURN) {
            tracing::warn!("vm {}: the agent stood still for {late:.1?}", self.spec.id);
            self.catching_up = Some(self.clock.now() + self.host.config.join.window);
            self.next_poll = Duration::ZERO;
        }
        self.links.behind = self.catching_up.is_some() && !self.awaits_redial;
        self.note_deafness();
    }

    fn note_deafness(&mut self) {
        if self.awaits_redial && self.channel.guest.is_connected() {
            self.catching_up = None;
        }
        self.catching_up.take_if(|until| *until < self.clock.now());
        self.awaits_redial &= self.catching_up.is_some();
        if self.channel.is_down() {
            self.channel.guest.note_downtime();
        }
        let deaf = self.catching_up.is_some() || self.channel.is_down();
        if std::mem::replace(&mut self.deaf, deaf) != deaf {
            self.journal.tell(Input::Gap(Gap::Channel, deaf));
        }
    }

    async fn do_what_is_due(&mut self, changed: bool) {
        let (now, monotonic) = (self.clock.now(), self.clock.monotonic());
        // No verdict is given before we know that nothing was lost and that we can still see.
        let judges = self.journal.join.next_deadline().is_some_and(|due| due < now);
        let waits = self.links.awaits_namespace() || self.channel.is_down();
        let pause = if judges || waits { BUSY_TURN } else { RECONCILE };
        if changed || monotonic >= self.reconciled + pause {
            self.reconcile(changed).await;
        }
        if judges
            || monotonic >= self.next_poll
            || self.links.next_due().is_some_and(|due| due <= monotonic)
        {
            self.next_poll = monotonic + BUSY_TURN;
            self.links.poll(&self.clock, &mut self.journal);
        }
        self.channel.report(self.links.behind, false, &mut self.journal);
        self.note_deafness();
        self.links.recount(now, &self.clock, &mut self.journal);
        let verdicts = self.journal.join.expire(now);
        self.journal.judge(verdicts);
        self.journal.report_losses(false);
    }

    async fn reconcile(&mut self, changed: bool) {
        self.reconciled = self.clock.monotonic();
        // The channel first, so that no flow is witnessed while its declaration has nowhere to go.
        self.channel.reconcile(&self.spec);
        self.note_deafness();
        self.links.reconcile(&self.spec, changed, &self.clock, &mut self.journal).await;
        let mut witnesses = self.links.witnesses();
        witnesses.push(self.channel.witness());
        if self.witnesses.as_ref() != Some(&witnesses) {
            self.announce(Some(witnesses), None);
            self.journal.record(&self.host.recorder).await;
        }
    }

    /// Records a change of state. With no witnesses, the VM is detached.
    fn announce(&mut self, witnesses: Option<Vec<Witness>>, reason: Option<&str>) {
        let state =
            |witnesses: &[Witness]| status::obstacles(witnesses).map_or("attached", |_| "degraded");
        for (witnesses, step) in [(&self.witnesses, -1), (&witnesses, 1)] {
            witnesses
                .as_deref()
                .inspect(|witnesses| METRICS.vms.with_label_values(&[state(witnesses)]).add(step));
        }
        let (id, state) = (&self.spec.id, witnesses.as_deref().map_or("detached", state));
        let obstacles = witnesses.as_deref().and_then(status::obstacles);
        match &obstacles {
            Some(obstacles) => tracing::warn!("vm {id}: {obstacles}"),
            None => tracing::info!("vm {id}: {state}"),
        }
        self.host.readiness.set(&format!("vm {id}"), obstacles);
        let data = Data::new()
            .with("state", state)
            .with("witnesses", witnesses.as_deref().unwrap_or_default())
            .with("expect", self.spec.expect.as_deref().unwrap_or_default())
            .with_some("reason", reason);
        self.journal.write(Kind::Vm, data);
        self.witnesses = witnesses;
    }

    async fn finish(mut self, reason: &'static str) {
        self.channel.close();
        let deadline = monotonic() + IDLE_TURN;
        while (self.channel.inbox.open() != 0 || !self.channel.inbox.queue.is_empty())
            && monotonic() < deadline
        {
            if let Ok(Some(message)) =
                time::timeout(Duration::from_millis(5), self.channel.inbox.queue.recv()).await
            {
                self.channel.hear(message, &mut self.journal);
                self.journal.record(&self.host.recorder).await;
            }
        }
        let unread = u64::from(self.channel.inbox.open())
            .max(u64::from(!self.channel.inbox.queue.is_empty()));
        if unread != 0 {
            self.journal.lose(Stage::UNREAD, unread);
        }
        self.links.detach_all(&self.clock, &mut self.journal).await;
        let verdicts = self.journal.join.finish(self.clock.now());
        self.journal.judge(verdicts);
        self.channel.report(self.links.behind, true, &mut self.journal);
        self.journal.report_losses(true);
        self.announce(None, Some(reason));
        let verdicts =
            self.journal.verdicts.iter().map(|(verdict, count)| (verdict.name(), *count));
        let summary = Data::new()
            .with("reason", reason)
            .with("declarations", self.channel.guest.declarations)
            .with("badFrames", self.channel.guest.bad_frames)
            .with("traffic", &self.links.traffic.totals)
            .with("verdicts", verdicts.collect::<std::collections::BTreeMap<_, _>>())
            .with("findings", self.journal.findings);
        self.journal.write(Kind::Summary, summary);
        if reason != AGENT_STOPPED {
            self.journal.end_run();
        }
        self.journal.record(&self.host.recorder).await;
    }
}
