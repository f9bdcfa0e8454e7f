//! What falls to process 1 of a machine. In a container it is only a process that reaps.

use std::{
    fs, io,
    os::unix::fs::{MetadataExt, symlink},
    path::Path,
};

use rustix::{
    mount::{MountFlags, mount},
    net::{self, AddressFamily, SendFlags, SocketType},
    system::{RebootCommand, reboot},
};

/// The kernel gives its first PID namespace this number.
const FIRST_NAMESPACE: u64 = 0xEFFF_FFFC;

fn provide(kind: &str, folder: &str, sign: &str) {
    let mounted = || {
        fs::create_dir_all(folder)
            .and_then(|()| Ok(mount(kind, folder, kind, MountFlags::NOSUID, None)?))
    };
    if !Path::new(folder).join(sign).exists()
        && let Err(error) = mounted()
    {
        crate::say(&format!("cannot mount {folder}: {error}"));
    }
}

fn raise_loopback() -> io::Result<()> {
    // RTM_NEWLINK as a request, for interface 1, setting IFF_UP.
    let head = [&32_u32.to_ne_bytes()[..], &16_u16.to_ne_bytes(), &1_u16.to_ne_bytes(), &[0; 12]];
    let message = [head.concat(), [1_u32; 3].map(u32::to_ne_bytes).concat()].concat();
    net::send(
        net::socket(AddressFamily::NETLINK, SocketType::RAW, None)?,
        &message,
        SendFlags::empty(),
    )?;
    Ok(())
}

/// Returns whether the machine ends with us. It then has `/proc`, `/sys`, `/dev` and loopback.
pub(super) fn set_up() -> bool {
    if std::process::id() != 1 {
        // Orphans come to us all the same.
        let _ = rustix::process::set_child_subreaper(Some(rustix::process::getpid()));
        return false;
    }
    provide("proc", "/proc", "self");
    // A kernel without PID namespaces has no such file.
    let is_machine = fs::metadata("/proc/self/ns/pid")
        .map_or(Path::new("/proc/self").exists(), |namespace| namespace.ino() == FIRST_NAMESPACE);
    if is_machine {
        provide("sysfs", "/sys", "kernel");
        provide("devtmpfs", "/dev", "zero");
        for (name, own) in [("fd", ""), ("stdin", "/0"), ("stdout", "/1"), ("stderr", "/2")] {
            let _ = symlink(format!("/proc/self/fd{own}"), format!("/dev/{name}"));
        }
        // Ctrl-Alt-Del, which is how Firecracker asks for a stop, then comes as SIGINT.
        let _ = reboot(RebootCommand::CadOff);
        let _ = raise_loopback()
            .inspect_err(|error| crate::say(&format!("cannot bring lo up: {error}")));
    }
    is_machine
}

/// To exit would be a kernel panic.
pub(super) fn halt(restart: bool) {
    rustix::fs::sync();
    let _ = reboot(if restart { RebootCommand::Restart } else { RebootCommand::PowerOff });
}
