//! Slots: where busy flows are counted, so that their packets need no hash lookup.
//!
//! A flow's entry in the table stays the truth about its opening and its end. Its counts are the
//! entry's plus its slot's. A key has one possible slot, which goes to the first busy flow that
//! finds it free, and which only user space frees again.

use bytemuck::{Pod, Zeroable};

use crate::flow::{Direction, FlowEntry, FlowKey};

const BITS: u32 = 14;
pub const SLOTS: u32 = 1 << BITS;

/// Values of [`Slot::state`].
pub mod state {
    pub const FREE: u64 = 0;
    /// A program is filling it in, and will make it live or free.
    pub const CLAIMED: u64 = 1;
    pub const LIVE: u64 = 2;
    /// It counts no more, and user space has yet to read it.
    pub const RETIRED: u64 = 3;
}

/// One cache line. Its counts start at zero, and its place in a TCP stream goes on from the table's.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Half {
    pub counts: Direction,
    /// The tick in which the clock was last read.
    pub tick: u64,
    /// These two are as in [`FlowEntry`], and only in what the guest sends.
    pub acked_seq: u32,
    pub hello: u16,
    pub padding: [u8; 2],
}

/// Three cache lines, of which a packet touches two.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Slot {
    pub state: u64,
    pub key: [u64; 6],
    pub opened_ns: u64,
    pub sent: Half,
    pub received: Half,
}

#[inline(always)]
pub fn words(key: &FlowKey) -> &[u64; 6] {
    bytemuck::cast_ref(key)
}

/// A guest that aims at a neighbour's slot only sends that flow through the table.
#[inline(always)]
pub fn index([a, b, c, d, e, f]: &[u64; 6]) -> u32 {
    let mix = |word: u64| word.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let (addresses, rest) = (
        mix(a ^ b.rotate_left(16) ^ c.rotate_left(8) ^ d.rotate_left(32)),
        mix(e.rotate_left(40) ^ f),
    );
    (mix(addresses.rotate_left(32) ^ rest.rotate_left(24)) >> (64 - BITS)) as u32
}

impl FlowEntry {
    /// Only a flow of this many packets gets a slot.
    #[inline(always)]
    pub fn is_busy(&self) -> bool {
        self.sent.packets + self.received.packets >= 16
    }

    /// With what its slot has counted.
    #[must_use]
    pub fn plus(self, slot: &Slot) -> Self {
        let sum = |table: Direction, slot: &Direction| Direction {
            packets: table.packets + slot.packets,
            bytes: table.bytes + slot.bytes,
            payload: table.payload + slot.payload,
            repeated: table.repeated + slot.repeated,
            last_ns: table.last_ns.max(slot.last_ns),
            next_seq: slot.next_seq,
            has_seq: slot.has_seq,
            ..table
        };
        Self {
            sent: sum(self.sent, &slot.sent.counts),
            received: sum(self.received, &slot.received.counts),
            acked_seq: slot.sent.acked_seq,
            ..self
        }
    }
}
