//! Checks one stream's lines against its checkpoints, and its checkpoints against each other.

use super::{
    Findings,
    entry::{Entry, Role},
    report::{FaultKind, Place, Report, StreamReport},
    suspects::{Hole, Stray, own_fault},
};
use crate::{
    checkpoint::{Cause, Checkpoint, FORMAT, MAX_BATCH, Mode, mark},
    envelope::Signature,
    merkle::{Hash, Tree},
    text::printable,
};

/// With more lines than this between checkpoints, some are missing.
const MAX_HELD: usize = 4 * MAX_BATCH;

struct Anchor {
    seq: u64,
    hash: Hash,
    cause: Cause,
    mode: Mode,
    signed: bool,
}

pub(super) struct Stream {
    id: String,
    in_extract: bool,
    /// The lines since the last checkpoint.
    held: Vec<Entry>,
    anchor: Option<Anchor>,
    checkpoints: u64,
    /// The first seq that was seen or accounted for, and the last.
    range: Option<(u64, u64)>,
    /// Retention is on record as having cut all before this.
    kept_from: u64,
    interrupted_at: Option<Place>,
    /// Lines went by with no checkpoint to check them against.
    gave_up: bool,
}

impl Stream {
    pub(super) fn new(id: &str, in_extract: bool) -> Self {
        Self {
            id: id.into(),
            in_extract,
            held: Vec::new(),
            anchor: None,
            checkpoints: 0,
            range: None,
            kept_from: 1,
            interrupted_at: None,
            gave_up: false,
        }
    }

    pub(super) fn id(&self) -> &str {
        &self.id
    }

    pub(super) fn held(&self) -> usize {
        self.held.len()
    }

    pub(super) fn has_checkpoint(&self) -> bool {
        self.anchor.is_some()
    }

    /// Another stream's line follows ours.
    pub(super) fn interrupt(&mut self, place: Place) {
        self.interrupted_at = Some(place);
    }

    /// Streams may follow each other in a file, but one does not stop for another and go on.
    pub(super) fn resume(&mut self, place: Place, report: &mut Report) {
        if let Some(at) = self.interrupted_at.take().filter(|at| at.input == place.input) {
            report.fault(at, FaultKind::Spliced, format!("it interrupts stream {}", self.name()));
        }
    }

    pub(super) fn push(&mut self, mut entry: Entry, findings: &mut Findings) {
        let seq = self.seq_of(&entry).filter(|seq| *seq >= self.next_seq());
        if let (Some(seq), Role::Checkpoint(checkpoint)) = (seq, &entry.role)
            && checkpoint.first <= seq
            && seq - checkpoint.first == checkpoint.marks().len() as u64
            && let Role::Checkpoint(checkpoint) = std::mem::replace(&mut entry.role, Role::Event)
        {
            return self.close_batch(seq, &checkpoint, &entry, findings);
        }
        self.held.push(entry);
        if self.held.len() > MAX_HELD {
            self.give_up_held(findings);
        }
    }

    /// Checks the held lines as far as that can be done without their checkpoint.
    pub(super) fn give_up_held(&mut self, findings: &mut Findings) {
        let held = std::mem::take(&mut self.held);
        if let Some(first) = held.first().filter(|_| !std::mem::replace(&mut self.gave_up, true)) {
            findings.report.fault(
                first.place,
                FaultKind::Removed,
                "no checkpoint covers the lines from here on",
            );
        }
        self.walk(held, None, findings);
    }

    pub(super) fn finish(mut self, others_anchored: bool, findings: &mut Findings) {
        let held = std::mem::take(&mut self.held);
        let from_start = held.first().and_then(Entry::seq) == Some(1);
        if self.anchor.is_none() && others_anchored && !from_start {
            for entry in &held {
                let detail =
                    format!("it claims stream {}, which has no checkpoint here", self.name());
                findings.report.fault(entry.place, FaultKind::Spliced, detail);
            }
            return;
        }
        let tail = held.len();
        self.walk(held, None, findings);
        let (first_seq, last_seq) = self.range.unwrap_or_default();
        let (name, report) = (self.name(), &mut findings.report);
        if !self.in_extract && first_seq > self.kept_from {
            report.open_end(format!(
                "stream {name} starts at seq {first_seq}, and no retention cut is recorded"
            ));
        }
        let closed =
            self.anchor.as_ref().is_some_and(|last| self.in_extract || last.cause == Cause::Final);
        if tail != 0 || !closed {
            report.open_end(format!("stream {name} has no final checkpoint after seq {last_seq}"));
        }
        report.streams.push(StreamReport {
            stream: name,
            first_seq,
            last_seq,
            checkpoints: self.checkpoints,
        });
    }

    fn name(&self) -> String {
        printable(&self.id, 64)
    }

    fn next_seq(&self) -> u64 {
        self.range.map_or(0, |(_, last)| last + 1)
    }

    fn cover(&mut self, first: u64, last: u64) {
        self.range = Some((self.range.map_or(first, |(first, _)| first), last));
    }

    /// The line's seq, if it is of this stream and nothing shows that it was altered.
    fn seq_of(&self, entry: &Entry) -> Option<u64> {
        let (stream, seq) = entry.claim.as_ref()?;
        (*stream == self.id && entry.signature != Signature::Invalid).then_some(*seq)
    }

    fn close_batch(
        &mut self,
        seq: u64,
        checkpoint: &Checkpoint,
        line: &Entry,
        findings: &mut Findings,
    ) {
        let report = &mut findings.report;
        if checkpoint.format != FORMAT {
            let detail = format!("format {} needs a newer verifier", checkpoint.format);
            report.fault(line.place, FaultKind::Unreadable, detail);
        }
        let was_signed = self.anchor.as_ref().is_some_and(|last| last.signed)
            || self.held.iter().any(|entry| entry.signature == Signature::Valid);
        match own_fault(line) {
            Some((FaultKind::Unsigned, _)) if was_signed => {
                report.fault(
                    line.place,
                    FaultKind::SignatureStripped,
                    "a checkpoint is always signed",
                );
            }
            Some((kind, detail)) => report.fault(line.place, kind, detail),
            None => {}
        }
        if let Some(last) = &self.anchor
            && last.seq + 1 == checkpoint.first
            && last.signed
            && checkpoint.previous != Some(hex::encode(last.hash))
        {
            report.fault(
                line.place,
                FaultKind::Spliced,
                "it follows another checkpoint than the one before it",
            );
        }

        if self.anchor.as_ref().is_some_and(|last| checkpoint.first <= last.seq) {
            let detail = "it gives a second history of seqs that an earlier checkpoint covers";
            report.fault(line.place, FaultKind::Spliced, detail);
        }
        let mut held = std::mem::take(&mut self.held);
        // Lines from before this batch are held too if their own checkpoint is missing.
        if checkpoint.first > self.next_seq() && !self.in_extract {
            let before =
                |entry: &Entry| self.seq_of(entry).is_some_and(|seq| seq < checkpoint.first);
            let inside = |entry: &Entry| {
                self.seq_of(entry).is_some_and(|s| (checkpoint.first..seq).contains(&s))
            };
            let end = held.iter().position(inside).unwrap_or(held.len());
            let end = held[..end].iter().rposition(before).map_or(0, |last| last + 1);
            let until = held.get(end).map_or(line.place, |entry| entry.place);
            let earlier = held.drain(..end).collect();
            self.walk(earlier, Some((checkpoint.first, until)), findings);
        }
        self.fill_batch(held, checkpoint, line, findings);
        self.cover(checkpoint.first, seq);
        self.checkpoints += 1;
        let signed = line.signature == Signature::Valid;
        self.anchor = Some(Anchor {
            seq,
            hash: line.hash,
            cause: checkpoint.cause,
            mode: checkpoint.mode,
            signed,
        });
    }

    fn fill_batch(
        &mut self,
        held: Vec<Entry>,
        checkpoint: &Checkpoint,
        line: &Entry,
        findings: &mut Findings,
    ) {
        let marks = checkpoint.marks();
        let all_signed = checkpoint.mode == Mode::Event && line.signature != Signature::Absent;
        let mut slots: Vec<Option<Entry>> = marks.iter().map(|_| None).collect();
        let mut latest = 0;
        for entry in held {
            let index = self
                .seq_of(&entry)
                .and_then(|seq| seq.checked_sub(checkpoint.first))
                .map(|i| i as usize);
            let fits = |index: &usize| match entry.role {
                Role::Omitted(count) => {
                    count.is_power_of_two()
                        && (*index as u64).is_multiple_of(count)
                        && count <= marks.len().saturating_sub(*index) as u64
                }
                _ => marks.get(*index) == Some(&mark(&entry.hash)),
            };
            match index.filter(fits) {
                Some(index) if slots[index].is_some() => {
                    let detail = format!("seq {} is here twice", checkpoint.first + index as u64);
                    findings.report.fault(entry.place, FaultKind::Duplicated, detail);
                }
                Some(index) => {
                    if index < latest {
                        let [this, that] =
                            [index, latest].map(|index| checkpoint.first + index as u64);
                        findings.report.fault(
                            entry.place,
                            FaultKind::Reordered,
                            format!("seq {this} comes after seq {that}"),
                        );
                    }
                    if let (Role::Retention(seq), Signature::Valid) = (&entry.role, &line.signature)
                    {
                        self.kept_from = self.kept_from.max(*seq);
                    }
                    // The checkpoint proves the bytes, but a key that is missing should be known.
                    if let Signature::UnknownKey(..) = entry.signature
                        && let Some((kind, detail)) = own_fault(&entry)
                    {
                        findings.report.fault(entry.place, kind, detail);
                    }
                    latest = index;
                    slots[index] = Some(entry);
                }
                None => {
                    let batch = checkpoint.first..=checkpoint.first + marks.len() as u64;
                    let elsewhere = self.seq_of(&entry).is_some_and(|seq| !batch.contains(&seq));
                    let stray =
                        Stray { entry, should_be_signed: all_signed, elsewhere, covered: true };
                    findings.suspects.stray(stray, &mut findings.report);
                }
            }
        }

        let (mut tree, mut whole, mut index) = (Tree::default(), true, 0);
        let mut after = None;
        while index < slots.len() {
            if let Some(entry) = &slots[index] {
                let span = entry.span() as usize;
                for covered in slots[index + 1..index + span].iter().flatten() {
                    findings.report.fault(
                        covered.place,
                        FaultKind::Inserted,
                        "an omission stands for this seq",
                    );
                }
                tree.push(entry.span(), entry.hash);
                (after, index) = (Some(entry.place), index + span);
                continue;
            }
            let count = slots[index..].iter().take_while(|slot| slot.is_none()).count();
            let before = slots
                .get(index + count)
                .and_then(Option::as_ref)
                .map_or(line.place, |entry| entry.place);
            let first = checkpoint.first + index as u64;
            let marks = marks[index..index + count].to_vec();
            let hole =
                Hole { stream: self.id.clone(), first, count: count as u64, marks, after, before };
            findings.suspects.hole(hole, &mut findings.report);
            (whole, index) = (false, index + count);
        }
        if whole && hex::encode(tree.root()) != checkpoint.root {
            let detail = format!(
                "a line from seq {} up to this checkpoint does not match its root",
                checkpoint.first
            );
            findings.report.fault(line.place, FaultKind::Changed, detail);
        }
    }

    /// Follows lines that have no checkpoint. `until` is the seq that comes next, and its place.
    fn walk(&mut self, entries: Vec<Entry>, until: Option<(u64, Place)>, findings: &mut Findings) {
        let all_signed =
            self.anchor.as_ref().is_some_and(|last| last.mode == Mode::Event && last.signed);
        let unanchored = self.anchor.is_none() && until.is_none();
        let mut after = None;
        for entry in entries {
            let in_order =
                |seq: &u64| *seq >= self.next_seq() && until.is_none_or(|(end, _)| *seq < end);
            let Some(seq) = self.seq_of(&entry).filter(in_order) else {
                let elsewhere = self.seq_of(&entry).is_some();
                let stray =
                    Stray { entry, should_be_signed: all_signed, elsewhere, covered: false };
                findings.suspects.stray(stray, &mut findings.report);
                continue;
            };
            self.skip(seq, after, entry.place, findings);
            self.cover(seq, seq);
            after = Some(entry.place);
            match own_fault(&entry) {
                _ if matches!(entry.role, Role::Withheld(_)) => findings.report.unproven += 1,
                Some((FaultKind::Unsigned, detail)) if all_signed => {
                    findings.report.fault(entry.place, FaultKind::SignatureStripped, detail);
                }
                Some((FaultKind::Unsigned, _)) if !unanchored => findings.report.unproven += 1,
                Some((kind, detail)) => findings.report.fault(entry.place, kind, detail),
                None => {}
            }
        }
        if let Some((seq, place)) = until {
            // The line before a batch is a checkpoint. If it seems to be here, it is not genuine.
            if let Some(at) = after.filter(|_| self.next_seq() == seq) {
                findings.report.fault(at, FaultKind::Changed, "this should be a checkpoint");
            }
            self.skip(seq, after, place, findings);
        }
    }

    fn skip(&mut self, seq: u64, after: Option<Place>, before: Place, findings: &mut Findings) {
        let first = self.next_seq();
        if self.range.is_some() && seq > first && !self.in_extract {
            let hole = Hole {
                stream: self.id.clone(),
                first,
                count: seq - first,
                marks: Vec::new(),
                after,
                before,
            };
            findings.suspects.hole(hole, &mut findings.report);
        }
    }
}
