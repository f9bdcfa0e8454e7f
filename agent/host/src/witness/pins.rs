//! Keeps the TAP witness in the kernel while no agent runs, by pinning it in a BPF file system.
//!
//! ```text
//! <pin_dir>/v1/<stream>/            the maps, and `state`, a link to the state folder
//! <pin_dir>/v1/<stream>/link-<id>/  a device's two links, and `owner`
//! ```
//!
//! aya reuses a pinned map without checking its layout, so the version changes with every change
//! to a pinned type. The file system holds no regular files; `owner` is a symlink to its JSON.

use std::{
    fs::{self, File},
    io,
    os::{fd::OwnedFd, unix::fs::symlink},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use aya::programs::links::FdLink;
use crosswitness_evidence::seal::Run;
use crosswitness_kernel::{mounts, pinned::PinnedLink};
use rustix::mount::{MountFlags, mount};
use serde::{Deserialize, Serialize};

pub(crate) const USUAL_FOLDER: &str = "/sys/fs/bpf/crosswitness";
const VERSION: &str = "v1";
const DIRECTIONS: [&str; 2] = ["a", "b"];

/// Whose a pinned link is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub(crate) run: Run,
    pub(crate) tap: String,
    pub(crate) netns: u64,
    pub(crate) index: u32,
}

pub(crate) struct Pins {
    pub(super) folder: PathBuf,
    /// Whether they outlive this process.
    pub(super) lasting: bool,
    /// The lock that shows that they are in use, or the file system that is mounted nowhere.
    _hold: OwnedFd,
}

fn is_bpf(path: &Path) -> bool {
    rustix::fs::statfs(path).is_ok_and(|found| found.f_type == libc::BPF_FS_MAGIC)
}

pub(crate) fn check_folder(root: &Path) -> Result<()> {
    let usable = is_bpf(root) || root.parent().is_some_and(is_bpf);
    ensure!(usable, "{} is not in a BPF file system", root.display());
    Ok(())
}

fn subfolders(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .map(|entry| entry.path())
        .collect()
}

fn is_attached(link: &Path) -> bool {
    DIRECTIONS
        .iter()
        .all(|name| PinnedLink::open(&link.join(name)).is_ok_and(|link| link.is_attached()))
}

/// Takes the link off its device, and forgets it.
pub(super) fn remove_link(link: &Path) {
    for name in DIRECTIONS {
        let _ = PinnedLink::open(&link.join(name)).and_then(PinnedLink::detach);
    }
    let _ = fs::remove_dir_all(link);
}

/// Removes the pins of each agent that is not running and for which `unwanted` holds. Returns how
/// many were removed, and how many are in use.
pub(crate) fn sweep(root: &Path, unwanted: impl Fn(&Path) -> bool) -> io::Result<(u64, u64)> {
    let (mut removed, mut in_use) = (0, 0);
    let versions = subfolders(root).into_iter().filter(|_| is_bpf(root));
    // Only what an agent made: the root may be a folder that others pin in too.
    for folder in versions
        .flat_map(|version| subfolders(&version))
        .filter(|folder| folder.join("state").is_symlink())
    {
        let lock = File::open(&folder)?;
        if lock.try_lock().is_err() {
            in_use += 1;
        } else if unwanted(&folder) {
            subfolders(&folder).iter().for_each(|link| remove_link(link));
            fs::remove_dir_all(&folder)?;
            removed += 1;
        }
    }
    Ok((removed, in_use))
}

impl Pins {
    pub(super) fn passing() -> Result<Self> {
        let hold = mounts::detached("bpf")?;
        Ok(Self { folder: mounts::path_of(&hold), lasting: false, _hold: hold })
    }

    pub(super) fn lasting(root: &Path, stream: &str, state_dir: &Path) -> Result<Self> {
        let parent = root.parent().unwrap_or(root);
        if root == Path::new(USUAL_FOLDER) && !is_bpf(parent) {
            mount("bpf", parent, "bpf", MountFlags::empty(), c"mode=700")
                .context("cannot mount a BPF file system")?;
        }
        check_folder(root)?;
        let folder = root.join(VERSION).join(stream);
        fs::create_dir_all(&folder)?;
        let lock = File::open(&folder)?;
        lock.try_lock().context("another agent uses the pins of this stream")?;
        let _ = fs::remove_file(folder.join("state"));
        symlink(state_dir, folder.join("state"))?;
        // Ours from another version or an earlier stream, and anybody's whose state is gone.
        let forsaken = |other: &Path| {
            let state = fs::read_link(other.join("state")).unwrap_or_default();
            state == state_dir
                || (!state.exists() && !subfolders(other).iter().any(|link| is_attached(link)))
        };
        sweep(root, forsaken)?;
        Ok(Self { folder, lasting: true, _hold: lock.into() })
    }

    pub(super) fn link_folder(&self, link: u32) -> PathBuf {
        self.folder.join(format!("link-{link}"))
    }

    pub(super) fn keep(&self, link: u32, hooks: [FdLink; 2], owner: &Owner) -> Result<PathBuf> {
        let folder = self.link_folder(link);
        let pin = || {
            fs::create_dir(&folder)?;
            symlink(serde_json::to_string(owner)?, folder.join("owner"))?;
            hooks.into_iter().zip(DIRECTIONS).try_for_each(|(hook, name)| {
                hook.pin(folder.join(name)).map(drop).map_err(anyhow::Error::from)
            })
        };
        pin().inspect_err(|_| remove_link(&folder)).context("cannot pin the link")?;
        Ok(folder)
    }

    /// The links that an earlier agent left, and whether each is still on its device.
    pub(super) fn left(&self) -> Vec<(u32, Owner, bool)> {
        let read = |folder: &Path| {
            let link = folder.file_name()?.to_str()?.strip_prefix("link-")?.parse().ok()?;
            let owner =
                serde_json::from_str(fs::read_link(folder.join("owner")).ok()?.to_str()?).ok()?;
            Some((link, owner, is_attached(folder)))
        };
        let readable = |folder: PathBuf| read(&folder).or_else(|| (remove_link(&folder), None).1);
        subfolders(&self.folder).into_iter().filter_map(readable).collect()
    }

    /// Maps that no link needs would only hold memory.
    pub(super) fn remove(&self, links_too: bool) {
        subfolders(&self.folder).iter().filter(|_| links_too).for_each(|link| remove_link(link));
        if self.lasting && subfolders(&self.folder).is_empty() {
            let _ = fs::remove_dir_all(&self.folder);
        }
    }
}
