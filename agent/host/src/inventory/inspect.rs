//! Puts together what is known of a VMM's VM. It blocks, so it runs off the main thread.

use std::{
    fs,
    os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd},
    path::{Path, PathBuf},
};

use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use super::{
    cgroups,
    process::{Kind, Process, all_pids},
    vmms,
};
use crate::{
    config::{Found, VmSpec},
    witness::netns,
};

const MAX_ID_CHARACTERS: usize = 128;
const MAX_TAPS: usize = 64;
const GET_DEVICE_NAMESPACE: libc::Ioctl = 0x54e3;

pub(super) struct Inspection {
    pub(super) spec: VmSpec,
    /// Known only by index so far.
    pub(super) macvtaps: Vec<u32>,
    /// It will hand over to a child and exit.
    pub(super) daemonizes: bool,
}

/// `None` if the process is no VMM, or no longer there.
pub(super) fn inspect(pid: i32, pidfd: impl AsFd) -> Option<Inspection> {
    let process = Process::read(pid)?;
    let kind: Kind = process.kind()?;
    let descriptors = process.descriptors();
    let mut description =
        Some(vmms::describe(kind, &process, &descriptors)).filter(|vm| !vm.is_probe)?;
    let (started, run_id) = process.birth().ok()?;
    let memberships = cgroups::memberships(pid);
    let cgroup = cgroups::own(pid, &memberships);

    // A launcher may have opened the TAP elsewhere, and one of that name here is another VM's.
    let own = process.path("ns/net");
    let homes: Vec<_> = descriptors
        .taps
        .iter()
        .take(MAX_TAPS)
        .map(|(tap, number)| (tap, home(&pidfd, *number, &own)))
        .collect();
    let netns = homes.iter().find_map(|(_, home)| home.clone()).unwrap_or(own);
    let (taps, elsewhere): (Vec<_>, Vec<_>) =
        homes.into_iter().partition(|(_, home)| home.as_ref() == Some(&netns));
    description
        .unobservable
        .extend(elsewhere.into_iter().map(|(tap, _)| format!("{tap} in another namespace")));

    let plain = |id: String| {
        id.chars()
            .filter(|c| !c.is_control())
            .take(MAX_ID_CHARACTERS)
            .map(|c| if c.is_ascii() { c } else { '_' })
            .collect::<String>()
    };
    let id = description.id.map(plain).filter(|id| !id.trim().is_empty());
    let spec = VmSpec {
        id: id.unwrap_or_else(|| format!("{}-{pid}", kind.name())),
        run_id: Some(run_id),
        netns: Some(netns),
        taps: taps.into_iter().map(|(tap, _)| tap.clone()).collect(),
        cid: description.cid,
        mmds: Some(description.mmds).filter(|addresses| !addresses.is_empty()),
        found: Some(Found {
            vmm: kind.name(),
            flavor: description.flavor,
            pid,
            started: Some(started),
            vsock: description.vsock,
            metrics: description.metrics,
            unobservable: description.unobservable,
            dials_for_guest: description.dials_for_guest,
            no_cgroup: cgroup.as_ref().err().map(ToString::to_string),
        }),
        cgroup: cgroup.ok(),
        pod_uid: cgroups::pod_uid(&memberships),
        ..VmSpec::default()
    };
    Some(Inspection { spec, macvtaps: descriptors.macvtaps, daemonizes: process.has("-daemonize") })
}

/// The VMs that run at this moment, with their macvtaps only as indexes.
pub(crate) fn survey() -> Vec<(VmSpec, Vec<u32>)> {
    let look = |pid| inspect(pid, pidfd_open(Pid::from_raw(pid)?, PidfdFlags::empty()).ok()?);
    all_pids().into_iter().filter_map(look).map(|found| (found.spec, found.macvtaps)).collect()
}

/// A path to the namespace of the TAP behind a descriptor. If the kernel will not say, the
/// process's own.
#[expect(unsafe_code, reason = "no crate in use wraps this ioctl")]
fn home(pidfd: impl AsFd, number: i32, own: &Path) -> Option<PathBuf> {
    let namespace = pidfd_getfd(pidfd, number, PidfdGetfdFlags::empty()).ok().and_then(|tap| {
        // The number may have been used again since, and the request must reach only a TAP.
        let device = rustix::fs::fstat(&tap).ok()?.st_rdev;
        // SAFETY: the request takes no argument, and returns a new descriptor or -1.
        let namespace = (device == rustix::fs::makedev(10, 200))
            .then(|| unsafe { libc::ioctl(tap.as_raw_fd(), GET_DEVICE_NAMESPACE) });
        // SAFETY: nothing else owns it.
        namespace.filter(|fd| *fd >= 0).map(|fd| unsafe { OwnedFd::from_raw_fd(fd) })
    });
    let Some(inode) =
        namespace.and_then(|namespace| rustix::fs::fstat(namespace).ok()).map(|stat| stat.st_ino)
    else {
        return Some(own.into());
    };
    let named = ["/run/netns", "/proc/1/root/run/netns"]
        .into_iter()
        .flat_map(fs::read_dir)
        .flatten()
        .flatten();
    let usual = [own.to_owned(), "/proc/1/ns/net".into(), "/proc/self/ns/net".into()];
    usual
        .into_iter()
        .chain(named.map(|entry| entry.path()))
        .find(|path| netns::inode(Some(path)).is_ok_and(|found| found == inode))
}
