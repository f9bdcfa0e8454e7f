//! For kernels without eBPF: declares the TCP connections that a look at `/proc` finds.
//!
//! This misses short connections and all UDP, so the hello promises nothing. What it does declare
//! must be true, so it takes only connections that are established through an outward interface.

use std::{collections::HashSet, net::SocketAddr};

use crosswitness_common::frame::{Frame, source};
use procfs::{
    net::{TcpNetEntry, TcpState},
    process::FDTarget,
};

use crate::interfaces;

pub(crate) struct PolledNetwork {
    named: Vec<String>,
    established: HashSet<(SocketAddr, SocketAddr)>,
}

fn sockets() -> Vec<TcpNetEntry> {
    [procfs::net::tcp(), procfs::net::tcp6()].into_iter().flatten().flatten().collect()
}

fn ends(socket: &TcpNetEntry) -> (SocketAddr, SocketAddr) {
    (socket.local_address, socket.remote_address)
}

fn owner(inode: u64) -> Option<(u32, String)> {
    let holds = |process: &procfs::process::Process| {
        process
            .fd()
            .into_iter()
            .flatten()
            .flatten()
            .any(|fd| matches!(fd.target, FDTarget::Socket(held) if held == inode))
    };
    let process = procfs::process::all_processes().ok()?.flatten().find(holds)?;
    Some((process.pid as u32, process.stat().ok()?.comm))
}

/// The process that has made this connection to a server in the guest.
pub(crate) fn client(from: SocketAddr, to: SocketAddr) -> Option<(u32, String)> {
    let plain = |end: SocketAddr| (end.ip().to_canonical(), end.port());
    let is_it = |socket: &TcpNetEntry| {
        (plain(socket.local_address), plain(socket.remote_address)) == (plain(from), plain(to))
    };
    owner(sockets().into_iter().find(is_it)?.inode)
}

impl PolledNetwork {
    pub(crate) fn new(named: &[String]) -> Self {
        Self { named: named.into(), established: sockets().iter().map(ends).collect() }
    }

    pub(crate) fn collect(&mut self) -> Vec<Frame> {
        let sockets = sockets();
        let in_state = |state: TcpState| sockets.iter().filter(move |socket| socket.state == state);
        let known = std::mem::replace(
            &mut self.established,
            in_state(TcpState::Established).map(ends).collect(),
        );
        let listening: HashSet<u16> =
            in_state(TcpState::Listen).map(|socket| socket.local_address.port()).collect();
        in_state(TcpState::Established)
            .filter(|socket| {
                !known.contains(&ends(socket)) && !listening.contains(&socket.local_address.port())
            })
            .filter(|socket| self.leads_out(socket))
            .map(|socket| {
                let (pid, comm) = owner(socket.inode).unwrap_or_default();
                Frame {
                    proto: Some("tcp".into()),
                    dst_addr: Some(socket.remote_address.ip().to_canonical().to_string()),
                    dst_port: Some(socket.remote_address.port().into()),
                    src_port: Some(socket.local_address.port().into()),
                    // Its SYN may be older than the host's window.
                    midstream: Some(true),
                    ..crate::frame(source::CONNECT, pid, &comm)
                }
            })
            .collect()
    }

    fn leads_out(&self, socket: &TcpNetEntry) -> bool {
        let (Ok(outward), Ok(addresses)) =
            (interfaces::outward(&self.named), if_addrs::get_if_addrs())
        else {
            return false;
        };
        let holder = |end: SocketAddr| {
            addresses.iter().find(|address| address.ip() == end.ip().to_canonical())
        };
        holder(socket.remote_address).is_none()
            && holder(socket.local_address)
                .is_some_and(|local| outward.iter().any(|(name, _)| *name == local.name))
    }
}
