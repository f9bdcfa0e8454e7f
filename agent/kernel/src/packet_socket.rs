//! Runs the link program on a device through a packet socket.

use std::{
    io,
    os::fd::{AsRawFd, OwnedFd},
};

use anyhow::{Context, Result};
use aya::programs::SocketFilter;
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

/// The program sees both directions of the device until the socket is closed. The device is
/// looked up in the calling thread's network namespace.
pub fn attach(program: &SocketFilter, ifindex: u32) -> Result<OwnedFd> {
    // With no protocol the socket receives nothing until it is bound, after it has its filter.
    let socket = socket_with(AddressFamily::PACKET, SocketType::RAW, SocketFlags::CLOEXEC, None)
        .context("cannot open a packet socket")?;
    program.attach(&socket).context("cannot attach to a packet socket")?;
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: ifindex as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let length = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the pointer and the length describe `address`.
    if unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) } != 0 {
        return Err(io::Error::last_os_error()).context("cannot bind a packet socket");
    }
    Ok(socket)
}
