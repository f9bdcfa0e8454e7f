//! A log relay's file.

use std::{
    fs::{File, Metadata},
    io::{self, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::Path,
    sync::{Mutex, PoisonError},
};

use rustix::fs::OFlags;

/// A pipe takes a long write in pieces, between which another guest's must not come.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

/// The file that is now at `path`, if logrotate has taken `file` away from there.
pub fn successor(file: &File, path: &Path) -> Option<File> {
    let identity = |metadata: io::Result<Metadata>| {
        metadata.ok().map(|metadata| (metadata.dev(), metadata.ino()))
    };
    (identity(file.metadata()) != identity(path.metadata())).then(|| open(Some(path)).ok())?
}

/// `None` is standard output.
pub fn open(path: Option<&Path>) -> io::Result<File> {
    let Some(path) = path else {
        return Ok(std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned()?.into());
    };
    // Opening a pipe that has no reader must not hold anybody up.
    let file = File::options()
        .append(true)
        .create(true)
        .mode(0o640)
        .custom_flags(OFlags::NONBLOCK.bits() as i32)
        .open(path)?;
    rustix::fs::fcntl_setfl(&file, OFlags::APPEND)?;
    Ok(file)
}

pub fn append(mut file: &File, lines: &[u8]) -> io::Result<()> {
    let _turn = (!file.metadata()?.is_file())
        .then(|| ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner));
    // After a full disk, half a line should not take the next one with it.
    file.write_all(lines).inspect_err(|_| _ = file.write(b"\n"))
}
