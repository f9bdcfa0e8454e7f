//! One task for each VM. It owns all that is known about that VM, so that whatever a guest does
//! is done to its own queues and its own tables.

pub(crate) mod aftermath;
mod channel;
mod clock;
mod downtime;
mod guest;
mod journal;
mod labels;
mod life;
mod links;
mod listening;
mod passages;
mod probes;
pub(crate) mod processes;
mod services;
pub(crate) mod status;
mod ties;
mod traffic;
mod trail;
mod vmm;
mod vsock;

use std::{rc::Rc, time::Duration};

use channel::Channel;
use clock::Clock;
use crosswitness_common::vmm::action;
use crosswitness_kernel::monotonic;
use downtime::Downtime;
use journal::Journal;
use links::Links;
use probes::Probes;
use services::Services;
use status::{Status, Witness};
use tokio::{
    sync::{mpsc, watch},
    task, time,
};
use vmm::Vmm;
use vsock::Vsock;

use crate::{
    agent::Host,
    config::VmSpec,
    inventory::process::is_ending,
    metrics::METRICS,
    witness::subjects::{Sighting, SightingQueue},
};

pub(crate) const VM_EXITED: &str = "vm_exited";
pub(crate) const UNREGISTERED: &str = "unregistered";
/// A reload took its entry away, or made it another VM's.
pub(crate) const RECONFIGURED: &str = "reconfigured";
pub(crate) const RECORDING_OFF: &str = "recording_off";
/// No VM of this agent went on with a run of the last one.
pub(crate) const VANISHED: &str = "not_resumed";

/// The longest sleep while something waits for a verdict, and while nothing does.
const BUSY_TURN: Duration = Duration::from_millis(100);
const IDLE_TURN: Duration = Duration::from_secs(1);
const RECONCILE: Duration = Duration::from_secs(2);
/// Both of those, for a VM whose devices have carried nothing between the last two audits.
const DORMANT: Duration = Duration::from_secs(20);
/// At a stop, how long what waits for a verdict may go on waiting.
const MAX_SETTLE: Duration = Duration::from_secs(5);

/// What the inventory wants of a VM's task.
#[derive(Clone, Debug)]
pub(crate) struct Orders {
    pub(crate) spec: VmSpec,
    /// It is in the configuration, so the agent is ready only while it is attached.
    pub(crate) listed: bool,
    /// The `reason` of the closing summary, once it is time for one.
    pub(crate) stop: Option<&'static str>,
}

struct Vm {
    host: Rc<Host>,
    spec: VmSpec,
    listed: bool,
    clock: Clock,
    journal: Journal,
    links: Links,
    channel: Channel,
    services: Services,
    vmm: Vmm,
    vsock: Vsock,
    probes: Probes,
    downtime: Downtime,
    sightings: mpsc::Receiver<Sighting>,
    sighting_queue: SightingQueue,
    status: watch::Sender<Status>,
    /// What the last `vm` event said.
    announced: Option<life::Announcement>,
    /// Since when the VM has run without us, until a `vm` event has said so.
    unobserved: Option<std::time::SystemTime>,
    next_poll: Duration,
    reconciled: Duration,
}

/// Watches a VM until it is told to stop.
pub(crate) async fn watch(
    host: Rc<Host>,
    mut orders: watch::Receiver<Orders>,
    status: watch::Sender<Status>,
) {
    let first = orders.borrow_and_update().clone();
    if !host.config().records() && first.stop.is_none() {
        status.send_replace(Some(vec![Witness::absent("all", "recording is off")]));
        return drop(orders.wait_for(|orders| orders.stop.is_some()).await);
    }
    let mut vm = Vm::begin(host, &first, status);
    if first.stop != Some(VANISHED) {
        vm.reconcile(true).await;
    }
    let reason = loop {
        if let Some(reason) = orders.borrow().stop {
            break reason;
        }
        vm.turn(&mut orders).await;
    };
    // A VM that has exited has said all, and its successor may be waiting for its TAP.
    if !matches!(reason, VM_EXITED | VANISHED) {
        vm.settle(&mut orders).await;
    }
    vm.end(reason).await;
}

impl Vm {
    /// Gives what was seen before a stop its whole window, so that stopping changes no verdict.
    async fn settle(&mut self, orders: &mut watch::Receiver<Orders>) {
        let settled =
            self.clock.now() + (2 * self.host.config().join.window).min(MAX_SETTLE) + BUSY_TURN;
        let deadline = monotonic() + 2 * MAX_SETTLE;
        self.host.witnesses.taps.loaded().inspect(|taps| taps.dispatch());
        task::yield_now().await;
        while self.is_busy() && self.clock.now() < settled && monotonic() < deadline {
            self.turn(orders).await;
        }
    }

    fn is_busy(&mut self) -> bool {
        self.has_backlog() || self.journal.next_deadline().is_some()
    }

    fn has_backlog(&self) -> bool {
        self.channel.has_backlog() || !self.links.records.is_empty() || !self.sightings.is_empty()
    }

    /// Waits for one thing to happen, and then does all that is due.
    async fn turn(&mut self, orders: &mut watch::Receiver<Orders>) {
        let may_read = self.channel.may_read(&mut self.journal);
        let sleep = self.sleep(may_read);
        let behind = self.has_backlog() || self.downtime.awaits_redial();
        let changed = self.links.changed.clone();
        let (mut message, mut record, mut sighting, mut reconcile) = (None, None, None, false);
        let mut passage = None;
        tokio::select! {
            // Frames first, so that a hello is heard before the flow that follows it.
            biased;
            Ok(()) = orders.changed() => {
                let orders = orders.borrow_and_update();
                reconcile = orders.stop.is_none();
                (self.spec, self.listed) = (orders.spec.clone(), orders.listed);
            }
            () = changed.notified() => reconcile = true,
            heard = self.channel.inbox.queue.recv(), if may_read => message = heard,
            seen = self.links.records.recv() => record = seen,
            seen = self.sightings.recv() => sighting = seen,
            heard = self.services.queue.recv() => passage = heard,
            () = self.host.pulse.resumed.notified() => {}
            () = time::sleep(sleep) => {}
        }
        let (held, stall) =
            (self.clock.held(), self.host.pulse.stall_since(self.clock.monotonic()));
        // A long sleep hides a stall, which is not the guest's time however it was planned.
        let awake = (monotonic() - self.clock.monotonic()).saturating_sub(stall);
        let late = self.clock.advance(
            monotonic(),
            if stall.is_zero() { sleep } else { sleep.min(awake) },
            behind,
        );
        if self.clock.held() != held {
            METRICS.behind.inc_by((self.clock.held() - held).as_secs_f64());
        }
        self.journal.begin_turn(&self.clock);
        self.downtime.note_lateness(late, &self.clock, &self.spec.id);
        self.links.behind = self.downtime.is_behind(&self.clock);
        self.downtime.update(&self.clock, &mut self.channel, &mut self.journal);
        if let Some(message) = message {
            self.channel.hear(message, &mut self.journal);
        }
        self.links.take_records(record, &self.clock, &mut self.journal);
        self.links.stirred |= sighting.is_some();
        self.take_sightings(sighting);
        self.services.hear(passage, &self.host, &self.spec, &mut self.journal);
        self.do_what_is_due(reconcile).await;
        self.journal.record(&self.host.recorder).await;
        task::yield_now().await;
    }

    fn take_sightings(&mut self, first: Option<Sighting>) {
        for sighting in
            first.into_iter().chain(std::iter::from_fn(|| self.sightings.try_recv().ok()))
        {
            match sighting {
                Sighting::Vsock(record) => self.vsock.vhost(&record, &self.spec, &mut self.journal),
                Sighting::Vmm(record) if record.action == action::HYBRID_CONNECT => {
                    self.vsock.hybrid(&record, &self.spec, &mut self.journal);
                }
                Sighting::Vmm(record) => {
                    vmm::record(&record, &self.host.config().vmm, &self.spec, &mut self.journal)
                }
            }
        }
    }

    /// Whether something is missing whose coming no event will tell us of.
    fn waits(&self) -> bool {
        self.links.awaits_namespace() || self.channel.is_down() || self.services.is_down()
    }

    /// Whether nothing is going on, and all is well. Whatever starts will wake it.
    fn is_dormant(&mut self) -> bool {
        let is_well =
            self.announced.as_ref().is_some_and(|now| now.witnesses.iter().all(Witness::is_well));
        let is_behind = self.has_backlog()
            || self.downtime.is_behind(&self.clock)
            || !self.host.pulse.stall_since(self.clock.monotonic()).is_zero();
        is_well
            && !is_behind
            && self.links.is_quiet()
            && self.journal.is_settled()
            && self.channel.guest.is_steady()
    }

    fn sleep(&mut self, may_read: bool) -> Duration {
        let verdict = self.journal.next_deadline();
        if verdict.is_none() {
            self.clock.note_idle();
        }
        let longest = match () {
            () if verdict.is_some() || self.waits() || !may_read => BUSY_TURN,
            () if self.services.passages.is_paused() => BUSY_TURN,
            () if self.is_dormant() => DORMANT,
            () => IDLE_TURN,
        };
        let silence = self.channel.guest.silence_due();
        let by_join =
            verdict.into_iter().chain(silence).map(|due| due.saturating_sub(self.clock.now()));
        let by_kernel = self.links.next_due().into_iter().chain([self.probes.due]);
        let by_kernel = by_kernel.map(|due| due.saturating_sub(self.clock.monotonic()));
        // A floor, so that what falls due close together is done together.
        by_join.chain(by_kernel).fold(longest, Duration::min).max(Duration::from_millis(10))
    }

    async fn do_what_is_due(&mut self, changed: bool) {
        let (now, monotonic) = (self.clock.now(), self.clock.monotonic());
        // No verdict is given before we know that nothing was lost and that we can still see.
        let judges = self.journal.next_deadline().is_some_and(|due| due < now);
        let pause = match () {
            () if judges || self.waits() => BUSY_TURN,
            () if self.is_dormant() => DORMANT,
            () => RECONCILE,
        };
        if changed || monotonic >= self.reconciled + pause {
            self.reconcile(changed).await;
        }
        // A dormant VM's heartbeats are no reason to look.
        let due =
            monotonic >= self.next_poll && (self.reconciled == monotonic || !self.is_dormant());
        if judges || due || self.links.next_due().is_some_and(|due| due <= monotonic) {
            self.next_poll = monotonic + BUSY_TURN;
            self.links.poll(&self.clock, &mut self.journal);
            self.vsock.poll(&mut self.journal);
            self.journal.note_poll();
        }
        if monotonic >= self.probes.due {
            self.probes.due = monotonic + self.host.config().probes.interval;
            self.probes.sample(&self.host, &self.spec, self.vmm.folder(), &mut self.journal).await;
        }
        self.channel.report(self.links.behind, false, &mut self.journal);
        self.downtime.update(&self.clock, &mut self.channel, &mut self.journal);
        self.links.recount(now, &self.clock, &mut self.journal);
        self.journal.expire();
        self.journal.report_losses(false);
    }

    /// An exiting VMM loses its devices one by one, which is no degradation.
    fn is_exiting(&self) -> bool {
        self.announced.is_some()
            && self.spec.found.as_ref().is_some_and(|found| is_ending(found.pid))
    }

    async fn reconcile(&mut self, changed: bool) {
        self.reconciled = self.clock.monotonic();
        if changed && self.is_exiting() {
            return;
        }
        self.take_settings();
        let (host, spec, journal) = (&*self.host, &self.spec, &mut self.journal);
        // The channel first, so that no flow is witnessed while its declaration has nowhere to go.
        self.channel.reconcile(host, spec);
        self.downtime.update(&self.clock, &mut self.channel, journal);
        self.services.reconcile(host, spec, changed, journal);
        self.links.reconcile(spec, changed, &self.clock, journal).await;
        self.vsock.reconcile(host, spec, self.channel.inbox.peer(), &self.sighting_queue, journal);
        self.vmm.reconcile(host, spec, &self.sighting_queue, journal);
        let announcement = self.announcement();
        if self.announced.as_ref() != Some(&announcement) && !self.is_exiting() {
            self.announce(Some(announcement), None);
            self.journal.record(&self.host.recorder).await;
        }
        if self.listed {
            let obstacles =
                self.announced.as_ref().and_then(|now| status::obstacles(&now.witnesses));
            self.host.readiness.set(&format!("vm {}", self.spec.id), obstacles);
        }
        self.status
            .send_replace(self.announced.as_ref().map(|announced| announced.witnesses.clone()));
    }
}
