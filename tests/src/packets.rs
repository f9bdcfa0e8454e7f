//! Frames as a guest might send them.

use std::net::IpAddr;

use etherparse::{IpHeaders, PacketBuilder, PacketBuilderStep};

pub const GUEST_V4: [u8; 4] = [192, 0, 2, 2];
pub const GUEST_V6: [u8; 16] = [0x20, 1, 0xd, 0xb8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2];
const GUEST_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
/// Nobody's, so that the host's stack answers nothing.
const PEER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 0x99];

fn address(text: &str) -> IpAddr {
    text.parse().expect("a literal address")
}

fn ip(to: &str) -> PacketBuilderStep<IpHeaders> {
    let ethernet = PacketBuilder::ethernet2(GUEST_MAC, PEER_MAC);
    match address(to) {
        IpAddr::V4(to) => ethernet.ipv4(GUEST_V4, to.octets(), 64),
        IpAddr::V6(to) => ethernet.ipv6(GUEST_V6, to.octets(), 64),
    }
}

/// `flags` holds any of S, A, F and R.
pub fn tcp(
    src_port: u16,
    to: &str,
    dst_port: u16,
    flags: &str,
    seq: u32,
    payload: &[u8],
) -> Vec<u8> {
    let mut header = etherparse::TcpHeader::new(src_port, dst_port, seq, 1000);
    [header.syn, header.ack, header.fin, header.rst] =
        ['S', 'A', 'F', 'R'].map(|flag| flags.contains(flag));
    let mut frame = Vec::new();
    ip(to).tcp_header(header).write(&mut frame, payload).expect("it fits");
    frame
}

pub fn syn(src_port: u16, to: &str, dst_port: u16) -> Vec<u8> {
    tcp(src_port, to, dst_port, "S", 1, &[])
}

pub fn udp(src_port: u16, to: &str, dst_port: u16, payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    ip(to).udp(src_port, dst_port).write(&mut frame, payload).expect("it fits");
    frame
}

/// Any IP protocol. The payload starts with that protocol's header.
pub fn datagram(to: &str, proto: u8, payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    // etherparse would want to write an extension header itself, so the number is put in after.
    ip(to).write(&mut frame, etherparse::IpNumber(253), payload).expect("it fits");
    frame[if address(to).is_ipv4() { 23 } else { 20 }] = proto;
    frame
}

pub fn ethernet(ether_type: u16, payload: &[u8]) -> Vec<u8> {
    [&PEER_MAC[..], &GUEST_MAC, &ether_type.to_be_bytes(), payload].concat()
}

/// Adds an outer VLAN tag.
pub fn tagged(frame: &[u8], kind: u16, id: u16) -> Vec<u8> {
    [&frame[..12], &kind.to_be_bytes(), &id.to_be_bytes(), &frame[12..]].concat()
}

/// What follows the IP header of a frame made here.
pub fn transport(frame: &[u8]) -> &[u8] {
    &frame[if frame[14] >> 4 == 4 { 34 } else { 54 }..]
}

fn sized(width: usize, bytes: &[u8]) -> Vec<u8> {
    [&bytes.len().to_be_bytes()[8 - width..], bytes].concat()
}

/// The name comes last, after more padding than one segment holds.
pub fn client_hello(name: &str) -> Vec<u8> {
    let names = sized(2, &[&[0][..], &sized(2, name.as_bytes())].concat());
    let extensions = [&[0, 21][..], &sized(2, &[0; 2500]), &[0, 0], &sized(2, &names)].concat();
    let body =
        [&[3; 34][..], &[0], &sized(2, &[0x13, 1]), &[1, 0], &sized(2, &extensions)].concat();
    [&[22, 3, 1][..], &sized(2, &[&[1][..], &sized(3, &body)].concat())].concat()
}
