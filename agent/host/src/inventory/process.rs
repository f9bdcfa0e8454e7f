//! What `/proc` tells of a process that may be a VMM.

use std::{
    fs,
    io::Read,
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use anyhow::Result;
use rustix::fs::OFlags;
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::rooted::{self, Rooted};

const MAX_BYTES: u64 = 1 << 20;
/// A task that has begun to exit, in `/proc/<pid>/stat`.
const EXITING: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Firecracker,
    CloudHypervisor,
    Qemu,
}

impl Kind {
    pub(super) fn name(self) -> &'static str {
        ["firecracker", "cloud-hypervisor", "qemu"][self as usize]
    }

    fn named(name: &str) -> Option<Self> {
        // Releases are named like firecracker-v1.16.0-x86_64; firecracker-containerd is no VMM.
        let firecracker = name
            .strip_prefix("firecracker")
            .is_some_and(|rest| rest.is_empty() || rest.starts_with("-v"));
        match name {
            _ if firecracker => Some(Self::Firecracker),
            // The kernel cuts a command's name to 15 bytes.
            _ if name.starts_with("cloud-hyperviso") => Some(Self::CloudHypervisor),
            _ if name.starts_with("qemu-system-") || matches!(name, "qemu-kvm" | "kvm") => {
                Some(Self::Qemu)
            }
            _ => None,
        }
    }
}

/// Whether the process is gone, or on its way.
pub(crate) fn is_ending(pid: i32) -> bool {
    !procfs::process::Process::new(pid)
        .and_then(|process| process.stat())
        .is_ok_and(|stat| stat.flags & EXITING == 0)
}

pub(super) fn all_pids() -> Vec<i32> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

pub(super) struct Process {
    pub(super) pid: i32,
    pub(super) arguments: Vec<String>,
}

/// What a process holds open that matters to us.
#[derive(Default)]
pub(super) struct Descriptors {
    /// Each TAP's name, and a descriptor's number.
    pub(super) taps: Vec<(String, i32)>,
    pub(super) macvtaps: Vec<u32>,
    pub(super) sockets: Vec<u64>,
}

impl Process {
    /// `None` for one that is gone, and for a kernel thread.
    pub(super) fn read(pid: i32) -> Option<Self> {
        let mut line = Vec::new();
        fs::File::open(format!("/proc/{pid}/cmdline"))
            .ok()?
            .take(MAX_BYTES)
            .read_to_end(&mut line)
            .ok()?;
        let words = line.strip_suffix(&[0]).unwrap_or(&line).split(|byte| *byte == 0);
        (!line.is_empty()).then(|| Self {
            pid,
            arguments: words.map(|word| String::from_utf8_lossy(word).into()).collect(),
        })
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.pid).into()
    }

    /// As it was called, as the kernel knows it, and its file's.
    pub(super) fn names(&self) -> impl Iterator<Item = String> {
        let base = |path: &Path| {
            Some(path.file_name()?.to_string_lossy().trim_end_matches(" (deleted)").to_owned())
        };
        let comm =
            fs::read_to_string(self.path("comm")).ok().map(|comm| comm.trim_end().to_owned());
        let exe = fs::read_link(self.path("exe")).ok().and_then(|exe| base(&exe));
        [base(Path::new(&self.arguments[0])), comm, exe].into_iter().flatten()
    }

    pub(super) fn kind(&self) -> Option<Kind> {
        self.names().find_map(|name| Kind::named(&name))
    }

    pub(super) fn has(&self, flag: &str) -> bool {
        self.arguments.iter().any(|argument| argument == flag)
    }

    /// What follows each `flag`, or its `=`, up to the next option.
    pub(super) fn values<'a>(&'a self, flag: &'a str) -> impl Iterator<Item = &'a str> {
        let name =
            |argument: &'a str| argument.strip_prefix('-').map(|name| name.trim_start_matches('-'));
        let mut taking = false;
        self.arguments.iter().filter_map(move |argument| match name(argument) {
            Some(option) => {
                taking = option == flag;
                option.strip_prefix(flag)?.strip_prefix('=')
            }
            None => taking.then_some(&**argument),
        })
    }

    pub(super) fn value<'a>(&'a self, flag: &'a str) -> Option<&'a str> {
        self.values(flag).next()
    }

    pub(super) fn is_jailed(&self) -> bool {
        let identity = |path: &Path| fs::metadata(path).ok().map(|root| (root.dev(), root.ino()));
        identity(&self.path("root")) != identity(Path::new("/"))
    }

    /// A path as the process means it.
    pub(super) fn resolve(&self, path: &str) -> Rooted {
        let [root, folder] =
            ["root", "cwd"].map(|link| fs::read_link(self.path(link)).unwrap_or_default());
        let inside = Path::new("/").join(folder.strip_prefix(root).unwrap_or(&folder));
        Rooted { root: Some(self.path("root")), path: inside.join(path).components().collect() }
    }

    pub(super) fn read_json(&self, path: &str) -> Option<Value> {
        let file = fs::File::from(self.resolve(path).open(OFlags::PATH).ok()?);
        let file = rooted::reopen(
            Some(&file).filter(|file| file.metadata().is_ok_and(|found| found.is_file()))?,
        )
        .ok()?;
        serde_json::from_str(&crosswitness_evidence::text::read_to_string(file, MAX_BYTES).ok()?)
            .ok()
    }

    /// Whether it could create this file itself. We create nothing for it where it could not.
    pub(super) fn may_create(&self, file: &Rooted) -> bool {
        let status = procfs::process::Process::new(self.pid).and_then(|process| process.status());
        let (Ok(status), Ok(Ok(folder))) = (status, file.open_folder().map(rustix::fs::fstat))
        else {
            return true;
        };
        let in_group = status.fgid == folder.st_gid || status.groups.contains(&folder.st_gid);
        [0, folder.st_uid].contains(&status.fuid)
            || folder.st_mode & if in_group { 0o020 } else { 0o002 } != 0
    }

    pub(super) fn descriptors(&self) -> Descriptors {
        let mut found = Descriptors::default();
        for entry in fs::read_dir(self.path("fd")).into_iter().flatten().flatten() {
            let (Ok(target), Some(number)) = (
                fs::read_link(entry.path()),
                entry.file_name().to_str().and_then(|n| n.parse().ok()),
            ) else {
                continue;
            };
            let name = target.file_name().unwrap_or_default().to_string_lossy();
            let name = name.trim_end_matches(" (deleted)");
            let is_device =
                || fs::metadata(entry.path()).is_ok_and(|file| file.file_type().is_char_device());
            if let Some(inode) = name.strip_prefix("socket:[") {
                found.sockets.extend(inode.trim_end_matches(']').parse::<u64>());
            } else if let Some(index) = name
                .strip_prefix("tap")
                .and_then(|index| index.parse().ok())
                .filter(|_| is_device())
            {
                found.macvtaps.push(index);
            } else if name == "tun" {
                // Reading this takes the kernel's networking lock, hence only after the link.
                let info =
                    fs::read_to_string(self.path(&format!("fdinfo/{number}"))).unwrap_or_default();
                let tap = info.lines().find_map(|line| line.strip_prefix("iff:")).map(str::trim);
                found
                    .taps
                    .extend(tap.filter(|tap| !tap.is_empty()).map(|tap| (tap.to_owned(), number)));
            }
        }
        // Each queue of a device has a descriptor.
        found.taps.sort();
        found.taps.dedup_by(|a, b| a.0 == b.0);
        found.macvtaps.sort_unstable();
        found.macvtaps.dedup();
        found
    }

    /// The paths of the Unix sockets that it listens on, as it spelled them.
    pub(super) fn listening(&self, descriptors: &Descriptors) -> Vec<String> {
        let table = fs::read(self.path("net/unix")).unwrap_or_default();
        let listener = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, _, _, "00010000", _, _, inode, path]
                if descriptors.sockets.contains(&inode.parse().ok()?) =>
            {
                Some(path.to_owned())
            }
            _ => None,
        };
        String::from_utf8_lossy(&table)
            .lines()
            .filter_map(listener)
            .filter(|path| !path.starts_with('@'))
            .collect()
    }

    /// When it started, and an id that is the same for it after a restart of ours.
    pub(super) fn birth(&self) -> Result<(SystemTime, String)> {
        let ticks = procfs::process::Process::new(self.pid)?.stat()?.starttime;
        let uptime = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
        let age = Duration::try_from(uptime)?
            .saturating_sub(Duration::from_millis(ticks * 1000 / procfs::ticks_per_second()));
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let hash = Sha256::digest(format!("{boot} {} {ticks}", self.pid));
        Ok((
            SystemTime::now() - age,
            uuid::Builder::from_custom_bytes(hash[..16].try_into()?).into_uuid().to_string(),
        ))
    }
}
