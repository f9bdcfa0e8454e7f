//! Turns what has waited out its window into verdicts.

use crosswitness_common::proto::Proto;
use crosswitness_evidence::verdict::{Reason, Verdict};

use super::{
    HELLO_LEAD, Join, Judgement, Timer,
    input::{Declaration, Flow, Shape, Time, Tuple},
    pending::{By, Waiting},
};

/// What a same-port, other-destination counterpart would be found under.
fn rivals(tuple: Tuple) -> Option<By> {
    (tuple.guest_port != 0).then_some(By::SourcePort(tuple.proto, tuple.guest_port))
}

impl Join {
    pub(super) fn settle_flow(&mut self, id: u64) {
        let Some(&Waiting { at, tuple, ripe, item: flow, .. }) = self.flows.get(id) else { return };
        let window = self.settings.window;
        // No declaration that names this flow's port can come any more.
        if let Some(declaration) = self.declarations.oldest(By::Tuple(tuple.portless()), at, window)
        {
            return self.corroborate(declaration, id);
        }
        if flow.variant.shape == Shape::Fragment
            && let Some(owner) = self.connections.owner_of_fragment(&flow)
        {
            self.flows.take(id);
            let account = self.connections.get(owner).and_then(|owner| owner.account);
            if let Some(account) = account.and_then(|tuple| self.accounts.get_mut(&tuple)) {
                account.void = true;
            }
            return;
        }
        match rivals(tuple).and_then(|by| self.declarations.oldest(by, at, window)) {
            Some(rival) if self.declarations.get(rival).is_some_and(|rival| rival.ripe) => {
                self.contradict(rival, id)
            }
            Some(_) if !ripe => {
                self.flows.ripen(id);
                self.arm(at + 2 * window, Timer::Flow(id));
            }
            _ => self.judge_flow(id),
        }
    }

    pub(super) fn settle_declaration(&mut self, id: u64) {
        let Some(waiting) = self.declarations.get(id) else { return };
        let (at, tuple, window) = (waiting.at, waiting.tuple, self.settings.window);
        // Without a source port, it is a flow's to take when that flow's window closes.
        let other = self.flows.oldest(rivals(tuple).unwrap_or(By::Destination(tuple)), at, window);
        let may_be_taken = other.is_some() && tuple.guest_port == 0 && !waiting.ripe;
        if let Some(connection) = self.active_connection(waiting).filter(|_| !may_be_taken) {
            return self.corroborate(id, connection);
        }
        match other {
            Some(rival)
                if tuple.guest_port != 0
                    && self.flows.get(rival).is_some_and(|rival| rival.ripe) =>
            {
                self.contradict(id, rival);
            }
            Some(_) if !waiting.ripe => {
                self.declarations.ripen(id);
                self.arm(at + 2 * window, Timer::Declaration(id));
            }
            _ => self.judge_declaration(id),
        }
    }

    pub(super) fn settle_bytes(&mut self, now: Time, tuple: Tuple) {
        let Some(account) = self.accounts.get_mut(&tuple) else { return };
        account.check_is_due = false;
        account.void |= self.gaps.any_since(account.since.saturating_sub(self.settings.window));
        let misfit = account.check().filter(|_| account.can_check());
        let connections: Vec<u64> = account.connections.iter().copied().collect();
        let last = connections.last().and_then(|id| self.connections.get(*id)).map(|c| c.first);
        if account.waiting != 0 {
            return self.arm_bytes(now, tuple);
        }
        match (misfit, last) {
            (Some(_), Some(_)) if account.misfit.is_none() => {
                account.misfit = Some(account.witnessed);
                self.arm_bytes(now, tuple);
            }
            (Some(bytes), Some(flow)) => {
                account.void = true;
                let (declaration, process) = account.last_declaration.clone();
                self.verdicts.push(Judgement {
                    declared: [declaration]
                        .into_iter()
                        .chain(account.last_close.map(|(_, id)| id))
                        .collect(),
                    witnessed: vec![flow.event],
                    process: Some(process),
                    bytes: Some(bytes),
                    ..Judgement::new(Verdict::Contradicted, flow.tuple.connection())
                });
            }
            _ => account.misfit = None,
        }
        // No declaration keeps them standing any longer.
        if tuple.proto != Proto::TCP {
            connections.into_iter().for_each(|id| self.rest(now, id));
        }
    }

    /// A connection that was open already and that the guest did use at the time. Where there is
    /// no SYN, the two sides cannot agree on when one connection ends and the next begins.
    fn active_connection(&self, waiting: &Waiting<Declaration>) -> Option<u64> {
        let mut connections = self.connections.of_tuple(waiting.tuple);
        let found = connections.find(|(id, connection)| {
            (waiting.item.midstream || !connection.first.is_stream())
                && self.flows.get(*id).is_none()
                && connection.opened <= waiting.at + self.settings.window
                && connection.volume.sent_packets > connection.declarations
                && connection
                    .last_sent
                    .is_some_and(|sent| sent + self.settings.window >= waiting.at)
        });
        found.map(|(id, _)| id)
    }

    /// The connection may be waiting as a flow, or have been judged before.
    pub(super) fn corroborate(&mut self, declaration: u64, id: u64) {
        let waiting = self.flows.get(id).is_some().then(|| self.flows.take(id).item);
        let declaration = self.declarations.take(declaration).item;
        let (connection, account) =
            (self.connections.get_mut(id), self.accounts.get_mut(&declaration.tuple));
        let flow = waiting.or(connection.as_ref().map(|connection| connection.first));
        if let (Some(connection), Some(account)) = (connection, account) {
            connection.declarations += 1;
            if connection.account.is_none() {
                connection.account = Some(declaration.tuple);
                account.connections.insert(id);
                account.witnessed.add(connection.volume);
                // The guest began to count later than we did.
                account.void |=
                    waiting.is_none() || Some(connection.opened + HELLO_LEAD) < self.first_hello;
            }
            account.void |= connection.account != Some(declaration.tuple);
        }
        self.conclude(Verdict::Corroborated, None, Some(&declaration), flow.as_ref());
    }

    fn contradict(&mut self, declaration: u64, flow: u64) {
        let excused =
            self.declarations.get(declaration).and_then(|w| self.excuse_declaration(w)).is_some()
                || self.flows.get(flow).is_some_and(|w| {
                    self.gaps.excuse_flow(&w.item, w.at, self.settings.window).is_some()
                });
        if excused {
            self.judge_declaration(declaration);
            return self.judge_flow(flow);
        }
        let (declaration, flow) =
            (self.declarations.take(declaration).item, self.flows.take(flow).item);
        self.conclude(Verdict::Contradicted, None, Some(&declaration), Some(&flow));
    }

    pub(super) fn judge_flow(&mut self, id: u64) {
        let Waiting { at, item: flow, .. } = self.flows.take(id);
        if flow.allowed {
            return;
        }
        let expected = self.expected_at.is_some_and(|since| since <= at)
            || self.promised_at.is_some_and(|hello| hello <= at + HELLO_LEAD);
        let unseen = self.unseen.get(&flow.tuple).copied();
        let reason = match expected {
            true => unseen.or(self.gaps.excuse_flow(&flow, at, self.settings.window)),
            false => Some(Reason::NotExpected),
        };
        let verdict = if reason.is_some() { Verdict::Unverifiable } else { Verdict::Undeclared };
        self.conclude(verdict, reason, None, Some(&flow));
        if let Some(judgement) = self.verdicts.last_mut().filter(|_| reason.is_none()) {
            judgement.context = self.gaps.contexts_since(at);
        }
    }

    pub(super) fn judge_declaration(&mut self, id: u64) {
        let waiting = self.declarations.take(id);
        let reason = self.excuse_declaration(&waiting);
        let closed = self.accounts.get(&waiting.tuple).is_some_and(|account| account.open == 0);
        if let Some(reason @ (Reason::PredatesAttach | Reason::WitnessGap)) =
            reason.filter(|_| !closed)
        {
            self.remember_unseen(waiting.tuple, reason);
        }
        let verdict = if reason.is_some() { Verdict::Unverifiable } else { Verdict::Unwitnessed };
        self.conclude(verdict, reason, Some(&waiting.item), None);
    }

    fn excuse_declaration(&self, waiting: &Waiting<Declaration>) -> Option<Reason> {
        self.gaps.excuse_declaration(
            &waiting.item,
            waiting.at,
            self.settings.window,
            &self.settings.unobservable,
        )
    }

    fn conclude(
        &mut self,
        verdict: Verdict,
        reason: Option<Reason>,
        declaration: Option<&Declaration>,
        flow: Option<&Flow>,
    ) {
        if let Some(tuple) = declaration.map(|declaration| declaration.tuple) {
            self.accounts.entry(tuple).and_modify(|account| {
                account.waiting -= 1;
                account.void |= verdict != Verdict::Corroborated;
            });
            self.drop_account_if_unused(tuple);
        }
        let Some(tuple) = flow.map(|flow| flow.tuple).or(declaration.map(|d| d.tuple)) else {
            return;
        };
        self.verdicts.push(Judgement {
            reason,
            declared_connection: declaration
                .filter(|_| verdict == Verdict::Contradicted)
                .map(|d| d.tuple.connection()),
            declared: declaration.iter().map(|declaration| declaration.event).collect(),
            witnessed: flow.iter().map(|flow| flow.event).collect(),
            process: declaration.map(|declaration| declaration.process.clone()),
            ..Judgement::new(verdict, tuple.connection())
        });
    }
}
