//! Joins one VM's declarations with its witnessed flows. `docs/verdicts.md` states the rules.
//!
//! The join does no I/O and reads no clock. Its invariants:
//! - Each declaration, and each connection that the guest opens, is cited by exactly one verdict
//!   on its opening. Byte counts that do not fit give a second verdict.
//! - Only a declaration that names a flow's source port is matched at once. All else is decided
//!   after both sides' windows have closed, so the order of arrival does not matter.
//! - Every table is bounded.

mod account;
mod connections;
mod gaps;
pub(crate) mod input;
#[cfg(test)]
mod model;
pub(crate) mod pair;
mod pending;
pub(crate) mod recorded;
pub(crate) mod requests;
#[cfg(test)]
mod rig;
mod settle;
#[cfg(test)]
mod tests;
mod waiting;

use std::{
    collections::{BTreeMap, HashMap},
    net::IpAddr,
    time::Duration,
};

use account::Account;
use connections::{Connection, Connections};
use crosswitness_common::proto::Proto;
use crosswitness_evidence::{seal::EventId, verdict::Reason};
use gaps::Gaps;
use input::{Counts, Declaration, DeclaredClose, Flow, FlowRef, Gap, Input, Shape, Time, Tuple};
use pending::{By, Pending};

pub(crate) type Judgement = crosswitness_evidence::verdict::Judgement<EventId>;

/// A flow may overtake a hello that was sent just before it.
const HELLO_LEAD: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Settings {
    pub(crate) window: Duration,
    /// The operator expects the guest to declare.
    pub(crate) expected: bool,
    /// Destinations that the VMM answers itself.
    pub(crate) unobservable: Vec<IpAddr>,
    /// The most waiting flows, waiting declarations and remembered connections, each.
    pub(crate) limit: usize,
}

#[derive(Clone, Copy)]
enum Timer {
    Flow(u64),
    Declaration(u64),
    Bytes(Tuple),
}

pub(crate) struct Join {
    settings: Settings,
    /// Under their connection's id.
    flows: Pending<Flow>,
    declarations: Pending<Declaration>,
    connections: Connections,
    accounts: HashMap<Tuple, Account>,
    /// Declared connections whose opening we could not have seen, for when they show up.
    unseen: HashMap<Tuple, Reason>,
    gaps: Gaps,
    /// Since when the operator expects declarations, and since when the guest has promised them.
    expected_at: Option<Time>,
    promised_at: Option<Time>,
    first_hello: Option<Time>,
    timers: BTreeMap<(Time, u64), Timer>,
    serial: u64,
    verdicts: Vec<Judgement>,
}

impl Join {
    pub(crate) fn new(settings: Settings) -> Self {
        Self {
            expected_at: settings.expected.then_some(Time::ZERO),
            settings,
            flows: Pending::default(),
            declarations: Pending::default(),
            connections: Connections::default(),
            accounts: HashMap::new(),
            unseen: HashMap::new(),
            gaps: Gaps::default(),
            promised_at: None,
            first_hello: None,
            timers: BTreeMap::new(),
            serial: 0,
            verdicts: Vec::new(),
        }
    }

    /// What already waits keeps its deadline. An expectation holds for what comes from now on.
    pub(crate) fn retune(&mut self, now: Time, settings: Settings) {
        self.expected_at = settings.expected.then(|| self.expected_at.unwrap_or(now));
        self.settings = settings;
    }

    /// `now` must never go back.
    pub(crate) fn observe(&mut self, now: Time, input: Input) -> Vec<Judgement> {
        match input {
            Input::Opened(flow) => self.open(now, flow),
            Input::Counted(flow, counts) => self.count(now, flow, &counts, false),
            Input::Closed(flow, counts) => self.count(now, flow, &counts, true),
            Input::Declared(declaration) => self.declare(now, declaration),
            Input::DeclaredClose(close) => self.close(now, &close),
            Input::StillOpen(tuple) => {
                if self.gaps.reaches(Gap::Predates, now, Duration::MAX) {
                    self.remember_unseen(tuple, Reason::PredatesAttach);
                }
            }
            Input::Hello { promises } => {
                self.first_hello.get_or_insert(now);
                self.promised_at = self.promised_at.or(promises.then_some(now));
            }
            Input::Gap(gap, lasts) => self.gaps.set(now, gap, lasts),
            Input::Context(context, lasts) => self.gaps.set_context(now, context, lasts),
        }
        std::mem::take(&mut self.verdicts)
    }

    /// The open flows whose present counts [`Self::expire`] needs at this time.
    pub(crate) fn wanted(&self, now: Time) -> Vec<FlowRef> {
        let mut connections: Vec<u64> = Vec::new();
        for timer in self.timers.range(..(now, 0)).map(|(_, timer)| *timer) {
            match timer {
                Timer::Flow(_) => {}
                Timer::Declaration(id) => {
                    let tuple = self.declarations.get(id).map(|waiting| waiting.tuple);
                    connections.extend(
                        tuple
                            .into_iter()
                            .flat_map(|t| self.connections.of_tuple(t))
                            .map(|(id, _)| id),
                    );
                }
                Timer::Bytes(tuple) => {
                    connections
                        .extend(self.accounts.get(&tuple).iter().flat_map(|a| &a.connections));
                }
            }
        }
        connections.sort_unstable();
        connections.dedup();
        let connections = connections.into_iter().filter_map(|id| self.connections.get(id));
        connections.flat_map(|connection| connection.open_flows.iter().copied()).collect()
    }

    /// Judges what has waited out its window.
    pub(crate) fn expire(&mut self, now: Time) -> Vec<Judgement> {
        while let Some(timer) = self.timers.first_entry().filter(|timer| timer.key().0 < now) {
            match timer.remove() {
                Timer::Flow(id) => self.settle_flow(id),
                Timer::Declaration(id) => self.settle_declaration(id),
                Timer::Bytes(tuple) => self.settle_bytes(now, tuple),
            }
        }
        self.forget(now);
        std::mem::take(&mut self.verdicts)
    }

    /// Judges all that still waits. If the VM `goes_on` unwatched, the other side may yet come.
    pub(crate) fn finish(&mut self, now: Time, goes_on: bool) -> Vec<Judgement> {
        if goes_on {
            self.gaps.set(now, Gap::Blind, true);
            self.gaps.set(now, Gap::Channel, true);
        }
        self.expire(now + 3 * self.settings.window)
    }

    /// When [`Self::expire`] next has something to judge.
    pub(crate) fn next_deadline(&mut self) -> Option<Time> {
        loop {
            let timer = self.timers.first_entry()?;
            let live = match *timer.get() {
                Timer::Flow(id) => self.flows.get(id).is_some(),
                Timer::Declaration(id) => self.declarations.get(id).is_some(),
                Timer::Bytes(tuple) => self.accounts.contains_key(&tuple),
            };
            if live {
                return Some(timer.key().0);
            }
            timer.remove();
        }
    }

    fn open(&mut self, now: Time, mut flow: Flow) {
        let window = self.settings.window;
        let stands = |id: u64, connection: &Connection| {
            let account = connection.account.and_then(|tuple| self.accounts.get(&tuple));
            // The closing may have overtaken the last packet.
            let recent =
                |account: &Account| account.last_close.is_some_and(|(at, _)| at + window >= now);
            self.flows.get(id).is_some() || account.is_some_and(|a| a.open != 0 || recent(a))
        };
        if let Some(id) = self.connections.continued_by(&flow, stands) {
            return self.connections.add_flow(id, &flow);
        }
        flow.allowed |= self.connections.may_be_retry(&flow, now);
        let needs_declaration = flow.by_guest
            && match flow.variant.shape {
                Shape::Housekeeping => false,
                Shape::IcmpError => !self.connections.knows_peer(&flow),
                _ => true,
            };
        let id = self.next_serial();
        self.connections.create(id, now, flow);
        if !needs_declaration {
            return;
        }
        self.flows.insert(id, now, flow.tuple, flow);
        let named = self.declarations.oldest(By::Tuple(flow.tuple), now, window);
        if let Some(declaration) = named.filter(|_| flow.tuple.guest_port != 0) {
            self.corroborate(declaration, id);
        } else if self.flows.len() > self.settings.limit {
            self.overflow(now, Duration::from_nanos(1));
            self.judge_flow(id);
        } else {
            self.flows.list(id);
            self.arm(now + window, Timer::Flow(id));
        }
    }

    fn declare(&mut self, now: Time, declaration: Declaration) {
        let (tuple, window) = (declaration.tuple, self.settings.window);
        let cited = (declaration.event, declaration.process.clone());
        let account =
            self.accounts.entry(tuple).or_insert_with(|| Account::new(now, cited.clone()));
        account.last_declaration = cited;
        account.open += 1;
        account.waiting += 1;
        account.misfit = None;

        let id = self.next_serial();
        self.declarations.insert(id, now, tuple, declaration);
        if let Some(flow) =
            self.flows.oldest(By::Tuple(tuple), now, window).filter(|_| tuple.guest_port != 0)
        {
            self.corroborate(id, flow);
        } else if self.declarations.len() > self.settings.limit {
            self.overflow(now, window);
            self.judge_declaration(id);
        } else {
            self.declarations.list(id);
            self.arm(now + window, Timer::Declaration(id));
        }
    }

    /// What piled up while we were away, or `tail` after, is not the guest's overflow.
    fn overflow(&mut self, now: Time, tail: Duration) {
        if !self.gaps.reaches(Gap::Channel, now, tail) {
            return self.gaps.set(now, Gap::Overflow, false);
        }
        self.gaps.set(now, Gap::Missed, false);
    }

    fn close(&mut self, now: Time, close: &DeclaredClose) {
        self.unseen.remove(&close.tuple);
        // The guest may have learned the source port only after it declared the opening.
        let tuple = if self.accounts.contains_key(&close.tuple) {
            close.tuple
        } else {
            close.tuple.portless()
        };
        if let Some(account) = self.accounts.get_mut(&tuple) {
            account.close(now, close);
            self.arm_bytes(now, tuple);
        }
    }

    fn count(&mut self, now: Time, flow: FlowRef, counts: &Counts, closed: bool) {
        let Some((id, added)) = self.connections.count(now, flow, counts, closed) else { return };
        let tuple = self.connections.get(id).and_then(|connection| connection.account);
        if let Some(account) = tuple.and_then(|tuple| self.accounts.get_mut(&tuple)) {
            account.witnessed.add(added);
        }
        if closed {
            if let Some(tuple) = tuple {
                self.arm_bytes(now, tuple);
            }
            self.rest(now, id);
            self.forget(now);
        }
    }

    fn rest(&mut self, now: Time, id: u64) {
        let account = self.connections.get(id).and_then(|c| self.accounts.get(&c.account?));
        let still_declared = account.is_some_and(|account| account.open != 0);
        self.connections.rest(id, now, still_declared, 4 * self.settings.window);
    }

    fn forget(&mut self, now: Time) {
        while let Some((id, connection)) = self.connections.forget_one(now, self.settings.limit) {
            if let Some(tuple) = connection.account {
                self.accounts
                    .entry(tuple)
                    .and_modify(|account| _ = account.connections.remove(&id));
                self.drop_account_if_unused(tuple);
            }
        }
    }

    fn drop_account_if_unused(&mut self, tuple: Tuple) {
        if self.accounts.get(&tuple).is_some_and(|a| a.waiting == 0 && a.connections.is_empty()) {
            self.accounts.remove(&tuple);
        }
    }

    fn remember_unseen(&mut self, tuple: Tuple, reason: Reason) {
        // TCP is excused by its missing SYN alone.
        if self.unseen.len() < self.settings.limit && tuple.proto != Proto::TCP {
            self.unseen.insert(tuple, reason);
        }
    }

    fn arm_bytes(&mut self, now: Time, tuple: Tuple) {
        let Some(account) = self.accounts.get_mut(&tuple) else { return };
        if account.open == 0 && !std::mem::replace(&mut account.check_is_due, true) {
            self.arm(now + self.settings.window, Timer::Bytes(tuple));
        }
    }

    /// Of timers for one moment, the one that was armed first fires first.
    fn arm(&mut self, at: Time, timer: Timer) {
        let serial = self.next_serial();
        self.timers.insert((at, serial), timer);
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }
}
