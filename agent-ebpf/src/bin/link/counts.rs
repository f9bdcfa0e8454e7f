//! Adds one packet to a flow's counts, wherever those are kept.

use core::num::NonZeroU32;

use crosswitness_common::{
    flow::{Direction, FlowEntry, FlowKey, TCP, UDP, segments},
    packet::{ACK, Bytes},
    plain::Segment,
    slot::Slot,
};
use crosswitness_ebpf::{Skb, add};

use crate::table;

/// What a capture on the device would count.
pub struct Amount {
    pub packets: u64,
    pub bytes: u64,
}

impl Amount {
    /// `segment_size` is 0 unless the kernel may yet cut the packet up.
    #[inline(always)]
    pub fn of(link: u32, skb: &Skb, key: &FlowKey, segment: &Segment, segment_size: u32) -> Self {
        let tag = if skb.fields().vlan_present != 0 { 4 } else { 0 };
        let mut amount = Self { packets: 1, bytes: u64::from(skb.size()) + tag };
        if let Some(segment_size) = NonZeroU32::new(segment_size) {
            let kind = match (key.proto, key.ip_version) {
                (TCP, 4) => segments::TCP4,
                (TCP, _) => segments::TCP6,
                (UDP, _) => segments::UDP,
                _ => 0,
            };
            if table::control(link).is_some_and(|control| control.segments & kind != 0) {
                let extra = u64::from(segment.payload.saturating_sub(1) / segment_size);
                amount.packets += extra;
                amount.bytes += extra * (u64::from(segment.headers) + tag);
            }
        }
        amount
    }
}

/// A packet that the guest sent.
#[inline(always)]
fn count_sent(sent: &mut Direction, acked_seq: &mut u32, segment: &Segment, amount: &Amount) {
    if segment.flags & ACK != 0
        && (sent.ack == 0 || segment.ack.wrapping_sub(*acked_seq) as i32 > 0)
    {
        *acked_seq = segment.ack;
    }
    count(sent, segment, amount);
}

#[inline(always)]
pub fn in_table(entry: &mut FlowEntry, from_guest: bool, segment: &Segment, amount: &Amount) {
    match from_guest {
        true => count_sent(&mut entry.sent, &mut entry.acked_seq, segment, amount),
        false => count(&mut entry.received, segment, amount),
    }
}

#[inline(always)]
pub fn in_slot(slot: &mut Slot, from_guest: bool, segment: &Segment, amount: &Amount) {
    match from_guest {
        true => count_sent(&mut slot.sent.counts, &mut slot.sent.acked_seq, segment, amount),
        false => count(&mut slot.received.counts, segment, amount),
    }
}

#[inline(always)]
fn count(side: &mut Direction, segment: &Segment, amount: &Amount) {
    add(&mut side.packets, amount.packets);
    add(&mut side.bytes, amount.bytes);
    if segment.payload == 0 {
        return;
    }
    add(&mut side.payload, segment.payload.into());
    if segment.flags == 0 {
        return;
    }
    let end = segment.seq.wrapping_add(segment.payload);
    let advance = match side.has_seq {
        0 => segment.payload,
        _ => (end.wrapping_sub(side.next_seq) as i32).max(0) as u32,
    };
    if advance != 0 {
        side.next_seq = end;
        side.has_seq = 1;
    }
    if advance < segment.payload {
        add(&mut side.repeated, (segment.payload - advance).into());
    }
}
