//! The short way to read the packets that make up nearly all traffic: TCP and UDP in the middle of
//! a flow, with no options, fragments or inline tags. Whatever it reads, [`crate::packet`] reads
//! the same; all else it leaves to that.

use crate::{
    flow::{TCP, UDP},
    packet::{ACK, FIN, RST, SYN},
};

/// The part of a packet that is contiguous in memory. Loads are little-endian, and only of what
/// [`Self::holds`] has vouched for.
pub trait Linear {
    fn size(&self) -> u32;
    fn holds(&self, bytes: usize) -> bool;
    fn u16_at(&self, offset: usize) -> u16;
    fn u32_at(&self, offset: usize) -> u32;
    fn u64_at(&self, offset: usize) -> u64;
}

/// What counting needs of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    pub headers: u32,
    pub payload: u32,
    pub seq: u32,
    pub ack: u32,
    /// 0 for all but TCP.
    pub flags: u8,
}

/// Returns the words of the flow's key, too.
#[inline(always)]
pub fn read(
    bytes: &impl Linear,
    from_guest: bool,
    link: u32,
    vlan: u16,
) -> Option<([u64; 6], Segment)> {
    if !bytes.holds(34) {
        return None;
    }
    let (ether_type, first) = (bytes.u16_at(12).swap_bytes(), bytes.u16_at(14) as u8);
    let end = |from: u32, length: u16| match length {
        0 => bytes.size(),
        _ => bytes.size().min(from + u32::from(length.swap_bytes())),
    };
    let (addresses, rest, segment) = if ether_type == 0x0800
        && first == 0x45
        && bytes.u16_at(20).swap_bytes() & 0x3fff == 0
    {
        let mapped = |offset| u64::from(bytes.u32_at(offset)) << 32 | 0xffff_0000;
        let (rest, segment) = transport(
            bytes,
            from_guest,
            (bytes.u16_at(22) >> 8) as u8,
            34,
            end(14, bytes.u16_at(16)),
        )?;
        ([0, mapped(26), 0, mapped(30)], rest | 4 << 32, segment)
    } else if ether_type == 0x86dd && first >> 4 == 6 && bytes.holds(54) {
        let (rest, segment) =
            transport(bytes, from_guest, bytes.u16_at(20) as u8, 54, end(54, bytes.u16_at(18)))?;
        (
            [bytes.u64_at(22), bytes.u64_at(30), bytes.u64_at(38), bytes.u64_at(46)],
            rest | 6 << 32,
            segment,
        )
    } else {
        return None;
    };
    let ([a, b, c, d], place) = (addresses, u64::from(link) | u64::from(vlan) << 32);
    Some((if from_guest { [a, b, c, d, place, rest] } else { [c, d, a, b, place, rest] }, segment))
}

/// Returns the ports and the protocol as they stand in a key's last word.
#[inline(always)]
fn transport(
    bytes: &impl Linear,
    from_guest: bool,
    proto: u8,
    offset: usize,
    end: u32,
) -> Option<(u64, Segment)> {
    let mut segment = Segment { headers: offset as u32 + 8, payload: 0, seq: 0, ack: 0, flags: 0 };
    let ports = if proto == TCP && bytes.holds(offset + 20) {
        let [length, flags] = bytes.u16_at(offset + 12).to_le_bytes();
        if length < 0x50 || flags & (SYN | FIN | RST | ACK) != ACK {
            return None;
        }
        (segment.headers, segment.flags) = (offset as u32 + u32::from(length >> 4) * 4, flags);
        (segment.seq, segment.ack) =
            (bytes.u32_at(offset + 4).swap_bytes(), bytes.u32_at(offset + 8).swap_bytes());
        bytes.u32_at(offset)
    } else if proto == UDP && bytes.holds(offset + 8) {
        bytes.u32_at(offset)
    } else {
        return None;
    };
    segment.payload = end.checked_sub(segment.headers)?;
    // The guest's port goes in the low half.
    let ports = if from_guest { ports.swap_bytes().rotate_left(16) } else { ports.swap_bytes() };
    // DNS has its payload read, and DHCP may be housekeeping.
    (!matches!(ports >> 16, 53 | 67 | 547))
        .then_some((u64::from(ports) | u64::from(proto) << 40, segment))
}
