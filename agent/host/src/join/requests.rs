//! Joins the connections that a VM's gateway accepts with the guest's declarations of them.
//!
//! A declaration that names its destination is matched with that at once. One that names only the
//! vsock port, as a tracer of `socat` can, covers whichever request is left. Invariants:
//! - Each declaration, and each request that needs one, is cited by exactly one verdict.
//! - No declaration is judged while a connection that it may be about has not been read, however
//!   long its client takes to ask.

use std::collections::{BTreeMap, BTreeSet};

use crosswitness_evidence::{
    seal::EventId,
    verdict::{Connection, Names, Reason, Verdict},
};
use crosswitness_gateway::{allowlist::Target, job::Decision};
use serde::{Deserialize, Serialize};

use super::{
    HELLO_LEAD, Judgement, Settings,
    gaps::Gaps,
    input::{Declaration, Gap, Input, Time},
    waiting::{Side, Waiter},
};

const LOOK_AGAIN: Time = Time::from_millis(250);
/// How long past its window a declaration is kept while some request has none.
const LONGEST_HOLD: Time = Time::from_secs(60);

/// A verdict's `gateway`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Passage {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) decision: Option<Decision>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) declared_target: Option<Target>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) target: Option<Target>,
    pub(crate) vsock_port: u32,
}

pub(crate) struct Request {
    pub(crate) event: EventId,
    pub(crate) connection: Connection,
    pub(crate) decision: Decision,
    /// It may be declared, and need not be.
    pub(crate) allowed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Request(u32, u64),
    Declaration(u32, u64),
}

#[derive(Default)]
pub(crate) struct Requests {
    /// The ports whose connections are judged here and not as vsock's, and whether we listen on each.
    pub(crate) ports: BTreeMap<u32, bool>,
    window: Time,
    limit: usize,
    expected_at: Option<Time>,
    promised_at: Option<Time>,
    gaps: Gaps,
    /// Connections that have not said where they want to go, and when they came.
    unread: BTreeMap<u64, Time>,
    /// For each port, when a request that names no destination last took a declaration.
    guessed_at: BTreeMap<u32, Time>,
    requests: Side<Request>,
    declarations: Side<Declaration>,
    timers: BTreeSet<(Time, Timer)>,
    serial: u64,
    verdicts: Vec<(Judgement, Passage)>,
}

pub(crate) fn connection_to(target: &Target) -> Connection {
    Connection {
        dst_addr: target.address(),
        dst_port: Some(target.port().into()),
        proto: "tcp".into(),
        src_port: None,
    }
}

impl Requests {
    pub(crate) fn retune(&mut self, now: Time, settings: &Settings) {
        self.expected_at = settings.expected.then(|| self.expected_at.unwrap_or(now));
        (self.window, self.limit) = (settings.window, settings.limit);
    }

    /// Takes what concerns it of what the other joins are told.
    pub(crate) fn observe(&mut self, now: Time, input: &Input) {
        match *input {
            Input::Gap(gap @ (Gap::Channel | Gap::Overflow), lasts) => {
                self.gaps.set(now, gap, lasts)
            }
            Input::Context(context, lasts) => self.gaps.set_context(now, context, lasts),
            _ => {}
        }
    }

    pub(crate) fn promise(&mut self, now: Time) {
        self.promised_at.get_or_insert(now);
    }

    /// Connections may have come that we did not see, and with `lasts` they still may.
    pub(crate) fn miss(&mut self, now: Time, lasts: bool) {
        self.gaps.set(now, Gap::Missed, lasts);
    }

    /// Returns the connection's id, for [`Self::read`].
    pub(crate) fn accept(&mut self, now: Time) -> u64 {
        self.serial += 1;
        self.unread.insert(self.serial, now);
        self.serial
    }

    /// Without a `request` there was no room to record it.
    pub(crate) fn read(
        &mut self,
        now: Time,
        id: u64,
        port: u32,
        target: Option<Target>,
        request: Option<Request>,
    ) {
        let Some((at, item)) = self.unread.remove(&id).zip(request) else { return };
        let request = Waiter { port, target, at, ripe_at: now + self.window, item };
        match self.declarations.take_twin(&request, self.window / 4) {
            Some(declaration) => self.pair(declaration, request),
            None if self.requests.len() >= self.limit => {
                self.gaps.set(now, Gap::Overflow, false);
                self.judge_request(request);
            }
            None => {
                self.timers.insert((request.ripe_at, Timer::Request(port, id)));
                self.requests.insert(id, request);
            }
        }
    }

    pub(crate) fn declare(&mut self, now: Time, item: Declaration, target: Option<Target>) {
        let port = item.tuple.remote_port;
        let declaration = Waiter { port, target, at: now, ripe_at: now + self.window, item };
        match self.requests.take_twin(&declaration, self.window / 4) {
            Some(request) => self.pair(declaration, request),
            None if self.declarations.len() >= self.limit => {
                self.gaps.set(now, Gap::Overflow, false);
                self.judge_declaration(declaration);
            }
            None => {
                self.serial += 1;
                self.timers.insert((declaration.ripe_at, Timer::Declaration(port, self.serial)));
                self.declarations.insert(self.serial, declaration);
            }
        }
    }

    pub(crate) fn next_deadline(&mut self) -> Option<Time> {
        if self.requests.len() + self.declarations.len() == 0 {
            self.timers.clear();
        }
        self.timers.first().map(|(due, _)| *due)
    }

    /// Judges what has waited out its window, and returns all verdicts since the last call.
    pub(crate) fn expire(&mut self, now: Time) -> Vec<(Judgement, Passage)> {
        while let Some(&(due, timer)) = self.timers.first().filter(|(due, _)| *due < now) {
            self.timers.pop_first();
            let again = match timer {
                Timer::Request(port, id) => self.settle_request(due, port, id),
                Timer::Declaration(port, id) => self.settle_declaration(due, port, id),
            };
            self.timers.extend(again.map(|due| (due, timer)));
        }
        std::mem::take(&mut self.verdicts)
    }

    pub(crate) fn finish(&mut self, now: Time, goes_on: bool) -> Vec<(Judgement, Passage)> {
        if goes_on {
            self.miss(now, true);
            self.gaps.set(now, Gap::Channel, true);
        }
        self.unread.clear();
        self.expire(Time::MAX)
    }

    /// Returns when to look again.
    fn settle_request(&mut self, due: Time, port: u32, id: u64) -> Option<Time> {
        let target = &self.requests.get(port, id)?.target;
        // While it is kept waiting, a later request may take its declaration and leave a later one.
        let in_time = |(_, at): &(u64, Time)| *at <= due;
        let [same, plain] = [target, &None]
            .map(|wanted| self.declarations.with(port, wanted).next().filter(in_time));
        let (same, named) = (
            same.filter(|_| target.is_some()),
            self.declarations.oldest_named(port).filter(in_time),
        );
        // A request that names nothing fits any declaration, so it leaves the plain ones to others.
        let plain = plain.filter(|_| target.is_some() || named.is_none());
        // A declaration is not taken from the request that it names, while that may still come.
        let (chosen, free_at) = match (same, plain, named) {
            (Some((id, at)), ..) => (Some(id), at + self.window / 4),
            (None, Some((id, _)), _) => (Some(id), due),
            (None, None, Some((_, at))) if self.has_unread(at + self.window) => {
                (None, due + LOOK_AGAIN)
            }
            (None, None, Some((id, at))) => (Some(id), at + self.window),
            (None, None, None) => (None, due),
        };
        if due < free_at {
            return Some(free_at);
        }
        let declaration = chosen.and_then(|id| self.declarations.take(port, id));
        let request = self.requests.take(port, id)?;
        if request.target.is_none() && declaration.is_some() {
            self.guessed_at.insert(port, due);
        }
        match declaration {
            Some(declaration) => self.pair(declaration, request),
            None => self.judge_request(request),
        }
        None
    }

    /// A request that is left takes its declaration itself, so this only waits for those to do so.
    fn settle_declaration(&mut self, due: Time, port: u32, id: u64) -> Option<Time> {
        let ripe_at = self.declarations.get(port, id)?.ripe_at;
        // Its own request may have taken another's declaration, whose request then needs this one.
        let is_needed = self.requests.has_any(port) || !self.unread.is_empty();
        if self.has_unread(ripe_at) || is_needed && due < ripe_at + LONGEST_HOLD {
            return Some(due + LOOK_AGAIN);
        }
        let declaration = self.declarations.take(port, id)?;
        self.judge_declaration(declaration);
        None
    }

    fn has_unread(&self, until: Time) -> bool {
        self.unread.values().next().is_some_and(|accepted| *accepted <= until)
    }

    fn excuse_declaration(&self, declaration: &Waiter<Declaration>) -> Option<Reason> {
        self.gaps.excuse_declaration(&declaration.item, declaration.at, self.window, &[])
    }

    fn pair(&mut self, declaration: Waiter<Declaration>, request: Waiter<Request>) {
        let agree = declaration
            .target
            .as_ref()
            .zip(request.target.as_ref())
            .is_none_or(|(said, seen)| said == seen);
        let is_excused = self
            .excuse_declaration(&declaration)
            .or(self.gaps.excuse_request(request.at, self.window))
            .is_some();
        if !agree && is_excused {
            self.judge_declaration(declaration);
            return self.judge_request(request);
        }
        let guessed_at = self.guessed_at.get(&request.port);
        if !agree && guessed_at.is_some_and(|at| request.at <= *at + self.window) {
            // The guess may have been wrong: it took this request's declaration, and left its own.
            let reason = Some(Reason::NotObservable);
            return self.conclude(Verdict::Unverifiable, reason, Some(declaration), Some(request));
        }
        self.conclude(
            if agree { Verdict::Corroborated } else { Verdict::Contradicted },
            None,
            Some(declaration),
            Some(request),
        );
    }

    fn judge_request(&mut self, request: Waiter<Request>) {
        let at = request.at;
        let expected = self.expected_at.is_some_and(|since| since <= at)
            || self.promised_at.is_some_and(|hello| hello <= at + HELLO_LEAD);
        let reason = if expected {
            self.gaps.excuse_request(at, self.window)
        } else {
            Some(Reason::NotExpected)
        };
        if !request.item.allowed {
            self.conclude(
                reason.map_or(Verdict::Undeclared, |_| Verdict::Unverifiable),
                reason,
                None,
                Some(request),
            );
        }
    }

    fn judge_declaration(&mut self, declaration: Waiter<Declaration>) {
        let reason = self.excuse_declaration(&declaration);
        self.conclude(
            reason.map_or(Verdict::Unwitnessed, |_| Verdict::Unverifiable),
            reason,
            Some(declaration),
            None,
        );
    }

    fn conclude(
        &mut self,
        verdict: Verdict,
        reason: Option<Reason>,
        said: Option<Waiter<Declaration>>,
        seen: Option<Waiter<Request>>,
    ) {
        let (said, seen) = (said.as_ref(), seen.as_ref());
        let declared = said.map(|said| {
            said.target.as_ref().map_or_else(|| said.item.tuple.connection(), connection_to)
        });
        let Some(connection) = seen.map(|seen| seen.item.connection.clone()).or(declared.clone())
        else {
            return;
        };
        let target = seen.and_then(|seen| seen.target.clone());
        let name = target.as_ref().filter(|target| target.address().is_none());
        let judgement = Judgement {
            reason,
            declared_connection: declared.filter(|_| verdict == Verdict::Contradicted),
            declared: said.iter().map(|said| said.item.event).collect(),
            witnessed: seen.iter().map(|seen| seen.item.event).collect(),
            process: said.map(|said| said.item.process.clone()),
            names: name.map(|target| Names { dns: Some(target.host().into()), sni: None }),
            context: seen
                .filter(|_| verdict == Verdict::Undeclared)
                .map(|seen| self.gaps.contexts_since(seen.at))
                .unwrap_or_default(),
            ..Judgement::new(verdict, connection)
        };
        let passage = Passage {
            decision: seen.map(|seen| seen.item.decision),
            declared_target: said
                .and_then(|said| said.target.clone())
                .filter(|said| Some(said) != target.as_ref()),
            vsock_port: seen
                .map(|seen| seen.port)
                .or(said.map(|said| said.port))
                .unwrap_or_default(),
            target,
        };
        self.verdicts.push((judgement, passage));
    }
}

#[cfg(test)]
mod tests {
    use crosswitness_common::proto::Proto;
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;
    use crate::join::input::Tuple;

    /// In milliseconds: a connection comes, is read as being to this host, or is declared. `-` is no host.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
    enum Step {
        Accept(usize),
        Read(usize, char),
        Declare(char),
    }
    use Step::*;

    fn judge(mut steps: Vec<(u64, Step)>) -> Vec<String> {
        let (mut join, mut ids, mut verdicts) = (Requests::default(), BTreeMap::new(), Vec::new());
        join.retune(
            Time::ZERO,
            &Settings {
                window: Time::from_secs(2),
                expected: true,
                unobservable: Vec::new(),
                limit: 100,
            },
        );
        let target = |host: char| format!("{host}:443").parse().ok().filter(|_| host != '-');
        steps.sort();
        for (millis, step) in steps {
            let (now, event) = (Time::from_millis(millis), EventId::random());
            verdicts.extend(join.expire(now));
            let tuple =
                Tuple { remote: None, proto: Proto::Vsock, remote_port: 8080, guest_port: 0 };
            match step {
                Accept(index) => _ = ids.insert(index, join.accept(now)),
                Read(index, host) => {
                    let request = Request {
                        event,
                        connection: tuple.connection(),
                        decision: Decision::Allowed,
                        allowed: false,
                    };
                    join.read(now, ids[&index], 8080, target(host), Some(request));
                }
                Declare(host) => join.declare(
                    now,
                    Declaration {
                        event,
                        tuple,
                        process: Default::default(),
                        midstream: false,
                        buffered: false,
                    },
                    target(host),
                ),
            }
        }
        verdicts.extend(join.finish(Time::from_secs(100), false));
        let host = |target: &Option<Target>| {
            target.as_ref().map_or("-".into(), |target| target.host().to_owned())
        };
        verdicts
            .iter()
            .map(|(judgement, passage)| {
                format!(
                    "{} {} {}",
                    judgement.verdict.name(),
                    host(&passage.target),
                    host(&passage.declared_target)
                )
            })
            .collect()
    }

    #[test]
    fn each_lie_gets_its_verdict() {
        let request = |at, index, host| [(at, Accept(index)), (at + 1, Read(index, host))];
        assert_eq!(judge(request(0, 0, 'a').into()), ["undeclared a -"]);
        assert_eq!(judge(vec![(0, Declare('a'))]), ["unwitnessed - a"]);
        assert_eq!(
            judge([&request(0, 0, 'a')[..], &[(5, Declare('b'))]].concat()),
            ["contradicted a b"]
        );
        assert_eq!(
            judge([&request(0, 0, 'a')[..], &[(2500, Declare('a'))]].concat()),
            ["undeclared a -", "unwitnessed - a"]
        );
        assert_eq!(
            judge([&request(0, 0, 'a')[..], &request(9, 1, 'b'), &[(5, Declare('b'))]].concat()),
            ["corroborated b -", "undeclared a -"]
        );
    }

    #[test]
    fn a_request_that_waited_for_a_slow_one_takes_the_declaration_that_is_left() {
        let declared = [2391, 3081, 5273].map(|at| (at, Declare('a')));
        let accepted = [(2581, Accept(0)), (3271, Accept(1)), (5130, Accept(2))];
        let read = [(7523, Read(0, 'a')), (3272, Read(1, '-')), (5131, Read(2, '-'))];
        assert_eq!(
            judge([declared, accepted, read].concat()),
            ["corroborated a -", "corroborated - a", "corroborated - a"]
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 50_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn an_honest_guest_is_never_accused_however_slow_and_mixed_its_clients_are(
            connections in vec((2000..9000u64, 0..10_000u64, 0..3800u64, proptest::char::range('a', 'c'), 0..8u8), 1..9),
        ) {
            let steps = connections.iter().enumerate().flat_map(|(index, &(at, slowness, skew, host, kind))| {
                let (declared, read) = (if kind < 3 { '-' } else { host }, if kind == 0 || kind == 7 { '-' } else { host });
                [(at, Accept(index)), (at + if kind % 2 == 0 { slowness } else { 1 }, Read(index, read)), (at + skew / 10 - 190, Declare(declared))]
            });
            let verdicts = judge(steps.collect());
            let may_be_unsure = connections.iter().any(|connection| connection.4 == 7);
            let is_fair = |verdict: &String| verdict.starts_with("corroborated") || may_be_unsure && verdict.starts_with("unverifiable");
            prop_assert!(verdicts.len() == connections.len() && verdicts.iter().all(is_fair), "{verdicts:?}");
        }
    }
}
