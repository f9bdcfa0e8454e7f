//! Notices repeated lines, which a sink may deliver, and missing ones. It proves nothing.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
};

use crosswitness_evidence::withheld::Withheld;

use super::{fact::Fact, recent::Recent};

/// A repeat is noticed among at least this many lines before it.
const MEMORY: usize = 400_000;
const MAX_STREAMS: usize = 65_536;

#[derive(Default)]
pub(crate) struct Seen {
    hasher: RandomState,
    lines: Recent<u64, (), MEMORY>,
    /// Each stream's lowest seq, its highest, and its count of lines.
    streams: HashMap<u64, (u64, u64, u64)>,
    pub(crate) has_extract: bool,
}

/// The hashes of a line and of its stream, and its seq.
pub(crate) struct Key(u64, u64, u64);

impl Seen {
    /// `None` for an event of no stream, which cannot be told from a repeat.
    pub(crate) fn key(&self, fact: &Fact) -> Option<Key> {
        let (stream, seq) = (fact.position.stream.as_deref()?, fact.position.seq?);
        Some(Key(self.hasher.hash_one(fact.line.bytes), self.hasher.hash_one(stream), seq))
    }

    pub(crate) fn key_of_stub(&self, Withheld { stream, seq, .. }: &Withheld) -> Key {
        Key(self.hasher.hash_one((stream, seq)), self.hasher.hash_one(stream.as_str()), *seq)
    }

    pub(crate) fn is_new(&mut self, Key(line, stream, seq): Key) -> bool {
        if self.lines.get(&line).is_some() {
            return false;
        }
        self.lines.insert(line, ());
        if self.streams.len() < MAX_STREAMS {
            let (lowest, highest, count) = self.streams.entry(stream).or_insert((seq, seq, 0));
            (*lowest, *highest, *count) = (seq.min(*lowest), seq.max(*highest), *count + 1);
        }
        true
    }

    /// An extract leaves out other VMs' lines on purpose.
    pub(crate) fn note_extract(&mut self) {
        self.has_extract = true;
    }

    pub(crate) fn missing(&self) -> u64 {
        let streams = self.streams.values().filter(|_| !self.has_extract);
        streams
            .map(|(lowest, highest, count)| (highest - lowest).saturating_sub(count - 1))
            .fold(0, u64::saturating_add)
    }
}
