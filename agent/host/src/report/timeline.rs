//! When things happened to one VM, in slots that widen as its life gets longer.

use std::collections::BTreeMap;

use crosswitness_evidence::verdict::Verdict;
use jiff::Timestamp;

const MAX_SLOTS: i64 = 160;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lane {
    Verdict(Verdict),
    Vmm,
    Silence,
    Degraded,
    Loss,
}

impl Lane {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Verdict(verdict) => verdict.name(),
            Self::Vmm => "vmm",
            Self::Silence => "silent",
            Self::Degraded => "degraded",
            Self::Loss => "loss",
        }
    }
}

#[derive(Default)]
pub(super) struct Timeline {
    /// The first and the last event, in milliseconds since 1970.
    pub(super) span: Option<(i64, i64)>,
    /// A slot is 2 to this power milliseconds long.
    shift: u32,
    slots: BTreeMap<(Lane, i64), u64>,
}

impl Timeline {
    pub(super) fn add(&mut self, time: Option<Timestamp>, lane: Option<Lane>) {
        let Some(at) = time.map(Timestamp::as_millisecond) else { return };
        let (first, last) = *self
            .span
            .insert(self.span.map_or((at, at), |(first, last)| (first.min(at), last.max(at))));
        while (last - first) >> self.shift >= MAX_SLOTS {
            self.shift += 1;
            for ((lane, slot), count) in std::mem::take(&mut self.slots) {
                *self.slots.entry((lane, slot >> 1)).or_default() += count;
            }
        }
        if let Some(lane) = lane {
            *self.slots.entry((lane, at >> self.shift)).or_default() += 1;
        }
    }

    pub(super) fn slot_millis(&self) -> i64 {
        1 << self.shift
    }

    /// For each lane that has any: the start and the count of each slot that is not empty.
    pub(super) fn lanes(&self) -> BTreeMap<Lane, Vec<(i64, u64)>> {
        let mut lanes = BTreeMap::<_, Vec<_>>::new();
        for ((lane, slot), count) in &self.slots {
            lanes.entry(*lane).or_default().push((slot << self.shift, *count));
        }
        lanes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_life_keeps_every_count_in_few_slots() {
        let mut timeline = Timeline::default();
        for second in (0..100_000).rev() {
            timeline.add(Timestamp::from_second(second).ok(), Some(Lane::Loss));
        }
        let slots = &timeline.lanes()[&Lane::Loss];
        assert_eq!((slots.len(), slots.iter().map(|(_, count)| count).sum::<u64>()), (96, 100_000));
        assert_eq!(slots[..2], [(0, 1049), (1 << 20, 1049)]);
    }
}
