//! Which cgroup is a VM's own. A shared one's figures and doings are never credited to one VM.

use std::{
    fs::{self, File},
    os::{fd::AsFd, unix::fs::MetadataExt},
    path::{Path, PathBuf},
    sync::{LazyLock, Mutex, PoisonError},
};

use anyhow::{Context, Result, ensure};
use procfs::process::Process;
use rustix::thread::move_into_link_name_space;

const MAX_ANCESTORS: usize = 32;
/// What serves a VM beside its VMM, and may share its cgroup.
const COMPANIONS: [&str; 4] = ["vhost-device-", "virtiofsd", "swtpm", "qemu-pr-helper"];

/// Process 1's cgroup namespace, if it is not ours, as in a container.
static HOST_NAMESPACE: LazyLock<Option<File>> = LazyLock::new(|| {
    let own = fs::metadata("/proc/self/ns/cgroup").ok()?.ino();
    File::open("/proc/1/ns/cgroup")
        .ok()
        .filter(|host| host.metadata().is_ok_and(|host| host.ino() != own))
});

/// Where the whole cgroup v2 tree is.
pub(crate) fn root() -> Option<PathBuf> {
    // Each VM's namespace may be a mount, so reading them all for each VM would not scale.
    static FOUND: Mutex<Option<PathBuf>> = Mutex::new(None);
    let mut found = FOUND.lock().unwrap_or_else(PoisonError::into_inner);
    if !found.as_ref().is_some_and(|root| root.join("cgroup.controllers").exists()) {
        *found = find_root();
    }
    found.clone()
}

fn find_root() -> Option<PathBuf> {
    let (process, base) = match &*HOST_NAMESPACE {
        Some(_) => (Process::new(1), "/proc/1/root"),
        None => (Process::myself(), "/"),
    };
    let mount =
        process.ok()?.mountinfo().ok()?.into_iter().find(|mount| mount.fs_type == "cgroup2")?;
    Some(Path::new(base).join(mount.mount_point.strip_prefix("/").ok()?))
}

/// A configured cgroup may be a folder, or a path within the tree.
pub(crate) fn folder(configured: &Path) -> PathBuf {
    let in_tree = || {
        Some(root()?.join(configured.strip_prefix("/").unwrap_or(configured)))
            .filter(|path| path.is_dir())
    };
    if configured.is_absolute() && configured.is_dir() {
        configured.into()
    } else {
        in_tree().unwrap_or(configured.into())
    }
}

/// The lines of `/proc/<pid>/cgroup`, with paths in the host's tree.
pub(super) fn memberships(pid: i32) -> String {
    let read = || fs::read_to_string(format!("/proc/{pid}/cgroup")).ok();
    let in_host = |namespace: &File| {
        let entered =
            || move_into_link_name_space(namespace.as_fd(), None).ok().and_then(|()| read());
        std::thread::scope(|scope| scope.spawn(entered).join().ok().flatten())
    };
    HOST_NAMESPACE.as_ref().map_or_else(read, in_host).unwrap_or_default()
}

pub(super) fn pod_uid(memberships: &str) -> Option<String> {
    let mut candidates =
        memberships.match_indices("pod").filter_map(|(at, _)| memberships.get(at + 3..at + 39));
    // systemd's driver writes the hyphens as underscores.
    candidates.find_map(|uid| {
        Some(uid.replace('_', "-")).filter(|uid| uuid::Uuid::try_parse(uid).is_ok())
    })
}

/// Under libvirt the VMM is in a leaf, and the vCPU threads are beside it in the VM's scope.
fn without_leaf(path: &str) -> &str {
    path.strip_suffix("/emulator")
        .map_or(path, |scope| scope.strip_suffix("/libvirt").unwrap_or(scope))
}

/// The cgroup that a VMM with these memberships would have to itself.
pub(super) fn folder_in(memberships: &str) -> Result<PathBuf> {
    let path = memberships
        .lines()
        .find_map(|line| line.strip_prefix("0::/"))
        .context("the VMM is in no cgroup v2")?;
    ensure!(!path.is_empty(), "the VMM is in the root cgroup");
    ensure!(!path.starts_with(".."), "the VMM's cgroup is outside our cgroup namespace");
    Ok(root().context("cgroup v2 is not mounted")?.join(without_leaf(path)))
}

pub(super) fn own(pid: i32, memberships: &str) -> Result<PathBuf> {
    let folder = folder_in(memberships)?;
    ensure!(holds_only(&folder, pid), "the VMM shares {} with other processes", folder.display());
    Ok(folder)
}

fn holds_only(folder: &Path, vmm: i32) -> bool {
    let belongs = |mut pid: i32| {
        for _ in 0..MAX_ANCESTORS {
            // One that has gone since shares nothing.
            let Ok(stat) = Process::new(pid).and_then(|process| process.stat()) else {
                return pid > 0;
            };
            if pid == vmm
                || COMPANIONS.iter().any(|name| stat.comm.starts_with(name))
                || stat.ppid == 2
            {
                return true;
            }
            pid = stat.ppid;
        }
        false
    };
    // A threaded cgroup has no list of its own: its processes are in its parent's.
    let members = fs::read_to_string(folder.join("cgroup.procs")).unwrap_or_default();
    let mut below = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
        .filter(|path| path.is_dir());
    members.lines().all(|pid| pid.parse().is_ok_and(belongs))
        && below.all(|child| holds_only(&child, vmm))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pod_uid_is_read_from_either_cgroup_driver() {
        let uid = "0f3a1c2e-1111-4222-8333-a44455566677";
        let systemd = format!(
            "0::/kubepods.slice/kubepods-burstable-pod{}.slice/cri-x.scope",
            uid.replace('-', "_")
        );
        for line in [systemd, format!("4:memory:/kubepods/pod{uid}/abc\n0::/")] {
            assert_eq!(pod_uid(&line).as_deref(), Some(uid));
        }
        assert_eq!(pod_uid("0::/kubepods.slice/podman"), None);
    }
}
