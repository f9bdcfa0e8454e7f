//! What verification found.

use std::{collections::BTreeMap, fmt};

use serde::Serialize;

use crate::event::Class;

/// Faults past this many are counted, not kept.
pub(super) const MAX_FAULTS: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Place {
    /// Counts the inputs from 0.
    pub input: usize,
    pub line: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum FaultKind {
    Changed,
    Removed,
    Inserted,
    Reordered,
    Duplicated,
    Spliced,
    UnknownKey,
    SignatureStripped,
    Unsigned,
    Unreadable,
}

impl fmt::Display for FaultKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Changed => "changed",
            Self::Removed => "removed",
            Self::Inserted => "inserted",
            Self::Reordered => "reordered",
            Self::Duplicated => "duplicated",
            Self::Spliced => "spliced from another stream",
            Self::UnknownKey => "unknown key",
            Self::SignatureStripped => "signature stripped",
            Self::Unsigned => "unsigned",
            Self::Unreadable => "unreadable",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Fault {
    /// For removed lines, the line that follows the hole.
    pub place: Place,
    pub kind: FaultKind,
    /// Safe to print.
    pub detail: String,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct StreamReport {
    /// Safe to print.
    pub stream: String,
    pub first_seq: u64,
    pub last_seq: u64,
    pub checkpoints: u64,
}

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Report {
    /// Lines that are, or should have been, events.
    pub events: u64,
    /// Lines with a valid signature of their own.
    pub signed: u64,
    /// Unsigned lines at the end of a stream, which no checkpoint covers yet.
    pub unproven: u64,
    /// How many events of each class are there only as stubs.
    pub withheld: BTreeMap<Class, u64>,
    pub streams: Vec<StreamReport>,
    /// The VMs that the inputs are extracts of. Safe to print.
    pub extracts: Vec<String>,
    pub faults: Vec<Fault>,
    pub more_faults: u64,
    /// Why the evidence may go on before or after what was read. Safe to print.
    pub open_ends: Vec<String>,
}

impl Report {
    pub fn passes(&self, allow_open: bool) -> bool {
        self.passes_without(&[], allow_open)
    }

    /// Like [`Self::passes`], and accepts stubs in place of events of these classes.
    pub fn passes_without(&self, classes: &[Class], allow_open: bool) -> bool {
        self.signed != 0
            && self.faults.is_empty()
            && (allow_open || self.open_ends.is_empty())
            && self.withheld.keys().all(|class| classes.contains(class))
    }

    pub(super) fn fault(&mut self, place: Place, kind: FaultKind, detail: impl Into<String>) {
        if self.faults.len() < MAX_FAULTS {
            self.faults.push(Fault { place, kind, detail: detail.into() });
        } else {
            self.more_faults += 1;
        }
    }

    pub(super) fn open_end(&mut self, why: String) {
        if self.open_ends.len() < MAX_FAULTS {
            self.open_ends.push(why);
        }
    }
}
