//! The signed event that closes a batch of lines.

use serde::{Deserialize, Serialize};

use crate::{
    data::Data,
    keys::{decode, encode},
    merkle::{Hash, Tree},
};

/// The version of the format that `docs/evidence.md` specifies.
pub const FORMAT: u32 = 1;
pub const MAX_BATCH: usize = 4096;
/// A batch takes no more lines once it is this large, so that one request can carry it whole.
pub(crate) const FULL_BATCH_BYTES: usize = 2 << 20;

/// The start of a leaf's hash. It proves nothing; it says which line broke the root.
pub(crate) type Mark = [u8; 3];

pub(crate) fn mark(leaf: &Hash) -> Mark {
    [leaf[0], leaf[1], leaf[2]]
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Every event is signed.
    #[default]
    Event,
    /// Only checkpoints, and the agent's and VMs' closing words, are signed.
    Batch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Cause {
    Periodic,
    /// Closes the lines that a crash left open.
    Recovered,
    /// The agent stopped cleanly.
    Final,
}

/// It covers the lines from `first` up to its own `seq`.
#[derive(Debug, Deserialize)]
pub(crate) struct Checkpoint {
    pub(crate) cause: Cause,
    pub(crate) first: u64,
    pub(crate) format: u32,
    pub(crate) marks: String,
    pub(crate) mode: Mode,
    /// The hash of the line of the checkpoint before.
    pub(crate) previous: Option<String>,
    pub(crate) root: String,
}

impl Checkpoint {
    pub(crate) fn data(
        cause: Cause,
        mode: Mode,
        first: u64,
        leaves: &[Hash],
        previous: Option<&str>,
    ) -> Data {
        let marks: Vec<u8> = leaves.iter().flat_map(mark).collect();
        Data::new()
            .with("cause", cause)
            .with("count", leaves.len())
            .with("first", first)
            .with("format", FORMAT)
            .with("marks", encode(&marks))
            .with("mode", mode)
            .with("previous", previous)
            .with("root", hex::encode(Tree::of(leaves).root()))
    }

    pub(crate) fn marks(&self) -> Vec<Mark> {
        decode(&self.marks).unwrap_or_default().as_chunks().0.to_vec()
    }
}
