//! The log's files under `state_dir`.

use std::{
    fs::{self, DirBuilder, File},
    io::{self, BufRead, BufReader, Read, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    time::{SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result, bail};
use crosswitness_evidence::{seal::Head, text::MAX_LINE_BYTES};

use super::{Durable, reader::seq_of};
use crate::files;

const VERSION: &str = "v1";
const PLAIN: &str = ".jsonl";
const COMPRESSED: &str = ".jsonl.zst";
/// A fast level, on frames that fit the CPU's cache.
const LEVEL: i32 = -1;
const FRAME_BYTES: usize = 256 << 10;
const HEAD: &str = "head.json";

#[derive(Clone)]
pub(crate) struct Store {
    folder: PathBuf,
    set_aside: PathBuf,
}

impl Store {
    pub(crate) fn at(state_dir: &Path) -> Self {
        Self {
            folder: state_dir.join("log").join(VERSION),
            set_aside: state_dir.join("log/set-aside"),
        }
    }

    pub(super) fn create(state_dir: &Path) -> Result<Self> {
        let store = Self::at(state_dir);
        let made = DirBuilder::new().recursive(true).mode(0o750).create(&store.folder);
        made.with_context(|| format!("cannot create {}", store.folder.display()))?;
        for entry in fs::read_dir(state_dir.join("log"))? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name.strip_prefix('v').and_then(|n| n.parse::<u32>().ok()).is_some_and(|n| n > 1) {
                bail!(
                    "{} holds a log of format {name}, which needs a newer agent",
                    state_dir.display()
                );
            }
        }
        for entry in fs::read_dir(&store.folder)? {
            let entry = entry?;
            if entry.file_name().to_string_lossy().starts_with(files::UNFINISHED) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(store)
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    pub(super) fn plain(&self, segment: u64) -> PathBuf {
        self.folder.join(format!("{segment:020}{PLAIN}"))
    }

    pub(super) fn compressed(&self, segment: u64) -> PathBuf {
        self.folder.join(format!("{segment:020}{COMPRESSED}"))
    }

    /// Whichever of the two the segment is in now.
    pub(crate) fn path(&self, segment: u64) -> PathBuf {
        Some(self.plain(segment)).filter(|path| path.exists()).unwrap_or(self.compressed(segment))
    }

    /// Each segment's first seq, in order.
    pub(crate) fn segments(&self) -> io::Result<Vec<u64>> {
        let mut segments = Vec::new();
        for entry in fs::read_dir(&self.folder)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            let number = name.strip_suffix(PLAIN).or(name.strip_suffix(COMPRESSED));
            segments.extend(number.and_then(|number| number.parse::<u64>().ok()));
        }
        segments.sort_unstable();
        segments.dedup();
        Ok(segments)
    }

    pub(crate) fn open(&self, segment: u64) -> io::Result<Box<dyn Read + Send>> {
        // In this order, because compression makes the one before it removes the other.
        match File::open(self.plain(segment)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Ok(Box::new(zstd::Decoder::new(File::open(self.compressed(segment))?)?))
            }
            file => Ok(Box::new(file?)),
        }
    }

    /// Calls `visit` with each line, end of line included. An endless line comes in pieces.
    pub(crate) fn each_line(
        &self,
        segment: u64,
        mut visit: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let (mut input, mut line) = (BufReader::new(self.open(segment)?), Vec::new());
        while input.by_ref().take(MAX_LINE_BYTES as u64).read_until(b'\n', &mut line)? != 0 {
            visit(&line)?;
            line.clear();
        }
        Ok(())
    }

    /// How much is on disk, for a process that cannot ask the writer. It syncs what it reports.
    pub(crate) fn durable(&self) -> io::Result<Durable> {
        let segment = *self.segments()?.last().ok_or(io::ErrorKind::NotFound)?;
        let file = match File::open(self.plain(segment)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Durable { segment, length: u64::MAX, ..Durable::default() });
            }
            file => file?,
        };
        let (length, lines) = files::last_lines(&file)?;
        // A read-only file system has nothing to sync, and may say so.
        let _ = file.sync_data();
        let whole = lines.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1);
        let last = lines[..whole].trim_ascii_end().rsplit(|byte| *byte == b'\n').next();
        let next_seq = last.and_then(seq_of).map_or(segment, |seq| seq.saturating_add(1));
        Ok(Durable {
            segment,
            length: length - (lines.len() - whole) as u64,
            next_seq,
            closed: false,
        })
    }

    pub(crate) fn metadata(&self, segment: u64) -> io::Result<fs::Metadata> {
        fs::metadata(self.plain(segment)).or_else(|_| fs::metadata(self.compressed(segment)))
    }

    pub(super) fn compress(&self, segment: u64) -> io::Result<()> {
        let mut plain = File::open(self.plain(segment))?;
        files::replace(&self.compressed(segment), 0o640, |file| {
            let mut compressor = zstd::bulk::Compressor::new(LEVEL)?;
            compressor.include_checksum(true)?;
            let (mut text, mut frame) =
                (Vec::with_capacity(FRAME_BYTES), Vec::with_capacity(2 * FRAME_BYTES));
            while (&mut plain).take(FRAME_BYTES as u64).read_to_end(&mut text)? != 0
                || frame.is_empty()
            {
                compressor.compress_to_buffer(&text, &mut frame)?;
                file.write_all(&frame)?;
                text.clear();
            }
            // Retention by age goes by when the last line was written.
            file.set_modified(plain.metadata()?.modified()?)
        })?;
        fs::remove_file(self.plain(segment))
    }

    pub(super) fn remove(&self, segment: u64) -> io::Result<()> {
        for path in [self.plain(segment), self.compressed(segment)] {
            match fs::remove_file(path) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// A new path for something that cannot stay in the log.
    pub(super) fn aside(&self, name: &str) -> io::Result<PathBuf> {
        DirBuilder::new().recursive(true).mode(0o750).create(&self.set_aside)?;
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Ok(self.set_aside.join(format!("{}-{name}", now.as_micros())))
    }

    pub(super) fn set_aside_folder(&self) -> &Path {
        &self.set_aside
    }

    /// Gives a damaged segment a second name outside the log, and returns it.
    pub(super) fn keep_aside(&self, segment: u64) -> io::Result<PathBuf> {
        let path = self.path(segment);
        let aside = self.aside(&path.file_name().unwrap_or_default().to_string_lossy())?;
        fs::hard_link(&path, &aside).or_else(|_| fs::copy(&path, &aside).map(drop))?;
        Ok(aside)
    }

    /// The state at the start of a recent segment, so that recovery need not read older ones.
    pub(crate) fn head(&self) -> Option<Head> {
        serde_json::from_slice(&fs::read(self.folder.join(HEAD)).ok()?).ok()
    }

    pub(super) fn save_head(&self, head: &Head) -> io::Result<()> {
        files::replace(&self.folder.join(HEAD), 0o640, |file| {
            file.write_all(&serde_json::to_vec(head)?)
        })
    }
}
