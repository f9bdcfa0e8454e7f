//! Ties an application's event to the witnessed connection to the destination that it names.

use std::{collections::VecDeque, net::IpAddr, time::Duration};

use crosswitness_evidence::{data::Data, seal::EventId};
use crosswitness_gateway::allowlist::Target;

use crate::join::input::Time;

/// Openings and closings.
const REMEMBERED: usize = 2048;
const MAX_HELD: usize = 256;
/// A call is told of once it is over, and its connection may have closed by then.
const AFTER_CLOSING: Duration = Duration::from_secs(60);

pub(super) struct Sight {
    pub(super) opening: EventId,
    pub(super) address: Option<IpAddr>,
    pub(super) port: u32,
    pub(super) name: Option<String>,
    pub(super) closed: Option<Time>,
}

impl Sight {
    fn is_of(&self, target: &Target, address: Option<IpAddr>) -> bool {
        let is_named = || {
            self.name
                .as_ref()
                .is_some_and(|name| name.trim_end_matches('.').eq_ignore_ascii_case(target.host()))
        };
        self.port == u32::from(target.port())
            && (address.is_some() && address == self.address || is_named())
    }
}

#[derive(Default)]
pub(super) struct Ties {
    sights: VecDeque<Sight>,
    /// Events whose connection may still come, and until when.
    held: VecDeque<(Time, Target, Data)>,
    ready: Vec<Data>,
}

impl Ties {
    pub(super) fn see(&mut self, sight: Sight) {
        let mut index = 0;
        while let Some((_, target, _)) = self.held.get(index) {
            match sight.is_of(target, target.address()).then(|| self.held.remove(index)).flatten() {
                Some((.., data)) => self.ready.push(data.with("witnessed", [sight.opening])),
                None => index += 1,
            }
        }
        if self.sights.len() == REMEMBERED {
            self.sights.pop_front();
        }
        self.sights.push_back(sight);
    }

    /// The latest that is open, or has lately closed.
    fn find(&self, now: Time, target: &Target) -> Option<EventId> {
        let (address, mut long_closed) = (target.address(), foldhash::HashSet::default());
        let is_live = |sight: &&Sight| match sight.closed {
            Some(at) if at + AFTER_CLOSING < now => (long_closed.insert(sight.opening), false).1,
            _ => !long_closed.contains(&sight.opening),
        };
        self.sights
            .iter()
            .rev()
            .filter(|sight| sight.is_of(target, address))
            .find(is_live)
            .map(|sight| sight.opening)
    }

    pub(super) fn declare(
        &mut self,
        now: Time,
        window: Duration,
        target: Option<Target>,
        data: Data,
    ) {
        let Some(target) = target else { return self.ready.push(data) };
        let data = data.with("target", &target);
        match self.find(now, &target) {
            None if self.held.len() < MAX_HELD => self.held.push_back((now + window, target, data)),
            found => self.ready.push(data.with("witnessed", found.as_slice())),
        }
    }

    pub(super) fn next_due(&self) -> Option<Time> {
        self.held.front().map(|(until, ..)| *until)
    }

    /// The data of the events that are to be written now.
    pub(super) fn expire(&mut self, now: Time) -> Vec<Data> {
        while let Some((.., data)) = self.held.pop_front_if(|(until, ..)| *until <= now) {
            self.ready.push(data.with("witnessed", [""; 0]));
        }
        std::mem::take(&mut self.ready)
    }
}
