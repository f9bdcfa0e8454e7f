//! Opens the evidence that a command is given.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use crosswitness_evidence::text::Records;

use crate::log::store::Store;

const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

#[derive(clap::Args)]
pub(super) struct Inputs {
    /// JSON Lines files, oldest first; a state folder for its log; - for standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
}

pub(super) struct Input {
    pub(super) name: String,
    source: Source,
}

enum Source {
    Stdin,
    File(PathBuf),
    Segment(Store, u64),
}

impl Inputs {
    pub(super) fn list(&self) -> Result<Vec<Input>> {
        let mut inputs = Vec::new();
        for path in &self.files {
            if path == Path::new("-") {
                inputs.push(Input { name: "standard input".into(), source: Source::Stdin });
            } else if path.is_dir() {
                let store = Store::at(path);
                let segments = store.segments().unwrap_or_default();
                ensure!(
                    !segments.is_empty(),
                    "{} is a folder, and not a state_dir with a log",
                    path.display()
                );
                inputs.extend(segments.into_iter().map(|segment| Input {
                    name: store.path(segment).display().to_string(),
                    source: Source::Segment(store.clone(), segment),
                }));
            } else {
                inputs.push(Input {
                    name: path.display().to_string(),
                    source: Source::File(path.clone()),
                });
            }
        }
        Ok(inputs)
    }

    /// Calls `visit` with each record, and the name and line of where it stands.
    pub(super) fn each_record(
        &self,
        mut visit: impl FnMut(&[u8], &str, u64) -> Result<()>,
    ) -> Result<()> {
        for input in self.list()? {
            let (mut records, mut record) = (Records::new(input.open()?), Vec::new());
            while let Some(line) = records.read(&mut record).with_context(|| input.cannot_read())? {
                visit(&record, &input.name, line)?;
                record.clear();
            }
        }
        Ok(())
    }
}

impl Input {
    pub(super) fn cannot_read(&self) -> String {
        format!("cannot read {}", self.name)
    }

    pub(super) fn open(&self) -> Result<Box<dyn Read>> {
        self.try_open().with_context(|| self.cannot_read())
    }

    fn try_open(&self) -> io::Result<Box<dyn Read>> {
        let mut input = BufReader::new(match &self.source {
            Source::Stdin => Box::new(io::stdin()) as Box<dyn Read>,
            Source::File(path) => Box::new(File::open(path)?),
            Source::Segment(store, segment) => store.open(*segment)?,
        });
        Ok(match input.fill_buf()? {
            start if start.starts_with(&ZSTD_MAGIC) => Box::new(zstd::Decoder::with_buffer(input)?),
            [0x1f, 0x8b, ..] => {
                return Err(io::Error::other("it is gzipped; pipe it through zcat and give -"));
            }
            _ => Box::new(input),
        })
    }
}
