//! Compares declared byte counts with witnessed ones.
//!
//! The guest and the host need not cut a tuple's traffic into flows at the same moments, and a
//! closing names only a tuple. So sums are compared, when every declaration on it is closed.

use std::{collections::BTreeSet, sync::Arc};

use crosswitness_evidence::{
    seal::EventId,
    verdict::{ByteCheck, ByteChecks, Process},
};

use super::input::{Bounds, DeclaredClose, Time, Volume};

/// Leeway, for the few packets that only one side sees: a sixteenth, and this much.
const SLACK_BYTES: u64 = 1024;

/// All that was declared under one tuple, and all that was witnessed of it.
pub(super) struct Account {
    pub(super) since: Time,
    pub(super) connections: BTreeSet<u64>,
    /// Declarations that have no verdict yet.
    pub(super) waiting: u64,
    /// Declarations that have not been closed.
    pub(super) open: u64,
    pub(super) last_close: Option<(Time, EventId)>,
    pub(super) last_declaration: (EventId, Arc<Process>),
    pub(super) witnessed: Volume,
    /// The sums cannot be compared, or have been and did not fit.
    pub(super) void: bool,
    pub(super) check_is_due: bool,
    /// The witnessed sums when they first did not fit. The guest gets a window to declare more.
    pub(super) misfit: Option<Volume>,
    sent: Option<u64>,
    received: Option<u64>,
}

impl Account {
    pub(super) fn new(since: Time, declaration: (EventId, Arc<Process>)) -> Self {
        Self {
            since,
            connections: BTreeSet::new(),
            waiting: 0,
            open: 0,
            last_close: None,
            last_declaration: declaration,
            witnessed: Volume::default(),
            void: false,
            check_is_due: false,
            misfit: None,
            sent: Some(0),
            received: Some(0),
        }
    }

    pub(super) fn close(&mut self, now: Time, close: &DeclaredClose) {
        // A closing too many says nothing about which bytes it counts.
        if self.open == 0 {
            return;
        }
        let add = |sum: Option<u64>, more: Option<u64>| Some(sum?.saturating_add(more?));
        (self.sent, self.received) =
            (add(self.sent, close.sent), add(self.received, close.received));
        self.open -= 1;
        self.last_close = Some((now, close.event));
        self.misfit = None;
    }

    pub(super) fn can_check(&self) -> bool {
        self.open == 0 && !self.void
    }

    /// The sums that do not fit, if any.
    pub(super) fn check(&self) -> Option<ByteChecks> {
        let earlier = self.misfit.unwrap_or(self.witnessed);
        let check = |declared: Option<u64>, earlier: Bounds, now: Bounds| {
            let check =
                ByteCheck { at_least: earlier.least, at_most: now.most, declared: declared? };
            let slack = |bytes: u64| bytes / 16 + SLACK_BYTES;
            let too_few = check.declared < check.at_least.saturating_sub(slack(check.at_least));
            let too_many = check.declared > check.at_most.saturating_add(slack(check.at_most));
            (too_few || too_many).then_some(check)
        };
        let tx = check(self.sent, earlier.sent, self.witnessed.sent);
        let rx = check(self.received, earlier.received, self.witnessed.received);
        tx.or(rx).map(|_| ByteChecks { rx, tx })
    }
}
