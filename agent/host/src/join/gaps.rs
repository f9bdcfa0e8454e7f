//! Decides whether a side's absence is the guest's to answer for.

use std::{net::IpAddr, time::Duration};

use crosswitness_common::proto::Proto;
use crosswitness_evidence::verdict::{Context, Reason};

use super::input::{Declaration, Flow, Gap, Time};

/// How long after packets were missed a flow that starts in the middle may be one of theirs.
const MISSED_TCP: Duration = Duration::from_secs(2 * 3600);
const MISSED_OTHER: Duration = Duration::from_secs(180);
const CONTEXTS: [Context; 3] =
    [Context::GuestDisconnected, Context::GuestSilent, Context::GuestReportedDrops];

/// An item is judged soon after it arrives, so the end of the latest gap of each kind is enough.
#[derive(Default)]
pub(super) struct Gaps {
    pub(super) until: [Option<Time>; 6],
    pub(super) contexts: [Option<Time>; 3],
}

fn end(now: Time, lasts: bool) -> Option<Time> {
    Some(if lasts { Time::MAX } else { now })
}

impl Gaps {
    pub(super) fn set(&mut self, now: Time, gap: Gap, lasts: bool) {
        self.until[gap as usize] = end(now, lasts);
    }

    pub(super) fn set_context(&mut self, now: Time, context: Context, lasts: bool) {
        self.contexts[context as usize] = end(now, lasts);
    }

    /// Whether the gap was open later than `tail` before `at`.
    pub(super) fn reaches(&self, gap: Gap, at: Time, tail: Duration) -> bool {
        self.until[gap as usize].is_some_and(|until| until.saturating_add(tail) > at)
    }

    pub(super) fn any_since(&self, at: Time) -> bool {
        self.until.iter().flatten().any(|until| *until > at)
    }

    pub(super) fn contexts_since(&self, at: Time) -> Vec<Context> {
        CONTEXTS
            .into_iter()
            .filter(|c| self.contexts[*c as usize].is_some_and(|until| until > at))
            .collect()
    }

    /// Why a declaration may have no flow.
    pub(super) fn excuse_declaration(
        &self,
        declaration: &Declaration,
        at: Time,
        window: Duration,
        unobservable: &[IpAddr],
    ) -> Option<Reason> {
        let local =
            |to: IpAddr| to.is_loopback() || to.is_unspecified() || unobservable.contains(&to);
        let held_back = if declaration.buffered { Duration::MAX } else { window };
        if declaration.tuple.remote.is_some_and(local)
            || self.reaches(Gap::Unobservable, at, window)
        {
            Some(Reason::NotObservable)
        } else if self.reaches(Gap::Overflow, at, window) {
            Some(Reason::GuestOverflow)
        } else if self.reaches(Gap::Predates, at, held_back) {
            Some(Reason::PredatesAttach)
        } else if self.reaches(Gap::Blind, at, Duration::ZERO)
            || self.reaches(Gap::Missed, at, held_back)
        {
            Some(Reason::WitnessGap)
        } else {
            // Its flow may have been judged without it while we were not listening.
            let late = declaration.buffered && self.reaches(Gap::Channel, at, window);
            late.then_some(Reason::ChannelGap)
        }
    }

    /// Why a connection that we accepted ourselves may have no declaration.
    pub(super) fn excuse_request(&self, at: Time, window: Duration) -> Option<Reason> {
        let overflow = self.reaches(Gap::Overflow, at, window).then_some(Reason::GuestOverflow);
        overflow.or(self
            .reaches(Gap::Channel, at, Duration::from_nanos(1))
            .then_some(Reason::ChannelGap))
    }

    /// Why a flow may have no declaration.
    pub(super) fn excuse_flow(&self, flow: &Flow, at: Time, window: Duration) -> Option<Reason> {
        // Without a SYN it may be the rest of a connection, or a reply, whose start we missed.
        let (predates, missed) = match flow.is_stream() {
            true => (Duration::MAX, MISSED_TCP),
            false => (window, MISSED_OTHER),
        };
        let may_be_older = !flow.is_syn() && matches!(flow.tuple.proto, Proto::Ip(_));
        if self.reaches(Gap::Overflow, at, window) {
            Some(Reason::GuestOverflow)
        } else if may_be_older && self.reaches(Gap::Predates, at, predates) {
            Some(Reason::PredatesAttach)
        } else if may_be_older && self.reaches(Gap::Missed, at, missed) {
            Some(Reason::WitnessGap)
        } else {
            // The very moment of its end too: that is when what we missed is read.
            self.reaches(Gap::Channel, at, Duration::from_nanos(1)).then_some(Reason::ChannelGap)
        }
    }
}
