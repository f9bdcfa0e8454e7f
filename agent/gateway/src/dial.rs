//! Resolving and dialling, and the addresses that no wildcard opens.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket},
    time::{Duration, Instant},
};

use socket2::Socket;

use crate::{
    allowlist::{Reach, Target},
    job::Decision,
};

pub(crate) const DIAL_TIME: Duration = Duration::from_secs(10);
const MAX_ADDRESSES: usize = 8;
/// Those outside link-local space: Alibaba's, Azure's and Oracle's; AWS's and Google's prefixes.
const METADATA_V4: [[u8; 4]; 3] = [[100, 100, 100, 200], [168, 63, 129, 16], [192, 0, 0, 192]];
const METADATA_V6: [[u16; 2]; 2] = [[0xfd00, 0xec2], [0xfd20, 0xce]];

pub(crate) trait Dialer {
    fn resolve(&self, target: &Target) -> io::Result<Vec<SocketAddr>>;
    /// Whether it is one of this host's own.
    fn is_own(&self, address: SocketAddr) -> bool;
    fn connect(&self, address: SocketAddr, limit: Duration) -> io::Result<Socket>;
}

pub(crate) struct System;

impl Dialer for System {
    fn resolve(&self, target: &Target) -> io::Result<Vec<SocketAddr>> {
        Ok((target.host(), target.port()).to_socket_addrs()?.collect())
    }

    /// The route to a local address starts at a local address of the same kind. No packet is sent.
    fn is_own(&self, address: SocketAddr) -> bool {
        let routed_from = || {
            let any: IpAddr = if address.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            };
            let socket = UdpSocket::bind((any, 0))?;
            socket.connect(address).and_then(|()| socket.local_addr())
        };
        // A second address of an interface is routed from its first, but only ours can be bound,
        // unless the host lets anything be.
        let binds = |ip: IpAddr| UdpSocket::bind((ip, 0)).is_ok();
        let nobodys: IpAddr = if address.is_ipv4() {
            [192, 0, 0, 8].into()
        } else {
            [0x100, 0, 0, 0, 0, 0, 0, 1].into()
        };
        routed_from().is_ok_and(|from| from.ip() == address.ip())
            || binds(address.ip()) && !binds(nobodys)
    }

    fn connect(&self, address: SocketAddr, limit: Duration) -> io::Result<Socket> {
        TcpStream::connect_timeout(&address, limit).map(Into::into)
    }
}

/// Loopback, link-local, metadata, multicast or unspecified, also inside an IPv6 address.
pub fn is_guarded(address: IpAddr) -> bool {
    let inside = |high: u16, low: u16| {
        is_guarded(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into())
    };
    match address.to_canonical() {
        IpAddr::V4(v4) => {
            matches!(v4.octets(), [0 | 127 | 224.., ..] | [169, 254, ..])
                || METADATA_V4.contains(&v4.octets())
        }
        IpAddr::V6(v6) => match v6.segments() {
            [0, 0, 0, 0, ..] | [0xfe80..=0xfebf | 0xff00.., ..] => true,
            // NAT64 and 6to4.
            [0x64, 0xff9b, .., high, low] | [0x2002, high, low, ..] => inside(high, low),
            [first, second, ..] => METADATA_V6.contains(&[first, second]),
        },
    }
}

/// The addresses that may be dialled. They are checked once, and never resolved again.
pub(crate) fn choose(
    dialer: &dyn Dialer,
    target: &Target,
    reach: Option<Reach>,
) -> (Decision, Vec<SocketAddr>) {
    let Some(reach) = reach else { return (Decision::Denied, Vec::new()) };
    let resolved = dialer.resolve(target).unwrap_or_default();
    let all =
        resolved.iter().map(|address| SocketAddr::new(address.ip().to_canonical(), address.port()));
    let is_open = |address: &SocketAddr| {
        reach == Reach::Anywhere || !(is_guarded(address.ip()) || dialer.is_own(*address))
    };
    match all.clone().filter(is_open).take(MAX_ADDRESSES).collect::<Vec<_>>() {
        open if open.is_empty() && !resolved.is_empty() => {
            (Decision::Guarded, all.take(1).collect())
        }
        open => (Decision::Allowed, open),
    }
}

/// Tries each in turn, with a fair share of the time.
pub(crate) fn connect(dialer: &dyn Dialer, addresses: &[SocketAddr]) -> Option<(Socket, IpAddr)> {
    let deadline = Instant::now() + DIAL_TIME;
    addresses.iter().enumerate().find_map(|(index, address)| {
        let share =
            deadline.saturating_duration_since(Instant::now()) / (addresses.len() - index) as u32;
        Some((dialer.connect(*address, share.max(Duration::from_secs(1))).ok()?, address.ip()))
    })
}
