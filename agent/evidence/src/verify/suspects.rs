//! Lines that are out of place and numbers that are missing. Taken together they tell what was
//! done: a stray that fits a hole was moved, and one that sits in a hole was changed.

use std::collections::BTreeMap;

use super::{
    entry::{Entry, Role},
    report::{FaultKind, MAX_FAULTS, Place, Report},
};
use crate::{
    checkpoint::{Mark, mark},
    envelope::Signature,
    text::printable,
};

pub(super) struct Hole {
    pub(super) stream: String,
    pub(super) first: u64,
    pub(super) count: u64,
    /// Empty if the checkpoint is missing too.
    pub(super) marks: Vec<Mark>,
    /// The lines on either side. `after` is unknown at the start of a batch.
    pub(super) after: Option<Place>,
    pub(super) before: Place,
}

pub(super) struct Stray {
    pub(super) entry: Entry,
    pub(super) should_be_signed: bool,
    /// Its seq belongs to another batch.
    pub(super) elsewhere: bool,
    /// A checkpoint says what belongs where it stands.
    pub(super) covered: bool,
}

#[derive(Default)]
pub(super) struct Suspects {
    strays: Vec<Stray>,
    holes: Vec<Hole>,
}

/// What is wrong with a line, seen alone.
pub(super) fn own_fault(entry: &Entry) -> Option<(FaultKind, String)> {
    Some(match (&entry.role, &entry.signature) {
        (Role::Unreadable(why), _) => (FaultKind::Unreadable, why.clone()),
        (_, Signature::Valid) => return None,
        (_, Signature::Absent) => (FaultKind::Unsigned, "the event has no signature".into()),
        (_, Signature::Invalid) => (FaultKind::Changed, "the signature does not match".into()),
        (_, Signature::UnknownKey(algorithm, kid)) => {
            let detail =
                format!("no {} key with id {}", printable(algorithm, 24), printable(kid, 64));
            (FaultKind::UnknownKey, detail)
        }
    })
}

impl Suspects {
    pub(super) fn stray(&mut self, stray: Stray, report: &mut Report) {
        self.make_room(report);
        self.strays.push(stray);
    }

    pub(super) fn hole(&mut self, hole: Hole, report: &mut Report) {
        self.make_room(report);
        self.holes.push(hole);
    }

    fn make_room(&mut self, report: &mut Report) {
        if self.strays.len() + self.holes.len() >= MAX_FAULTS {
            std::mem::take(self).explain(report);
        }
    }

    pub(super) fn explain(mut self, report: &mut Report) {
        self.holes.sort_by_key(|hole| hole.before);
        // How many of each hole's numbers have turned up, moved or changed.
        let mut found = vec![0; self.holes.len()];
        let starts: BTreeMap<(&str, u64), usize> = self
            .holes
            .iter()
            .enumerate()
            .map(|(index, hole)| ((&*hole.stream, hole.first), index))
            .collect();
        let mut unexplained = Vec::new();
        for stray in &self.strays {
            let home = stray.entry.claim.as_ref().and_then(|(stream, seq)| {
                let (_, &index) = starts.range(..=(&**stream, *seq)).next_back()?;
                let hole = &self.holes[index];
                let offset = seq.checked_sub(hole.first).filter(|offset| *offset < hole.count)?;
                let genuine = match hole.marks.get(offset as usize) {
                    Some(expected) => *expected == mark(&stray.entry.hash),
                    None => stray.entry.signature != Signature::Invalid,
                };
                (genuine && hole.stream == *stream && found[index] < hole.count)
                    .then_some((index, seq))
            });
            let Some((index, seq)) = home else {
                unexplained.push(stray);
                continue;
            };
            found[index] += 1;
            let detail = format!("seq {seq} belongs before line {}", self.holes[index].before.line);
            report.fault(stray.entry.place, FaultKind::Reordered, detail);
        }

        let mut fill = |place: Place| {
            let index = self.holes.partition_point(|hole| hole.before < place);
            let sits_in = |hole: &Hole| match hole.after {
                Some(after) => after < place,
                None => {
                    place.input == hole.before.input && hole.before.line - place.line <= hole.count
                }
            };
            let filled = self
                .holes
                .get(index)
                .is_some_and(|hole| sits_in(hole) && found[index] < hole.count);
            filled.then(|| found[index] += 1).is_some()
        };
        for Stray { entry, should_be_signed, elsewhere, covered } in unexplained {
            let in_hole = fill(entry.place);
            let genuine = entry.signature == Signature::Valid || (*elsewhere && !in_hole);
            let (kind, detail) = match (in_hole, own_fault(entry), entry.seq()) {
                (_, _, Some(seq)) if *elsewhere && genuine => {
                    (FaultKind::Duplicated, format!("seq {seq} also stands in its own place"))
                }
                (true, Some((FaultKind::Unsigned, detail)), _)
                    if *should_be_signed && !matches!(entry.role, Role::Withheld(_)) =>
                {
                    (FaultKind::SignatureStripped, detail)
                }
                (true, Some(fault @ (FaultKind::UnknownKey | FaultKind::Changed, _)), _) => fault,
                (true, ..) => {
                    (FaultKind::Changed, "it is not the line that the checkpoint covers".into())
                }
                (false, Some(fault @ (FaultKind::Unreadable | FaultKind::Changed, _)), _)
                    if !*covered =>
                {
                    fault
                }
                (false, ..) => (FaultKind::Inserted, "no checkpoint has a place for it".into()),
            };
            report.fault(entry.place, kind, detail);
        }
        for (hole, found) in
            self.holes.iter().zip(found).filter(|(hole, found)| *found < hole.count)
        {
            let detail = match (hole.count, hole.count - found) {
                (1, _) => format!("seq {} is missing before this line", hole.first),
                (count, missing) => {
                    let last = hole.first + count - 1;
                    format!(
                        "{missing} of seq {} to {last} are missing before this line",
                        hole.first
                    )
                }
            };
            report.fault(hole.before, FaultKind::Removed, detail);
        }
    }
}
