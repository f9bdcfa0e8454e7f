//! The flows, or the declarations, that wait for their other side.

use std::{collections::BTreeSet, time::Duration};

use crosswitness_common::proto::Proto;
use foldhash::HashMap;

use super::input::{Time, Tuple};

pub(super) struct Waiting<T> {
    pub(super) at: Time,
    pub(super) tuple: Tuple,
    /// Its own window is over. It waits only for one that began inside it.
    pub(super) ripe: bool,
    listed: bool,
    pub(super) item: T,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum By {
    Tuple(Tuple),
    /// Holds a tuple without its source port.
    Destination(Tuple),
    SourcePort(Proto, u32),
}

pub(super) struct Pending<T> {
    items: HashMap<u64, Waiting<T>>,
    index: BTreeSet<(By, Time, u64)>,
}

impl<T> Default for Pending<T> {
    fn default() -> Self {
        Self { items: HashMap::default(), index: BTreeSet::new() }
    }
}

fn keys(tuple: Tuple) -> [By; 3] {
    [
        By::Tuple(tuple),
        By::Destination(tuple.portless()),
        By::SourcePort(tuple.proto, tuple.guest_port),
    ]
}

impl<T> Pending<T> {
    pub(super) fn len(&self) -> usize {
        self.items.len()
    }

    /// Most are taken again at once, so [`Self::oldest`] finds it only after [`Self::list`].
    pub(super) fn insert(&mut self, id: u64, at: Time, tuple: Tuple, item: T) {
        self.items.insert(id, Waiting { at, tuple, ripe: false, listed: false, item });
    }

    pub(super) fn list(&mut self, id: u64) {
        let Some(waiting) = self.items.get_mut(&id) else { return };
        waiting.listed = true;
        self.index.extend(keys(waiting.tuple).map(|key| (key, waiting.at, id)));
    }

    pub(super) fn get(&self, id: u64) -> Option<&Waiting<T>> {
        self.items.get(&id)
    }

    pub(super) fn ripen(&mut self, id: u64) {
        self.items.entry(id).and_modify(|waiting| waiting.ripe = true);
    }

    /// The id must be one that waits.
    pub(super) fn take(&mut self, id: u64) -> Waiting<T> {
        let waiting = self.items.remove(&id).expect("only waiting items are taken");
        for key in keys(waiting.tuple).into_iter().filter(|_| waiting.listed) {
            self.index.remove(&(key, waiting.at, id));
        }
        waiting
    }

    /// The oldest that arrived within `window` of `at`.
    pub(super) fn oldest(&self, by: By, at: Time, window: Duration) -> Option<u64> {
        let range = (by, at.saturating_sub(window), 0)..=(by, at + window, u64::MAX);
        self.index.range(range).next().map(|(_, _, id)| *id)
    }
}
