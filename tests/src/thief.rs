//! Another tool's eBPF program, which drops a device's packets before ours can see them.

use std::{
    io,
    os::fd::{AsRawFd, FromRawFd, OwnedFd},
};

use anyhow::Result;
use rustix::net::{AddressFamily, SocketType, netdevice, socket};

const PROGRAM_LOAD: u32 = 5;
const LINK_CREATE: u32 = 28;

/// On a device of the calling thread's namespace, until the result is dropped. It goes first in
/// TCX, or else into generic XDP.
pub fn attach(device: &str, tcx: bool) -> Result<OwnedFd> {
    // The program's type, its verdict "drop", the hook, and the flag "before all" or "generic".
    let [kind, verdict, hook, flags]: [u32; 4] =
        if tcx { [3, 2, 46, 1 << 3] } else { [6, 1, 37, 2] };
    let instructions: [u64; 2] = [0xb7 | u64::from(verdict) << 32, 0x95];
    let program = bpf(
        PROGRAM_LOAD,
        &[u64::from(kind) | 2 << 32, instructions.as_ptr() as u64, c"GPL".as_ptr() as u64],
    )?;
    let index =
        netdevice::name_to_index(socket(AddressFamily::INET, SocketType::DGRAM, None)?, device)?;
    Ok(bpf(LINK_CREATE, &[program.as_raw_fd() as u32, index, hook, flags])?)
}

fn bpf<T>(command: u32, attribute: &T) -> io::Result<OwnedFd> {
    // SAFETY: both commands only read the attribute and what it points to, and return a new
    // descriptor.
    unsafe {
        match libc::syscall(libc::SYS_bpf, command, std::ptr::from_ref(attribute), size_of::<T>()) {
            descriptor @ 0.. => Ok(OwnedFd::from_raw_fd(descriptor as i32)),
            _ => Err(io::Error::last_os_error()),
        }
    }
}
