//! The file sink. The file's own last line says where to go on, so a restart repeats nothing.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use crosswitness_evidence::{envelope::Line, withheld::Withheld};

use super::{
    cursor::Cursor,
    output::{Delivery, Output},
};
use crate::files;

const SYNC_INTERVAL: Duration = Duration::from_secs(5);
/// How each kind of line that we write begins.
const STARTS: [&str; 3] = [r#"{"event":{"specversion""#, r#"{"specversion""#, r#"{"withheld":{"#];

pub(super) struct FileOutput {
    path: PathBuf,
    file: Option<File>,
    synced: Instant,
}

fn open(path: &Path) -> io::Result<File> {
    fs::create_dir_all(files::folder_of(path))?;
    File::options().append(true).create(true).mode(0o640).open(path)
}

pub(super) fn check(path: &Path) -> io::Result<()> {
    // Opening a pipe waits for its reader.
    let special =
        fs::metadata(path).is_ok_and(|metadata| !metadata.is_file() && !metadata.is_dir());
    if special { Ok(()) } else { open(path).map(drop) }
}

/// The end of a regular file.
#[derive(Default)]
struct Tail {
    /// One past the seq of the last whole line, if that is of the stream.
    next_seq: Option<u64>,
    /// What follows that line.
    torn: Vec<u8>,
    length: u64,
}

fn tail(path: &Path, stream: &str) -> io::Result<Tail> {
    if !fs::metadata(path).is_ok_and(|metadata| metadata.is_file()) {
        return Ok(Tail::default());
    }
    let (length, bytes) = files::last_lines(&File::open(path)?)?;
    let mut lines = bytes.rsplit(|byte| *byte == b'\n');
    let torn = lines.next().unwrap_or_default().to_vec();
    let last = lines.next().unwrap_or_default();
    let position = Line::parse(last).map(|line| line.position()).unwrap_or_default();
    let place = position.stream.map(|stream| stream.to_string()).zip(position.seq);
    let place = place.or_else(|| Withheld::parse(last).map(|stub| (stub.stream, stub.seq)));
    let next_seq = place.filter(|(of, _)| of == stream).and_then(|(_, seq)| seq.checked_add(1));
    Ok(Tail { next_seq, torn, length })
}

impl FileOutput {
    pub(super) fn new(path: &Path) -> Self {
        Self { path: path.into(), file: None, synced: Instant::now() }
    }

    /// Where logrotate may have put the file that was last written: renamed, or copied.
    fn rotated(&self, inode: u64) -> Vec<PathBuf> {
        let siblings = fs::read_dir(files::folder_of(&self.path)).into_iter().flatten().flatten();
        let renamed =
            siblings.filter(|file| file.metadata().is_ok_and(|metadata| metadata.ino() == inode));
        renamed.map(|file| file.path()).chain([self.path.with_added_extension("1")]).collect()
    }
}

impl Output for FileOutput {
    fn open(&mut self, cursor: &mut Cursor) -> io::Result<()> {
        let mut file = open(&self.path)?;
        let Tail { next_seq, torn, length } = tail(&self.path, &cursor.stream)?;
        let starts_like = |start: &[u8]| torn.starts_with(start) || start.starts_with(&torn);
        // Only half a line of our own is taken back, since the log still has all of it.
        let ours = next_seq.is_some()
            || cursor.inode == file.metadata()?.ino()
            || length == torn.len() as u64;
        if !torn.is_empty() && ours && STARTS.iter().any(|start| starts_like(start.as_bytes())) {
            file.set_len(length - torn.len() as u64)?;
        } else if !torn.is_empty() {
            file.write_all(b"\n")?;
        }
        let rotated = self
            .rotated(cursor.inode)
            .into_iter()
            .filter_map(|path| tail(&path, &cursor.stream).ok()?.next_seq);
        cursor.next_seq = next_seq.unwrap_or_else(|| rotated.fold(cursor.next_seq, u64::max));
        cursor.inode = file.metadata()?.ino();
        self.file = Some(file);
        Ok(())
    }

    fn deliver(&mut self, lines: &[u8], cursor: &mut Cursor) -> io::Result<Delivery> {
        if !fs::metadata(&self.path).is_ok_and(|metadata| metadata.ino() == cursor.inode) {
            self.close()?;
            self.file = None;
        }
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(open(&self.path)?),
        };
        cursor.inode = file.metadata()?.ino();
        file.write_all(lines)?;
        if self.synced.elapsed() > SYNC_INTERVAL {
            self.close()?;
        }
        Ok(Delivery::Done)
    }

    fn close(&mut self) -> io::Result<()> {
        self.synced = Instant::now();
        match self.file.as_ref().map(File::sync_data) {
            // A pipe or a terminal has nothing to sync.
            Some(Err(error)) if error.kind() != io::ErrorKind::InvalidInput => Err(error),
            _ => Ok(()),
        }
    }
}
