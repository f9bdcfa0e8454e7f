//! One side of the gateway's join: what waits, by its port and by its destination.

use std::collections::{BTreeMap, BTreeSet};

use crosswitness_gateway::allowlist::Target;

use super::input::Time;

pub(super) struct Waiter<T> {
    pub(super) port: u32,
    pub(super) target: Option<Target>,
    /// When it came; for a request, when its connection did.
    pub(super) at: Time,
    /// The end of its own window.
    pub(super) ripe_at: Time,
    pub(super) item: T,
}

pub(super) struct Side<T> {
    all: BTreeMap<(u32, u64), Waiter<T>>,
    by_target: BTreeSet<(u32, Option<Target>, u64)>,
    /// Those that have a destination.
    named: BTreeSet<(u32, u64)>,
}

impl<T> Default for Side<T> {
    fn default() -> Self {
        Self { all: BTreeMap::new(), by_target: BTreeSet::new(), named: BTreeSet::new() }
    }
}

impl<T> Side<T> {
    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn insert(&mut self, id: u64, waiter: Waiter<T>) {
        self.by_target.insert((waiter.port, waiter.target.clone(), id));
        self.named.extend(waiter.target.as_ref().map(|_| (waiter.port, id)));
        self.all.insert((waiter.port, id), waiter);
    }

    pub(super) fn get(&self, port: u32, id: u64) -> Option<&Waiter<T>> {
        self.all.get(&(port, id))
    }

    pub(super) fn take(&mut self, port: u32, id: u64) -> Option<Waiter<T>> {
        let waiter = self.all.remove(&(port, id))?;
        self.by_target.remove(&(port, waiter.target.clone(), id));
        self.named.remove(&(port, id));
        Some(waiter)
    }

    /// Those that have just this destination, or that have none, the oldest first.
    pub(super) fn with(
        &self,
        port: u32,
        target: &Option<Target>,
    ) -> impl DoubleEndedIterator<Item = (u64, Time)> + use<'_, T> {
        let range =
            self.by_target.range((port, target.clone(), 0)..=(port, target.clone(), u64::MAX));
        range.map(|(port, _, id)| (*id, self.all[&(*port, *id)].at))
    }

    /// One that names the same destination, and came at nearly the same time. An older one may be
    /// another's, whose own counterpart names none.
    pub(super) fn take_twin<U>(&mut self, of: &Waiter<U>, within: Time) -> Option<Waiter<T>> {
        let mut same = of.target.is_some().then(|| self.with(of.port, &of.target))?;
        let (id, _) = [same.next(), same.next_back()]
            .into_iter()
            .flatten()
            .find(|(_, at)| at.abs_diff(of.at) <= within)?;
        drop(same);
        self.take(of.port, id)
    }

    pub(super) fn oldest_named(&self, port: u32) -> Option<(u64, Time)> {
        self.named.range((port, 0)..=(port, u64::MAX)).next().map(|key| (key.1, self.all[key].at))
    }

    pub(super) fn has_any(&self, port: u32) -> bool {
        self.all.range((port, 0)..=(port, u64::MAX)).next().is_some()
    }
}
