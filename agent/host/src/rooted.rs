//! A path as another process means it. That process may be jailed, and may have planted links.

use std::{
    fs::File,
    io,
    os::fd::{AsFd, OwnedFd},
    path::PathBuf,
};

use crosswitness_kernel::mounts::path_of;
use rustix::fs::{self, Mode, OFlags, ResolveFlags};

use crate::files;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Rooted {
    /// What `/` and `..` stop at. `None` is our own root.
    pub(crate) root: Option<PathBuf>,
    pub(crate) path: PathBuf,
}

impl From<PathBuf> for Rooted {
    fn from(path: PathBuf) -> Self {
        Self { root: None, path }
    }
}

impl Rooted {
    pub(crate) fn open(&self, flags: OFlags) -> io::Result<OwnedFd> {
        let flags = flags | OFlags::CLOEXEC;
        let Some(root) = &self.root else { return Ok(fs::open(&self.path, flags, Mode::empty())?) };
        let root = fs::open(root, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        Ok(fs::openat2(
            root,
            &self.path,
            flags,
            Mode::empty(),
            ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS,
        )?)
    }

    pub(crate) fn open_folder(&self) -> io::Result<OwnedFd> {
        Self { root: self.root.clone(), path: files::folder_of(&self.path).into() }
            .open(OFlags::PATH | OFlags::DIRECTORY)
    }

    /// The same for two paths to one name in one folder, whether or not the file exists.
    pub(crate) fn identity(&self) -> Option<(u64, u64, std::ffi::OsString)> {
        let folder = fs::fstat(self.open_folder().ok()?).ok()?;
        Some((folder.st_dev, folder.st_ino, self.path.file_name()?.into()))
    }
}

/// Opens for reading what was opened as a path and found to be harmless. It never waits.
pub(crate) fn reopen(path: impl AsFd) -> io::Result<File> {
    Ok(fs::open(path_of(path), OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty())?
        .into())
}
