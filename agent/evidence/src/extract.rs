//! One VM's evidence, cut out of a stream so that it verifies by itself.
//!
//! An extract starts with a header. Then, for each batch that holds the VM's events: those lines,
//! subtree hashes in place of all others, and the checkpoint.

use std::io::{self, Write};

use serde::{Deserialize, Serialize};

use crate::{
    checkpoint::MAX_BATCH,
    envelope::Line,
    event::{Kind, WRAPPER},
    merkle::{self, Hash, Tree},
    withheld::Withheld,
};

/// A line that is not an event.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
pub(crate) enum Stub {
    Extract {
        vm: String,
    },
    /// Stands for `count` lines from `seq` on, which make a complete subtree of their batch.
    Omitted {
        count: u64,
        hash: String,
        seq: u64,
        stream: String,
    },
    Withheld(Withheld),
}

impl Stub {
    /// It may be in a transport wrapper, as an event may.
    pub(crate) fn parse(line: &[u8]) -> serde_json::Result<Self> {
        #[derive(Deserialize)]
        struct Wrapped {
            #[serde(rename = "type")]
            event_type: String,
            data: Stub,
        }
        serde_json::from_slice(line).or_else(|error| match serde_json::from_slice(line) {
            Ok(Wrapped { event_type, data }) if event_type == WRAPPER => Ok(data),
            _ => Err(error),
        })
    }

    pub(crate) fn write(&self, out: &mut impl Write) -> io::Result<()> {
        serde_json::to_writer(&mut *out, self)?;
        out.write_all(b"\n")
    }
}

/// Whether a line is an extract's header, or stands for lines that it leaves out.
pub fn is_stub(line: &[u8]) -> bool {
    matches!(serde_json::from_slice(line), Ok(Stub::Extract { .. } | Stub::Omitted { .. }))
}

pub struct Extractor<W> {
    vm: String,
    out: W,
    stream: String,
    /// The open batch: each line's seq and leaf, and its text if it is the VM's.
    batch: Vec<(u64, Hash, Option<String>)>,
    events: u64,
}

impl<W: Write> Extractor<W> {
    pub fn new(vm: &str, out: W) -> Self {
        Self { vm: vm.into(), out, stream: String::new(), batch: Vec::new(), events: 0 }
    }

    pub fn push(&mut self, line: &Line) -> io::Result<()> {
        let position = line.position();
        let (Some(stream), Some(seq), Some(class)) =
            (&position.stream, position.seq, position.class)
        else {
            return Ok(());
        };
        if **stream != self.stream || self.batch.len() > MAX_BATCH {
            self.batch.clear();
            self.stream = stream.to_string();
        }
        if !Kind::Checkpoint.is(&line.event_type) {
            let leaf = merkle::leaf(class, &merkle::hash(line.bytes.as_bytes()));
            let ours = position.vm() == Some(&self.vm);
            self.batch.push((seq, leaf, ours.then(|| line.bytes.to_owned())));
            return Ok(());
        }
        let batch = std::mem::take(&mut self.batch);
        if batch.iter().all(|(_, _, text)| text.is_none()) {
            return Ok(());
        }
        if self.events == 0 {
            Stub::Extract { vm: self.vm.clone() }.write(&mut self.out)?;
        }
        let mut index = 0;
        while let Some((seq, _, text)) = batch.get(index) {
            let others = batch[index..].iter().take_while(|(_, _, text)| text.is_none()).count();
            let count = 1 << others.max(1).ilog2().min(index.trailing_zeros());
            if let Some(text) = text {
                writeln!(self.out, "{text}")?;
                self.events += 1;
            } else {
                let root =
                    Tree::of(batch[index..index + count].iter().map(|(_, leaf, _)| leaf)).root();
                let (hash, stream) = (hex::encode(root), self.stream.clone());
                Stub::Omitted { count: count as u64, hash, seq: *seq, stream }
                    .write(&mut self.out)?;
            }
            index += count;
        }
        writeln!(self.out, "{}", line.bytes)
    }

    /// What has been written so far.
    pub fn output(&mut self) -> &mut W {
        &mut self.out
    }

    /// Returns how many events were written, and how many were left out because no checkpoint
    /// covers them yet.
    pub fn finish(mut self) -> io::Result<(u64, usize)> {
        self.out.flush()?;
        Ok((self.events, self.batch.iter().filter(|(_, _, text)| text.is_some()).count()))
    }
}
