//! How far a sink has got.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

const FOLDER: &str = "cursors";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Cursor {
    pub(super) stream: String,
    /// 0 for a sink that has had nothing yet.
    pub(super) next_seq: u64,
    /// Of the file that was last written, to find it after it has been rotated.
    pub(super) inode: u64,
}

fn read(path: &Path, stream: &str) -> Option<Cursor> {
    serde_json::from_slice::<Cursor>(&fs::read(path).ok()?)
        .ok()
        .filter(|cursor| cursor.stream == stream)
}

fn path(state_dir: &Path, sink: &str) -> PathBuf {
    state_dir.join(FOLDER).join(format!("{}.json", hex::encode(&Sha256::digest(sink)[..8])))
}

/// The seq that a sink delivers next, or 0 if it has had nothing.
pub(crate) fn position(state_dir: &Path, sink: &str, stream: &str) -> u64 {
    read(&path(state_dir, sink), stream).map_or(0, |cursor| cursor.next_seq)
}

/// One past the highest seq that any sink has delivered.
pub(crate) fn exported(state_dir: &Path, stream: &str) -> u64 {
    let files = fs::read_dir(state_dir.join(FOLDER)).into_iter().flatten().flatten();
    files
        .filter_map(|file| read(&file.path(), stream))
        .map(|cursor| cursor.next_seq)
        .max()
        .unwrap_or(0)
}

pub(super) struct CursorFile(File, PathBuf);

impl CursorFile {
    pub(super) fn open(state_dir: &Path, sink: &str) -> io::Result<Self> {
        fs::create_dir_all(state_dir.join(FOLDER))?;
        let path = path(state_dir, sink);
        Ok(Self(File::options().write(true).create(true).truncate(false).open(&path)?, path))
    }

    pub(super) fn load(&self, stream: &str) -> Cursor {
        read(&self.1, stream).unwrap_or(Cursor { stream: stream.into(), ..Cursor::default() })
    }

    /// In place and within one sector, so that it is atomic and works on a full disk.
    pub(super) fn save(&self, cursor: &Cursor) -> io::Result<()> {
        self.0.write_all_at(format!("{:255}\n", serde_json::to_string(cursor)?).as_bytes(), 0)
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
