//! Proves a stream one batch at a time, for a reader that gets its lines in any order.

use crate::{
    checkpoint::{Cause, Checkpoint, FORMAT, MAX_BATCH, mark},
    envelope::{Line, Position, Signature},
    event::Kind,
    keys::{VerifyKeys, decode},
    merkle::{self, Tree},
    text::MAX_LINE_BYTES,
    verify::is_sane,
    withheld::Withheld,
};

pub type Hash = [u8; 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flaw {
    /// It is no line of a stream.
    Malformed,
    /// A checkpoint of a later format than this program knows.
    NewerFormat,
    /// A checkpoint with no signature.
    Unsigned,
    BadSignature,
    UnknownKey,
}

/// One line of a stream, or the stub for one.
#[non_exhaustive]
pub struct Piece<'a> {
    /// Without any transport wrapper.
    pub bytes: &'a [u8],
    pub stream: String,
    pub seq: u64,
    /// Its leaf. For a checkpoint, the hash that the next one names.
    pub hash: Hash,
    /// None for a stub.
    pub event: Option<(Line<'a>, Position<'a>)>,
    pub cover: Option<Cover>,
}

/// What a checkpoint says of the lines from `first` up to itself.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Cover {
    pub first: u64,
    /// The hash of the checkpoint before, in hex.
    pub previous: Option<String>,
    pub is_final: bool,
    pub root: String,
    marks: Vec<u8>,
}

impl<'a> Piece<'a> {
    /// Checks no signature.
    pub fn read(text: &'a [u8]) -> Result<Self, Flaw> {
        // Line ends inside one would make it several when it is written out again.
        let breaks = text.iter().fold(false, |found, byte| found | matches!(byte, b'\n' | b'\r'));
        if text.len() > MAX_LINE_BYTES || breaks {
            return Err(Flaw::Malformed);
        }
        let piece = match Line::parse(text) {
            Ok(line) => Self::of_event(line)?,
            Err(_) => Self::of_stub(text).ok_or(Flaw::Malformed)?,
        };
        // Room is left to count on from the last line.
        let sane = is_sane(&piece.stream, piece.seq.saturating_mul(2));
        if sane { Ok(piece) } else { Err(Flaw::Malformed) }
    }

    fn of_stub(bytes: &'a [u8]) -> Option<Self> {
        let (Withheld { class, hash: text, seq, stream }, mut hash) =
            (Withheld::parse(bytes)?, [0; 32]);
        hex::decode_to_slice(text, &mut hash).ok()?;
        Some(Self {
            bytes,
            stream,
            seq,
            hash: merkle::leaf(class, &hash),
            event: None,
            cover: None,
        })
    }

    fn of_event(line: Line<'a>) -> Result<Self, Flaw> {
        let (position, bytes) = (line.position(), line.bytes.as_bytes());
        let (Some(stream), Some(seq), Some(class)) =
            (&position.stream, position.seq, position.class)
        else {
            return Err(Flaw::Malformed);
        };
        let (stream, hash) = (stream.to_string(), merkle::hash(bytes));
        let cover =
            Kind::Checkpoint.is(&line.event_type).then(|| Cover::of(&line, seq)).transpose()?;
        let hash = if cover.is_some() { hash } else { merkle::leaf(class, &hash) };
        Ok(Self { bytes, stream, seq, hash, event: Some((line, position)), cover })
    }

    /// Any signature must be good, and a checkpoint must have one. Returns whether it has.
    pub fn check(&self, keys: &VerifyKeys) -> Result<bool, Flaw> {
        match self.event.as_ref().map_or(Signature::Absent, |(line, _)| line.signature(keys)) {
            Signature::Absent if self.cover.is_some() => Err(Flaw::Unsigned),
            Signature::Absent => Ok(false),
            Signature::Valid => Ok(true),
            Signature::Invalid => Err(Flaw::BadSignature),
            Signature::UnknownKey(..) => Err(Flaw::UnknownKey),
        }
    }
}

impl Cover {
    fn of(line: &Line, seq: u64) -> Result<Self, Flaw> {
        let Checkpoint { cause, first, format, marks, previous, root, .. } =
            line.data().map_err(|_| Flaw::Malformed)?;
        if format > FORMAT {
            return Err(Flaw::NewerFormat);
        }
        let marks = decode(&marks).unwrap_or_default();
        let is_hash = |text: &String| hex::decode_to_slice(text, &mut [0; 32]).is_ok();
        let count = seq.checked_sub(first).filter(|count| *count <= MAX_BATCH as u64);
        let sound = format == FORMAT
            && first != 0
            && count.map(|count| count * 3) == Some(marks.len() as u64)
            && previous.iter().chain([&root]).all(is_hash)
            && line.is_canonical();
        let cover = Self { first, previous, is_final: cause == Cause::Final, root, marks };
        if sound { Ok(cover) } else { Err(Flaw::Malformed) }
    }

    /// Whether this is likely the line that it covers at `seq`. Only [`Self::proves`] is proof.
    pub fn fits(&self, seq: u64, leaf: &Hash) -> bool {
        let index = seq.checked_sub(self.first).and_then(|index| usize::try_from(index).ok());
        index.and_then(|index| self.marks.as_chunks().0.get(index)) == Some(&mark(leaf))
    }

    pub fn proves<'a>(&self, leaves: impl IntoIterator<Item = &'a Hash>) -> bool {
        hex::encode(Tree::of(leaves).root()) == self.root
    }
}

/// The RFC 9162 inclusion proof of one of a batch's leaves.
pub fn audit_path(leaves: &[Hash], index: usize) -> Vec<Hash> {
    merkle::audit_path(leaves, index)
}
