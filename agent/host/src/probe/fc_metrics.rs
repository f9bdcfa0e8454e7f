//! Firecracker's metrics, which it appends to a file or a FIFO as JSON lines.
//!
//! Its counters are deltas, so each line is a reading of its own and none may be skipped.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    os::unix::fs::{FileTypeExt, MetadataExt},
};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::fs::OFlags;
use serde_json::{Value, json};

use super::Reading;
use crate::rooted::Rooted;

/// What one sample reads at most. The rest waits for the next.
const READ_BYTES: u64 = 1 << 20;
const MAX_LINE_BYTES: usize = 128 << 10;
const MAX_DEPTH: usize = 16;

pub(crate) struct FcMetrics {
    pub(crate) source: Rooted,
    /// A second reader of a FIFO takes lines from the first, so only the operator may ask for it.
    may_read_fifo: bool,
    /// Kept open, or Firecracker's writes to a FIFO would fail between samples.
    file: Option<File>,
    torn: Vec<u8>,
}

impl FcMetrics {
    pub(crate) fn new(source: Rooted, may_read_fifo: bool) -> Self {
        Self { source, may_read_fifo, file: None, torn: Vec::new() }
    }

    pub(crate) fn sample(&mut self) -> Vec<Reading> {
        let outputs = match self.read() {
            Ok(lines) => lines.iter().map(|line| parse(line)).collect(),
            Err(error) => vec![Err(error)],
        };
        let inputs =
            json!({"endpoint": self.source.path.to_string_lossy(), "kind": "firecracker.metrics"});
        outputs
            .into_iter()
            .map(|output| Reading { probe: "fc_metrics", inputs: inputs.clone(), output })
            .collect()
    }

    fn read(&mut self) -> Result<Vec<Vec<u8>>> {
        let first = self.file.is_none();
        let file = self.open().context("cannot read Firecracker's metrics")?;
        let mut bytes = Vec::new();
        match file.take(READ_BYTES).read_to_end(&mut bytes) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error.into()),
            _ => self.torn.extend(bytes),
        }
        let mut lines: Vec<Vec<u8>> =
            self.torn.split(|byte| *byte == b'\n').map(Vec::from).collect();
        self.torn = lines.pop().unwrap_or_default();
        if self.torn.len() > MAX_LINE_BYTES {
            lines.push(std::mem::take(&mut self.torn));
        }
        lines.retain(|line| !line.trim_ascii().is_empty());
        // What was written before we came is another agent's to have reported.
        Ok(lines.split_off(if first { lines.len().saturating_sub(1) } else { 0 }))
    }

    fn open(&mut self) -> Result<&mut File> {
        // Once the VMM has exited its root is gone, and what it wrote last is still to be read.
        let found = self
            .source
            .open(OFlags::PATH)
            .map(File::from)
            .and_then(|file| Ok((file.metadata()?, file)));
        let (metadata, path) = match (found, self.file.take()) {
            (Err(_), Some(file)) => return Ok(self.file.insert(file)),
            (Ok((now, _)), Some(mut file)) if file.metadata()?.ino() == now.ino() => {
                if now.is_file() && now.len() < file.stream_position()? {
                    file.rewind()?;
                }
                return Ok(self.file.insert(file));
            }
            (found, _) => found?,
        };
        let fifo = metadata.file_type().is_fifo();
        ensure!(
            !fifo || self.may_read_fifo,
            "it is a FIFO, which may have another reader; set fc_metrics to read it"
        );
        ensure!(fifo || metadata.is_file(), "it is not a file");
        let mut file = crate::rooted::reopen(&path)?;
        if !fifo {
            file.seek(SeekFrom::Start(metadata.len().saturating_sub(2 * MAX_LINE_BYTES as u64)))?;
        }
        Ok(self.file.insert(file))
    }
}

fn parse(line: &[u8]) -> Result<Value> {
    ensure!(line.len() <= MAX_LINE_BYTES, "a line is longer than {MAX_LINE_BYTES} bytes");
    let mut metrics: Value = serde_json::from_slice(line)
        .map_err(|error| anyhow!("a line is torn or not JSON: {error}"))?;
    ensure!(metrics.is_object(), "a line is not a JSON object");
    make_signable(&mut metrics, 0)?;
    Ok(json!({"metrics": metrics}))
}

/// A float has no one spelling, and a verifier's parser has a limit to its depth.
fn make_signable(value: &mut Value, depth: usize) -> Result<()> {
    ensure!(depth < MAX_DEPTH, "a line is nested too deep");
    match value {
        Value::Number(number) if number.is_f64() => *value = number.to_string().into(),
        Value::Array(items) => {
            items.iter_mut().try_for_each(|item| make_signable(item, depth + 1))?
        }
        Value::Object(members) => {
            members.values_mut().try_for_each(|item| make_signable(item, depth + 1))?
        }
        _ => {}
    }
    Ok(())
}
