//! Notices repeated lines, which a sink may deliver, and missing ones. It proves nothing.

use std::{
    collections::{HashMap, HashSet},
    hash::{BuildHasher, RandomState},
};

use crosswitness_evidence::envelope::{Line, Position};

/// A repeat is noticed among at least this many lines before it.
const MEMORY: usize = 400_000;
const MAX_STREAMS: usize = 65_536;

#[derive(Default)]
pub(super) struct Seen {
    hasher: RandomState,
    /// The newer lines, and the older.
    lines: [HashSet<u64>; 2],
    /// Each stream's lowest seq, its highest, and its count of lines.
    streams: HashMap<u64, (u64, u64, u64)>,
    has_extract: bool,
}

impl Seen {
    pub(super) fn is_new(&mut self, line: &Line, position: &Position) -> bool {
        let (Some(stream), Some(seq)) = (position.stream.as_deref(), position.seq) else {
            return true;
        };
        if self.lines[0].len() == MEMORY {
            self.lines = [HashSet::new(), std::mem::take(&mut self.lines[0])];
        }
        let hash = self.hasher.hash_one(line.bytes);
        if self.lines[1].contains(&hash) || !self.lines[0].insert(hash) {
            return false;
        }
        if self.streams.len() < MAX_STREAMS {
            let (lowest, highest, count) =
                self.streams.entry(self.hasher.hash_one(stream)).or_insert((seq, seq, 0));
            (*lowest, *highest, *count) = (seq.min(*lowest), seq.max(*highest), *count + 1);
        }
        true
    }

    /// An extract leaves out other VMs' lines on purpose.
    pub(super) fn note_extract(&mut self) {
        self.has_extract = true;
    }

    pub(super) fn missing(&self) -> u64 {
        let streams = self.streams.values().filter(|_| !self.has_extract);
        streams
            .map(|(lowest, highest, count)| (highest - lowest).saturating_sub(count - 1))
            .fold(0, u64::saturating_add)
    }
}
