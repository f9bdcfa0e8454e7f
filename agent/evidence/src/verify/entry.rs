//! All that can be learned from one line alone. This is the costly part, and it runs in parallel.

use serde::Deserialize;

use super::report::Place;
use crate::{
    checkpoint::Checkpoint,
    envelope::{Line, Signature},
    event::{Class, Kind},
    extract::Stub,
    keys::VerifyKeys,
    merkle::{self, Hash},
    text::printable,
    withheld::Withheld,
};

pub(super) struct Entry {
    pub(super) place: Place,
    /// The stream and the seq that the line claims.
    pub(super) claim: Option<(String, u64)>,
    /// A checkpoint's line hash, an omission's subtree root, or else the leaf.
    pub(super) hash: Hash,
    pub(super) signature: Signature,
    pub(super) role: Role,
    /// Only inside an extract.
    pub(super) run: Option<RunPosition>,
}

pub(super) enum Role {
    Event,
    Checkpoint(Box<Checkpoint>),
    /// Records that retention cut everything before this seq.
    Retention(u64),
    Omitted(u64),
    /// A stub in place of an event above a sink's cap.
    Withheld(Class),
    ExtractHeader(String),
    Unreadable(String),
}

pub(super) struct RunPosition {
    pub(super) vm: String,
    pub(super) run: String,
    pub(super) run_seq: u64,
    pub(super) is_summary: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Retention {
    first_kept: u64,
}

/// The upper limits keep arithmetic on hostile numbers in range, and memory bounded.
pub(crate) fn is_sane(stream: &str, seq: u64) -> bool {
    (1..=i64::MAX as u64).contains(&seq) && stream.len() <= 64
}

impl Entry {
    pub(super) fn read(place: Place, bytes: &[u8], keys: &VerifyKeys, in_extract: bool) -> Self {
        let mut entry = Self {
            place,
            claim: None,
            hash: [0; 32],
            signature: Signature::Absent,
            role: Role::Event,
            run: None,
        };
        match Line::parse(bytes) {
            Ok(line) => entry.read_event(&line, keys, in_extract),
            Err(error) => {
                entry.role = match Stub::parse(bytes) {
                    Ok(Stub::Extract { vm }) => Role::ExtractHeader(vm),
                    Ok(Stub::Omitted { count, hash, seq, stream })
                        if in_extract
                            && is_sane(&stream, seq)
                            && hex::decode_to_slice(&hash, &mut entry.hash).is_ok() =>
                    {
                        entry.claim = Some((stream, seq));
                        Role::Omitted(count)
                    }
                    Ok(Stub::Withheld(Withheld { class, hash, seq, stream }))
                        if !in_extract
                            && is_sane(&stream, seq)
                            && hex::decode_to_slice(&hash, &mut entry.hash).is_ok() =>
                    {
                        entry.hash = merkle::leaf(class, &entry.hash);
                        entry.claim = Some((stream, seq));
                        Role::Withheld(class)
                    }
                    _ => Role::Unreadable(printable(&error.to_string(), 120)),
                }
            }
        }
        entry
    }

    fn read_event(&mut self, line: &Line, keys: &VerifyKeys, in_extract: bool) {
        self.signature = line.signature(keys);
        let position = line.position();
        let (Some(stream), Some(seq), Some(class)) =
            (&position.stream, position.seq, position.class)
        else {
            return;
        };
        if !is_sane(stream, seq) {
            return;
        }
        self.claim = Some((stream.to_string(), seq));
        self.hash = merkle::hash(line.bytes.as_bytes());
        if Kind::Checkpoint.is(&line.event_type) {
            match line.data() {
                Ok(checkpoint) if line.is_canonical() => self.role = Role::Checkpoint(checkpoint),
                _ if self.signature == Signature::Valid => self.signature = Signature::Invalid,
                _ => {}
            }
            return;
        }
        self.hash = merkle::leaf(class, &self.hash);
        if Kind::Agent.is(&line.event_type)
            && let Ok(Retention { first_kept }) = line.data()
        {
            self.role = Role::Retention(first_kept);
        }
        if in_extract
            && let (Some(vm), Some(run), Some(run_seq)) =
                (position.vm(), position.run(), position.run_seq)
        {
            let is_summary = Kind::Summary.is(&line.event_type);
            self.run = Some(RunPosition { vm: vm.into(), run: run.into(), run_seq, is_summary });
        }
    }

    pub(super) fn seq(&self) -> Option<u64> {
        self.claim.as_ref().map(|(_, seq)| *seq)
    }

    /// How many numbers the line stands for.
    pub(super) fn span(&self) -> u64 {
        if let Role::Omitted(count) = self.role { count } else { 1 }
    }
}
