//! Opens the evidence that a command is given.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use crosswitness_evidence::text::{Chunk, Records};

use super::server::{self, Server};
use crate::{config::ConfigFile, log::store::Store};

pub(super) const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

#[derive(clap::Args)]
pub(super) struct Inputs {
    /// JSON Lines files, oldest first; a state folder for its log; - for standard input
    /// [default: the local log]
    #[arg(id = "source", value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    pub(super) config: ConfigFile,
    #[command(flatten)]
    pub(super) collector: server::Options,
}

pub(super) struct Input {
    pub(super) name: String,
    source: Source,
}

enum Source {
    Stdin,
    File(PathBuf),
    Segment(Store, u64),
    Server(Server),
}

/// The state folder of this host's agent.
pub(super) fn local_state(config: &ConfigFile) -> Result<PathBuf> {
    let state_dir = config.load()?.state_dir;
    let folder = state_dir.display();
    match Store::at(&state_dir).segments() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            bail!("there is no log in {folder}; give a FILE, or the agent's --config")
        }
        segments => {
            segments.map(drop).with_context(|| format!("cannot read the log in {folder}"))?
        }
    }
    Ok(state_dir)
}

pub(super) fn segments_of(state_dir: &Path) -> Result<Vec<u64>> {
    let folder = state_dir.display();
    match Store::at(state_dir).segments() {
        Ok(segments) if !segments.is_empty() => Ok(segments),
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(error).with_context(|| format!("cannot read the log in {folder}"))
        }
        _ => bail!("{folder} is a folder, and not a state_dir with a log"),
    }
}

impl Inputs {
    pub(super) fn paths(&self) -> Result<Vec<PathBuf>> {
        Ok(if self.files.is_empty() {
            vec![local_state(&self.config)?]
        } else {
            self.files.clone()
        })
    }

    pub(super) fn list(&self) -> Result<Vec<Input>> {
        self.list_from(self.collector.open(None, None)?)
    }

    pub(super) fn list_from(&self, server: Option<Server>) -> Result<Vec<Input>> {
        if let Some(server) = server {
            return Ok(vec![Input {
                name: "the collector's export".into(),
                source: Source::Server(server),
            }]);
        }
        let mut inputs = Vec::new();
        for path in self.paths()? {
            if path == Path::new("-") {
                inputs.push(Input { name: "standard input".into(), source: Source::Stdin });
            } else if path.is_dir() {
                let store = Store::at(&path);
                inputs.extend(segments_of(&path)?.into_iter().map(|segment| Input {
                    name: store.path(segment).display().to_string(),
                    source: Source::Segment(store.clone(), segment),
                }));
            } else {
                inputs.push(Input { name: path.display().to_string(), source: Source::File(path) });
            }
        }
        Ok(inputs)
    }
}

impl Input {
    /// Calls `visit` with all records. If the input `may_grow`, a last line that is still being
    /// written is left out.
    pub(super) fn each_chunk(
        &self,
        may_grow: bool,
        mut visit: impl FnMut(&Chunk) -> Result<()>,
    ) -> Result<()> {
        let cannot_read = || format!("cannot read {}", self.name);
        let (mut records, mut chunk) =
            (Records::new(self.open().with_context(cannot_read)?), Chunk::default());
        while records.read_chunk(&mut chunk).with_context(cannot_read)? {
            if let Some(line) = may_grow.then(|| chunk.drop_unfinished()).flatten() {
                eprintln!("{}: line {line} is cut short, and was left out", self.name);
            }
            visit(&chunk)?;
        }
        Ok(())
    }

    pub(super) fn is_log(&self) -> bool {
        matches!(self.source, Source::Segment(..))
    }

    fn open(&self) -> io::Result<Box<dyn Read>> {
        let mut input = BufReader::new(match &self.source {
            Source::Stdin => Box::new(io::stdin()) as Box<dyn Read>,
            Source::File(path) => Box::new(File::open(path)?),
            Source::Segment(store, segment) => store.open(*segment)?,
            Source::Server(server) => {
                Box::new(server.get("export", server.since.clone()).map_err(io::Error::other)?)
            }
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
