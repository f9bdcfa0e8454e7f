//! Follows the evidence log, a file through its rotations, or standard input.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Read, Seek, SeekFrom},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use crosswitness_evidence::text::MAX_LINE_BYTES;
use jiff::Timestamp;

use crate::{
    cli::{
        count,
        input::{ZSTD_MAGIC, segments_of},
    },
    files,
    log::{
        reader::{Reader, Step},
        store::Store,
    },
};

const BATCH_BYTES: usize = 256 << 10;
/// How far back a tail looks for lines that match, unless `--since` says.
const TAIL_SEGMENTS: usize = 16;
const TAIL_BYTES: u64 = 256 << 20;

pub(super) enum Next {
    Lines(Vec<u8>),
    Missed(String),
    CaughtUp,
    End,
}

/// Gives a part of the past, a batch of lines at a time.
pub(super) type Part<'a> = &'a mut dyn FnMut() -> Result<Option<Vec<u8>>>;

/// Whole lines of something that may still be growing.
pub(super) struct Lines<R> {
    input: BufReader<R>,
    unfinished: Vec<u8>,
}

impl<R: Read> Lines<R> {
    fn new(input: R) -> Self {
        Self { input: BufReader::with_capacity(1 << 16, input), unfinished: Vec::new() }
    }

    /// Waits for no more once it has a line.
    fn read(&mut self) -> Result<Option<Vec<u8>>> {
        let mut lines = Vec::new();
        while lines.is_empty()
            || (lines.len() < BATCH_BYTES && self.input.buffer().contains(&b'\n'))
        {
            let room = MAX_LINE_BYTES + 1 - self.unfinished.len();
            self.input.by_ref().take(room as u64).read_until(b'\n', &mut self.unfinished)?;
            ensure!(
                self.unfinished.len() <= MAX_LINE_BYTES,
                "a line is longer than the limit of 1 MiB"
            );
            ensure!(
                !self.unfinished.starts_with(&ZSTD_MAGIC),
                "the input is compressed; pipe it through zstdcat"
            );
            if !self.unfinished.ends_with(b"\n") {
                break;
            }
            lines.append(&mut self.unfinished);
        }
        Ok(Some(lines).filter(|lines| !lines.is_empty()))
    }
}

pub(super) enum Source {
    Log(Store, Reader),
    File(PathBuf, Lines<File>),
    Pipe(Lines<Box<dyn Read>>),
}

impl Source {
    /// It starts at the end of what is there.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let open = || {
            if path == Path::new("-") {
                return Ok(Self::Pipe(Lines::new(Box::new(io::stdin()))));
            }
            if path.is_dir() {
                let store = segments_of(path).map(|_| Store::at(path))?;
                return Ok(Self::Log(
                    store.clone(),
                    Reader::onlooker(store.clone(), store.durable()?.next_seq),
                ));
            }
            let mut file = File::open(path)?;
            if !file.metadata()?.is_file() {
                return Ok(Self::Pipe(Lines::new(Box::new(file))));
            }
            let (length, last) = files::last_lines(&file)?;
            ensure!(
                !last.contains(&0),
                "it is not UTF-8 text as a sink writes; `compare` reads other files"
            );
            let unfinished = last.iter().rev().take_while(|byte| **byte != b'\n').count();
            file.seek(SeekFrom::Start(length - unfinished as u64))?;
            anyhow::Ok(Self::File(path.into(), Lines::new(file)))
        };
        open().with_context(|| format!("cannot watch {}", path.display()))
    }

    /// The segments that may hold events from `since` on.
    fn segments_since(store: &Store, since: Timestamp) -> Result<Vec<u64>> {
        let ended =
            |segment: u64| Timestamp::try_from(store.metadata(segment).ok()?.modified().ok()?).ok();
        let mut segments = store.segments()?;
        let old = segments
            .iter()
            .take_while(|segment| ended(**segment).is_some_and(|ended| ended < since))
            .count();
        // One more, since a file's time is coarser than an event's.
        Ok(segments.split_off(old.saturating_sub(1)))
    }

    pub(super) fn rewind(&mut self, since: Timestamp) -> Result<()> {
        match self {
            Self::Log(store, reader) => {
                let first = Self::segments_since(store, since)?.first().copied();
                *reader = Reader::onlooker(store.clone(), first.unwrap_or(0));
            }
            Self::File(_, lines) => lines.input.rewind()?,
            Self::Pipe(_) => {}
        }
        Ok(())
    }

    /// Calls `visit` with parts of what lies before our place, the newest first, while it returns true.
    pub(super) fn each_past_part(
        &mut self,
        since: Option<Timestamp>,
        mut visit: impl FnMut(Part) -> Result<bool>,
    ) -> Result<()> {
        match self {
            Self::Log(store, reader) => {
                let (segments, most) = match since {
                    Some(since) => (Self::segments_since(store, since)?, usize::MAX),
                    None => (store.segments()?, TAIL_SEGMENTS),
                };
                let mut end = reader.next_seq();
                for first in
                    segments.into_iter().filter(|first| *first < reader.next_seq()).rev().take(most)
                {
                    // Retention may have been quicker.
                    let Ok(segment) = store.open(first) else { break };
                    let (mut lines, mut left) =
                        (Lines::new(segment), std::mem::replace(&mut end, first) - first);
                    // The last one may have grown since we took our place.
                    let mut part = || {
                        let Some(batch) = lines.read()?.filter(|_| left != 0) else {
                            return Ok(None);
                        };
                        let ours: Vec<_> = batch
                            .split_inclusive(|byte| *byte == b'\n')
                            .take(left as usize)
                            .collect();
                        left -= ours.len() as u64;
                        Ok(Some(ours.concat()))
                    };
                    if !visit(&mut part)? {
                        break;
                    }
                }
            }
            Self::File(_, following) => {
                let (end, file) = (following.input.stream_position()?, following.input.get_mut());
                let start = if since.is_some() { 0 } else { end.saturating_sub(TAIL_BYTES) };
                file.seek(SeekFrom::Start(start))?;
                let mut lines = Lines::new(file.take(end - start));
                if start != 0 {
                    lines.input.skip_until(b'\n')?;
                }
                visit(&mut || lines.read())?;
                following.input.seek(SeekFrom::Start(end))?;
            }
            Self::Pipe(_) => {}
        }
        Ok(())
    }

    pub(super) fn next(&mut self) -> Result<Next> {
        match self {
            Self::Log(store, reader) => {
                let (durable, mut lines) =
                    (store.durable().context("the log is gone")?, Vec::new());
                Ok(match reader.read(durable, &mut lines)? {
                    Step::Lines => Next::Lines(lines),
                    Step::Missing { first, last, .. } => Next::Missed(format!(
                        "{} that the log no longer has",
                        count(last + 1 - first, "event")
                    )),
                    Step::CaughtUp => {
                        // Recovery has put a repaired segment in the place of the one that we hold.
                        if reader.next_seq() < durable.next_seq {
                            *reader = Reader::onlooker(store.clone(), reader.next_seq());
                        }
                        Next::CaughtUp
                    }
                })
            }
            Self::File(path, lines) => {
                // Looked at first, so that all of the old file is read before we leave it.
                let named = fs::metadata(&*path).ok();
                if let Some(lines) = lines.read()? {
                    return Ok(Next::Lines(lines));
                }
                let (held, place) =
                    (lines.input.get_ref().metadata()?, lines.input.stream_position()?);
                // The sink goes on in the old file until it has written to the new one.
                let renamed =
                    named.is_some_and(|named| named.ino() != held.ino() && named.len() != 0);
                if renamed || held.len() < place {
                    *lines = Lines::new(File::open(&*path)?);
                }
                Ok(Next::CaughtUp)
            }
            Self::Pipe(lines) => {
                let last = |unfinished: &mut Vec<u8>| {
                    Some(std::mem::take(unfinished)).filter(|line| !line.is_empty())
                };
                Ok(lines
                    .read()?
                    .or_else(|| last(&mut lines.unfinished))
                    .map_or(Next::End, Next::Lines))
            }
        }
    }
}
