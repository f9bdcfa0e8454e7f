//! Reads an Ethernet frame down to its transport header.
//!
//! Every frame gets a key: what cannot be understood is keyed as malformed, never skipped. The
//! same code runs in the kernel and in tests, so it has only bounded loops and fixed-size loads.

use bytemuck::Zeroable;

use crate::{
    flow::{DCCP, FlowKey, ICMP, ICMPV6, IGMP, SCTP, TCP, UDP, UDPLITE, shape},
    plain::Segment,
};

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;

const ETH_IPV4: u16 = 0x0800;
const ETH_ARP: u16 = 0x0806;
const ETH_RARP: u16 = 0x8035;
const ETH_IPV6: u16 = 0x86dd;
const MAX_INLINE_VLANS: usize = 4;
const MAX_EXTENSION_HEADERS: usize = 8;
/// ARP with its padding and tags. A longer frame carries something else as well.
const MAX_ARP_FRAME: u32 = 128;
/// A neighbour message with a link address and a nonce option.
const MAX_NEIGHBOUR_MESSAGE: u32 = 48;

/// Access to a packet that need not be contiguous in memory.
pub trait Bytes {
    fn size(&self) -> u32;
    fn load<const N: usize>(&self, offset: u32) -> Option<[u8; N]>;
}

impl Bytes for [u8] {
    fn size(&self) -> u32 {
        self.len() as u32
    }

    fn load<const N: usize>(&self, offset: u32) -> Option<[u8; N]> {
        self.get(offset as usize..)?.first_chunk().copied()
    }
}

/// Values of [`Packet::fragment`].
pub mod fragment {
    pub const WHOLE: u8 = 0;
    pub const FIRST: u8 = 1;
    pub const LATER: u8 = 2;
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Zeroable)]
pub struct Packet {
    pub key: FlowKey,
    /// How far the headers have been read: in the end, the offset of the transport payload.
    pub headers: u32,
    /// Where the datagram ends.
    end: u32,
    pub payload: u32,
    pub seq: u32,
    pub ack: u32,
    pub fragment_id: u32,
    pub fragment: u8,
    pub tcp_flags: u8,
    pub hop_limit: u8,
    pub from_guest: bool,
    // Copies, because the verifier refuses a read from one of two places chosen at run time.
    destination_v4: [u8; 4],
    destination_v6: [u8; 2],
}

#[inline(always)]
fn be16(high: u8, low: u8) -> u16 {
    u16::from_be_bytes([high, low])
}

impl Packet {
    /// `outer_vlan` is the id of a tag that the kernel has already taken out of the frame.
    #[inline(always)]
    pub fn new(from_guest: bool, outer_vlan: u16) -> Self {
        let mut packet = Self::zeroed();
        packet.from_guest = from_guest;
        packet.key.vlans[0] = outer_vlan;
        packet
    }

    #[inline(always)]
    pub fn read_ethernet<B: Bytes + ?Sized>(&mut self, bytes: &B) {
        if self.ethernet(bytes).is_none() {
            self.one_way(shape::MALFORMED);
        }
    }

    /// Reads a packet that starts at its IP header.
    #[inline(always)]
    pub fn read_ip<B: Bytes + ?Sized>(&mut self, bytes: &B) -> Option<()> {
        let [first] = bytes.load(0)?;
        self.ip(bytes, first >> 4 == 6)
    }

    #[inline(always)]
    pub fn segment(&self) -> Segment {
        Segment {
            headers: self.headers,
            payload: self.payload,
            seq: self.seq,
            ack: self.ack,
            flags: self.tcp_flags,
        }
    }

    /// Whether this packet asks to open a TCP connection.
    #[inline(always)]
    pub fn is_syn(&self) -> bool {
        self.tcp_flags & (SYN | ACK | RST) == SYN
    }

    #[inline(always)]
    fn one_way(&mut self, shape: u8) {
        self.key.shape = if self.from_guest { shape } else { shape | shape::ONE_WAY_IN };
    }

    #[inline(always)]
    fn ethernet<B: Bytes + ?Sized>(&mut self, bytes: &B) -> Option<()> {
        let mut ether_type = u16::from_be_bytes(bytes.load(12)?);
        let mut offset = 14;
        for _ in 0..MAX_INLINE_VLANS {
            if !matches!(ether_type, 0x8100 | 0x88a8 | 0x9100) {
                break;
            }
            let tag: [u8; 4] = bytes.load(offset)?;
            let id = be16(tag[0], tag[1]) & 0x0fff;
            if self.key.vlans[0] == 0 {
                self.key.vlans[0] = id;
            } else {
                self.key.vlans[1] = id;
            }
            ether_type = be16(tag[2], tag[3]);
            offset += 4;
        }
        // Below 0x600 the field is an 802.3 length, which must not make a flow of each size.
        self.key.remote_port = if ether_type < 0x600 { 0 } else { ether_type };
        self.headers = offset;
        if ether_type == ETH_IPV4 || ether_type == ETH_IPV6 {
            return self.ip(bytes, ether_type == ETH_IPV6);
        }
        let arp = matches!(ether_type, ETH_ARP | ETH_RARP) && bytes.size() <= MAX_ARP_FRAME;
        self.one_way(if arp { shape::HOUSEKEEPING } else { shape::ORDINARY });
        self.payload = bytes.size().saturating_sub(offset);
        Some(())
    }

    // The layers are functions that pass offsets through `self`. The verifier does not follow
    // values through a map, so it checks each layer once and not once for each way to reach it.
    #[inline(never)]
    fn ip<B: Bytes + ?Sized>(&mut self, bytes: &B, v6: bool) -> Option<()> {
        if v6 {
            self.ipv6(bytes)?
        } else {
            self.ipv4(bytes)?
        }
        if self.headers > self.end {
            return None;
        }
        if self.fragment == fragment::LATER {
            self.one_way(shape::FRAGMENT);
        } else {
            self.transport(bytes)?;
        }
        self.payload = self.end.saturating_sub(self.headers);
        Some(())
    }

    #[inline(always)]
    fn ipv4<B: Bytes + ?Sized>(&mut self, bytes: &B) -> Option<()> {
        let start = self.headers;
        let h: [u8; 20] = bytes.load(start)?;
        let mapped = |a, b, c, d| [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, a, b, c, d];
        self.set_addresses(
            4,
            mapped(h[12], h[13], h[14], h[15]),
            mapped(h[16], h[17], h[18], h[19]),
        );
        self.key.proto = h[9];
        let header = u32::from(h[0] & 0x0f) * 4;
        if h[0] >> 4 != 4 || header < 20 {
            return None;
        }
        let flags = be16(h[6], h[7]);
        if flags & 0x3fff != 0 {
            self.fragment = if flags & 0x1fff == 0 { fragment::FIRST } else { fragment::LATER };
            self.fragment_id = be16(h[4], h[5]).into();
        }
        self.headers = start + header;
        self.end = datagram_end(bytes, start, be16(h[2], h[3]));
        Some(())
    }

    #[inline(always)]
    fn ipv6<B: Bytes + ?Sized>(&mut self, bytes: &B) -> Option<()> {
        let start = self.headers;
        let h: [u8; 8] = bytes.load(start)?;
        self.set_addresses(6, bytes.load(start + 8)?, bytes.load(start + 24)?);
        self.key.proto = h[6];
        self.hop_limit = h[7];
        if h[0] >> 4 != 6 {
            return None;
        }
        self.headers = start + 40;
        self.end = datagram_end(bytes, start + 40, be16(h[4], h[5]));
        for _ in 0..=MAX_EXTENSION_HEADERS {
            // Hop-by-hop, routing, fragment, authentication and destination options.
            let extension = matches!(self.key.proto, 0 | 43 | 44 | 51 | 60);
            if !extension || self.fragment == fragment::LATER {
                return Some(());
            }
            self.extension_header(bytes)?;
        }
        None
    }

    #[inline(never)]
    fn extension_header<B: Bytes + ?Sized>(&mut self, bytes: &B) -> Option<()> {
        let e: [u8; 8] = bytes.load(self.headers)?;
        self.headers += match core::mem::replace(&mut self.key.proto, e[0]) {
            44 => {
                let flags = be16(e[2], e[3]);
                if flags & 0xfff9 != 0 {
                    self.fragment = if flags < 8 { fragment::FIRST } else { fragment::LATER };
                    self.fragment_id = u32::from_be_bytes([e[4], e[5], e[6], e[7]]);
                }
                8
            }
            51 => (u32::from(e[1]) + 2) * 4,
            _ => (u32::from(e[1]) + 1) * 8,
        };
        Some(())
    }

    #[inline(never)]
    fn transport<B: Bytes + ?Sized>(&mut self, bytes: &B) -> Option<()> {
        let (offset, end) = (self.headers, self.end);
        let mut header = 8;
        match self.key.proto {
            TCP => {
                let h: [u8; 16] = bytes.load(offset)?;
                header = u32::from(h[12] >> 4) * 4;
                if header < 20 || offset + header > end {
                    return None;
                }
                self.set_ports(be16(h[0], h[1]), be16(h[2], h[3]));
                self.seq = u32::from_be_bytes([h[4], h[5], h[6], h[7]]);
                self.ack = u32::from_be_bytes([h[8], h[9], h[10], h[11]]);
                self.tcp_flags = h[13];
            }
            UDP | UDPLITE | SCTP | DCCP | ICMP | ICMPV6 => {
                let h: [u8; 8] = bytes.load(offset)?;
                if offset + header > end {
                    return None;
                }
                if matches!(self.key.proto, ICMP | ICMPV6) {
                    self.icmp(h[0], be16(h[4], h[5]), end - offset);
                } else {
                    self.set_ports(be16(h[0], h[1]), be16(h[2], h[3]));
                    if self.is_dhcp_request(bytes, offset + header) {
                        self.key.shape = shape::HOUSEKEEPING;
                    }
                }
            }
            proto => {
                header = 0;
                let [a, ..] = self.destination_v4;
                if proto == IGMP && self.key.ip_version == 4 && a >> 4 == 0xe {
                    self.one_way(shape::HOUSEKEEPING);
                }
            }
        }
        self.headers = offset + header;
        Some(())
    }

    #[inline(always)]
    fn icmp(&mut self, kind: u8, id: u16, length: u32) {
        self.key.icmp_type = kind;
        let v6 = self.key.proto == ICMPV6;
        match (v6, kind) {
            (false, 8 | 13) | (true, 128) => self.set_ports(id, 0),
            (false, 0 | 14) | (true, 129) => {
                self.key.icmp_type = if kind == 0 { 8 } else { kind - 1 };
                self.set_ports(0, id);
            }
            (false, 3 | 11 | 12) | (true, 1..=4) => self.one_way(shape::ICMP_ERROR),
            (false, 10) if self.destination_v4 == [224, 0, 0, 2] => {
                self.one_way(shape::HOUSEKEEPING);
            }
            (true, 130..=137 | 143) if self.stays_on_link(kind, length) => {
                self.one_way(shape::HOUSEKEEPING);
            }
            _ => self.one_way(shape::ORDINARY),
        }
    }

    /// Discovery is exempt from declaring, so a message that only wears its type must not be.
    #[inline(always)]
    fn stays_on_link(&self, kind: u8, length: u32) -> bool {
        let [a, b] = self.destination_v6;
        let link_scope = (a == 0xff && b & 0x0f <= 2) || (a == 0xfe && b & 0xc0 == 0x80);
        // MLDv1 reports go to the group itself, and reachability probes to any neighbour.
        let report = kind == 131 && a == 0xff;
        let probe = matches!(kind, 135 | 136) && self.hop_limit == 255;
        link_scope || ((report || probe) && length <= MAX_NEIGHBOUR_MESSAGE)
    }

    #[inline(always)]
    fn is_dhcp_request<B: Bytes + ?Sized>(&self, bytes: &B, payload: u32) -> bool {
        if self.key.proto != UDP || !self.from_guest {
            return false;
        }
        let [a, b] = self.destination_v6;
        match (self.key.ip_version, self.key.guest_port, self.key.remote_port) {
            (6, 546, 547) => (a == 0xff && b & 0x0f <= 5) || (a == 0xfe && b & 0xc0 == 0x80),
            (4, 68, 67) => match self.destination_v4 {
                [255, 255, 255, 255] => true,
                // A renewal goes straight to the server: it must look like DHCP and stay inside.
                [10, ..]
                | [100, 64..=127, ..]
                | [169, 254, ..]
                | [172, 16..=31, ..]
                | [192, 168, ..]
                | [192, 0, 2, _]
                | [198, 51, 100, _]
                | [203, 0, 113, _] => {
                    bytes.load(payload + 236).map(u32::from_be_bytes) == Some(0x6382_5363)
                }
                _ => false,
            },
            _ => false,
        }
    }

    #[inline(always)]
    fn set_addresses(&mut self, version: u8, source: [u8; 16], destination: [u8; 16]) {
        let [a, b, .., w, x, y, z] = destination;
        (self.destination_v6, self.destination_v4) = ([a, b], [w, x, y, z]);
        self.key.ip_version = version;
        self.key.remote_port = 0;
        if self.from_guest {
            (self.key.guest_addr, self.key.remote_addr) = (source, destination);
        } else {
            (self.key.guest_addr, self.key.remote_addr) = (destination, source);
        }
    }

    #[inline(always)]
    fn set_ports(&mut self, source: u16, destination: u16) {
        (self.key.guest_port, self.key.remote_port) =
            if self.from_guest { (source, destination) } else { (destination, source) };
    }
}

/// A length of 0 marks a burst too large for the field. Padding after the datagram is left out.
#[inline(always)]
fn datagram_end<B: Bytes + ?Sized>(bytes: &B, from: u32, length: u16) -> u32 {
    if length == 0 { bytes.size() } else { bytes.size().min(from + u32::from(length)) }
}
