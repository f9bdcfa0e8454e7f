//! A TCX link that an earlier process pinned.

use std::{
    ffi::CString,
    fs, io,
    os::{
        fd::{AsRawFd, FromRawFd, OwnedFd},
        unix::ffi::OsStrExt,
    },
    path::Path,
};

use crate::syscall::bpf;

const OBJECT_GET: u32 = 7;
const LINK_DETACH: u32 = 34;

pub struct PinnedLink(OwnedFd);

impl PinnedLink {
    pub fn open(path: &Path) -> io::Result<Self> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        // SAFETY: the attribute is a path's address and no flags. The result is a new descriptor.
        unsafe {
            bpf(OBJECT_GET, &mut [path.as_ptr() as u64, 0]).map(|fd| Self(OwnedFd::from_raw_fd(fd)))
        }
    }

    /// Whether it is still on a device.
    pub fn is_attached(&self) -> bool {
        let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", self.0.as_raw_fd()))
            .unwrap_or_default();
        info.lines()
            .filter_map(|line| line.strip_prefix("ifindex:"))
            .any(|index| index.trim() != "0")
    }

    /// Takes effect before it returns, which removing the pin does not.
    pub fn detach(self) -> io::Result<()> {
        // SAFETY: the attribute is the link's descriptor.
        unsafe { bpf(LINK_DETACH, &mut self.0.as_raw_fd()).map(drop) }
    }
}
