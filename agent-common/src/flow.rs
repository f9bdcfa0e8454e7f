//! The kernel's flow table: its keys, its counters, and the records that announce changes.
//!
//! "Sent" and "received" are always from the guest's point of view.

use core::net::{IpAddr, Ipv6Addr};

use bytemuck::{Pod, Zeroable};

pub const ICMP: u8 = 1;
pub const IGMP: u8 = 2;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const DCCP: u8 = 33;
pub const ICMPV6: u8 = 58;
pub const SCTP: u8 = 132;
pub const UDPLITE: u8 = 136;

/// Values of [`FlowKey::shape`]. The shape is part of the key, so a packet cannot borrow the
/// standing of a flow that it only resembles.
pub mod shape {
    pub const ORDINARY: u8 = 0;
    /// ARP, neighbour and router discovery, MLD, IGMP and DHCP.
    pub const HOUSEKEEPING: u8 = 1;
    /// A later fragment whose first fragment was not seen.
    pub const FRAGMENT: u8 = 2;
    /// Headers that are cut short, inconsistent or nested too deep.
    pub const MALFORMED: u8 = 3;
    pub const ICMP_ERROR: u8 = 4;
    /// Set on traffic to the guest that has no notion of a reply, so that what the guest sends
    /// back is a flow of its own.
    pub const ONE_WAY_IN: u8 = 0x80;
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
pub struct FlowKey {
    /// IPv4 addresses are stored in their IPv4-mapped form.
    pub guest_addr: [u8; 16],
    pub remote_addr: [u8; 16],
    /// [`LinkName::id`] of the device. In a guest, the interface index.
    pub link: u32,
    /// Outer and inner VLAN id; 0 for none.
    pub vlans: [u16; 2],
    /// For an echo, the identifier stands on the side that asked.
    pub guest_port: u16,
    /// Holds the EtherType when `ip_version` is 0.
    pub remote_port: u16,
    /// 4, 6, or 0 for a frame with no readable IP header.
    pub ip_version: u8,
    pub proto: u8,
    pub shape: u8,
    pub icmp_type: u8,
}

impl FlowKey {
    pub fn guest_ip(&self) -> Option<IpAddr> {
        self.ip(self.guest_addr)
    }

    pub fn remote_ip(&self) -> Option<IpAddr> {
        self.ip(self.remote_addr)
    }

    fn ip(&self, bytes: [u8; 16]) -> Option<IpAddr> {
        (self.ip_version != 0).then(|| Ipv6Addr::from(bytes).to_canonical())
    }

    #[inline(always)]
    pub fn base_shape(&self) -> u8 {
        self.shape & !shape::ONE_WAY_IN
    }

    #[inline(always)]
    pub fn is_tcp(&self) -> bool {
        self.proto == TCP && self.shape == shape::ORDINARY
    }
}

/// One direction of a flow.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Direction {
    pub packets: u64,
    /// Whole frames, as a capture on the device would count them.
    pub bytes: u64,
    /// Transport payload, retransmissions included.
    pub payload: u64,
    /// TCP payload that repeated sequence space.
    pub repeated: u64,
    /// `CLOCK_MONOTONIC` of the last packet.
    pub last_ns: u64,
    /// One past the highest TCP sequence number, once `has_seq` is set.
    pub next_seq: u32,
    // Whole bytes instead of bits: two CPUs may set different ones at once.
    pub has_seq: u8,
    pub ack: u8,
    pub fin: u8,
    pub rst: u8,
}

/// Which of a link's two quotas a flow uses. They are apart so that a flood from outside cannot
/// make the guest overrun its own.
pub mod share {
    pub const GUEST: usize = 0;
    pub const INBOUND: usize = 1;
}

/// Values of [`FlowEntry::opening`].
pub mod opening {
    pub const PLAIN: u8 = 0;
    /// A TCP SYN; the token is its sequence number.
    pub const SYN: u8 = 1;
    /// Part of a fragmented datagram; the token is its identifier.
    pub const FRAGMENT: u8 = 2;
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct FlowEntry {
    /// `CLOCK_MONOTONIC` of the first packet. Tells apart successive flows under one key.
    pub opened_ns: u64,
    pub sent: Direction,
    pub received: Direction,
    /// The highest acknowledgement number that the guest sent.
    pub acked_seq: u32,
    pub token: u32,
    pub by_guest: u8,
    pub opening: u8,
    pub share: u8,
    /// Set when the ring had no room for the opening, so user space must find it by scanning.
    pub unannounced: u8,
    /// Where the guest's TLS ClientHello ends in its stream, or one of [`hello`].
    pub hello: u16,
    pub padding: [u8; 2],
}

/// Values of [`FlowEntry::hello`].
pub mod hello {
    pub const UNKNOWN: u16 = 0;
    pub const OVER: u16 = 1;
}

impl FlowEntry {
    /// Whether TCP has finished: a reset from either side, or a FIN from both.
    #[inline(always)]
    pub fn ended(&self) -> bool {
        self.sent.rst | self.received.rst | (self.sent.fin & self.received.fin) != 0
    }

    /// Whether both sides have acknowledged something.
    #[inline(always)]
    pub fn established(&self) -> bool {
        self.sent.ack & self.received.ack != 0
    }

    pub fn last_ns(&self) -> u64 {
        self.sent.last_ns.max(self.received.last_ns)
    }

    /// Distinct payload bytes that the guest sent.
    pub fn sent_once(&self) -> u64 {
        self.sent.payload.saturating_sub(self.sent.repeated)
    }

    /// Distinct payload bytes that the guest acknowledged. The rest may never have reached it.
    pub fn received_for_sure(&self) -> u64 {
        if self.sent.ack & self.received.has_seq == 0 {
            return 0;
        }
        let unacked = (self.received.next_seq.wrapping_sub(self.acked_seq) as i32).unsigned_abs();
        self.received.payload.saturating_sub(self.received.repeated).saturating_sub(unacked.into())
    }
}

/// Values of [`FlowRecord::kind`].
pub mod record {
    pub const OPENED: u32 = 0;
    /// TCP finished. The entry stays in the table to count the last packets.
    pub const ENDED: u32 = 1;
    /// A new connection took over the key; these are the old one's final counts.
    pub const REPLACED: u32 = 2;
    /// A [`super::PayloadHeader`] and some bytes, in place of a [`super::FlowRecord`].
    pub const PAYLOAD: u32 = 3;
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct FlowRecord {
    pub kind: u32,
    /// The share that this record was charged to.
    pub share: u32,
    pub key: FlowKey,
    pub entry: FlowEntry,
}

/// The most bytes that one payload record holds, and the longest ClientHello that is followed.
pub const MAX_PAYLOAD_BYTES: usize = 16_384;

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct PayloadHeader {
    pub kind: u32,
    /// TCP's number of the first byte.
    pub seq: u32,
    pub key: FlowKey,
    pub opened_ns: u64,
    pub from_guest: u64,
}

/// Bits of [`LinkControl::segments`]: bursts that the kernel cuts up after our egress hook.
pub mod segments {
    pub const TCP4: u32 = 1;
    pub const TCP6: u32 = 2;
    pub const UDP: u32 = 4;
}

/// Which device a packet is on. Nothing in a packet's context tells apart equal devices in
/// different namespaces, so each has an entry program of its own that knows.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct LinkName {
    /// [`GUEST_LINK`] inside a guest.
    pub id: u32,
    /// 1 on a TAP, where the guest's packets arrive; 0 where they leave, as on a macvtap.
    pub guest_is_peer: u32,
}

/// A link's control and tally are at its id modulo this.
pub const MAX_LINKS: u32 = 4096;

/// The link that stands for all of a guest's own interfaces.
pub const GUEST_LINK: u32 = 0;

/// Indices of the programs that an entry program hands over to.
pub mod target {
    pub const INGRESS: u32 = 0;
    pub const EGRESS: u32 = 1;
}

/// The datagram that a later fragment may belong to.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Datagram {
    pub tag: u64,
    pub guest_port: u16,
    pub remote_port: u16,
    pub proto: u8,
    pub shape: u8,
    pub icmp_type: u8,
    pub padding: u8,
}

/// One link's recent first fragments. The lower half is for what the guest sends, so that its
/// peers cannot push those out.
pub type Datagrams = [Datagram; 512];

/// What user space tells one link's programs. Only user space writes it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct LinkControl {
    /// The value that [`LinkTally::opened`] may reach, by share.
    pub flow_allowance: [u64; 2],
    /// The value that [`LinkTally::records`] may reach, by share.
    pub record_allowance: [u64; 2],
    /// The value that [`LinkTally::payload_bytes`] may reach. 0 asks for no payloads.
    pub payload_allowance: u64,
    /// How much of [`LinkTally::lost`] has been reported, kept here for the next agent.
    pub reported: [u64; 3],
    pub segments: u32,
    pub padding: u32,
}

/// Indices of [`LinkTally::lost`].
pub mod loss {
    pub const GUEST_QUOTA: usize = super::share::GUEST;
    pub const INBOUND_QUOTA: usize = super::share::INBOUND;
    /// The table or ring that all links share was full.
    pub const HOST: usize = 2;
}

/// What one link's programs tell user space. Only the kernel writes it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct LinkTally {
    /// The last flow that the guest's quota had no room for.
    pub sample: FlowKey,
    pub opened: [u64; 2],
    pub records: [u64; 2],
    /// Changes that are in the table but were not announced.
    pub unannounced: u64,
    /// When the guest last sent anything, to hold against the device's own counters.
    pub last_sent_ns: u64,
    /// Packets that are in no flow's counts.
    pub lost: [u64; 3],
    pub payload_bytes: u64,
    pub payloads_lost: u64,
}
