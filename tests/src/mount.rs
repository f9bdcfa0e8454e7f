//! A file system that is mounted on a folder of ours for as long as this lives.

use std::{
    ffi::CStr,
    path::{Path, PathBuf},
};

use anyhow::Result;
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};

pub struct Mount(pub PathBuf);

impl Mount {
    pub fn new(kind: &str, folder: &Path, options: &CStr) -> Result<Self> {
        std::fs::create_dir_all(folder)?;
        mount(kind, folder, kind, MountFlags::empty(), options)?;
        Ok(Self(folder.into()))
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = unmount(&self.0, UnmountFlags::DETACH);
    }
}
