//! The short way for the packets of flows that are under way. Only classifiers take it.

use aya_ebpf::{
    bindings::BPF_F_MMAPABLE,
    helpers::generated::{bpf_jiffies64, bpf_ktime_get_coarse_ns},
    macros::map,
    maps::Array,
};
use crosswitness_common::{
    flow::{Direction, FlowEntry, FlowKey, LinkName, hello},
    plain,
    slot::{self, Half, Slot, state},
};
use crosswitness_ebpf::{InPlace, Skb, exchange};

use crate::{
    counts::{self, Amount},
    table,
};

#[map]
static SLOTS: Array<Slot> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[inline(always)]
fn slot_for(key: &[u64; 6]) -> Option<&'static mut Slot> {
    // SAFETY: array values live as long as the program.
    SLOTS.get_ptr_mut(slot::index(key)).map(|slot| unsafe { &mut *slot })
}

#[inline(always)]
fn counts_for(slot: &Slot, key: &[u64; 6]) -> bool {
    let differs = |index: usize| slot.key[index] ^ key[index];
    // SAFETY: the reference is valid. The state must be read before what it vouches for.
    let live = unsafe { (&raw const slot.state).read_volatile() } == state::LIVE;
    live && differs(0) | differs(1) | differs(2) | differs(3) | differs(4) | differs(5) == 0
}

/// Counts the packet and returns true, or does nothing.
#[inline(always)]
pub fn hasten(link: LinkName, skb: &Skb, from_guest: bool, segment_size: u32) -> bool {
    let Some((words, segment)) =
        plain::read(&InPlace::of(skb), from_guest, link.id, crate::vlan(skb))
    else {
        return false;
    };
    let (Some(slot), key) = (slot_for(&words), bytemuck::cast_ref::<_, FlowKey>(&words)) else {
        return false;
    };
    let may_be_hello = |hello: u16| from_guest && segment.payload != 0 && hello != hello::OVER;
    let amount = Amount::of(link.id, skb, key, &segment, segment_size);
    if counts_for(slot, &words) {
        if may_be_hello(slot.sent.hello) {
            return false;
        }
        counts::in_slot(slot, from_guest, &segment, &amount);
        // SAFETY: the helper has no preconditions. The kernel puts a plain load in its place.
        let (tick, half) = (
            unsafe { bpf_jiffies64() },
            if from_guest { &mut slot.sent } else { &mut slot.received },
        );
        if half.tick != tick {
            half.tick = tick;
            stamp(link.id, &mut half.counts, from_guest);
        }
        return true;
    }
    let Some(entry) = table::lookup(key) else { return false };
    if may_be_hello(entry.hello) || (segment.flags != 0 && !entry.established()) {
        return false;
    }
    counts::in_table(entry, from_guest, &segment, &amount);
    stamp(link.id, if from_guest { &mut entry.sent } else { &mut entry.received }, from_guest);
    if slot.state == state::FREE && entry.is_busy() && !entry.ended() {
        claim(slot, key, entry);
    }
    true
}

#[inline(always)]
fn stamp(link: u32, side: &mut Direction, from_guest: bool) {
    // SAFETY: the helper has no preconditions.
    side.last_ns = unsafe { bpf_ktime_get_coarse_ns() };
    if from_guest {
        table::note_sent(link, side.last_ns);
    }
}

#[inline(never)]
fn claim(slot: &mut Slot, key: &FlowKey, entry: &FlowEntry) {
    if !exchange(&mut slot.state, state::FREE, state::CLAIMED) {
        return;
    }
    let half = |side: &Direction| Half {
        counts: Direction { packets: 0, bytes: 0, payload: 0, repeated: 0, ..*side },
        tick: 0,
        acked_seq: entry.acked_seq,
        hello: entry.hello,
        padding: [0; 2],
    };
    (slot.key, slot.opened_ns) = (*slot::words(key), entry.opened_ns);
    slot.sent = half(&entry.sent);
    slot.received = half(&entry.received);
    // User space takes an entry and then waits out a claim, so one of us sees what the other did.
    // A live slot with no entry would count where nobody looks.
    let is_there = table::lookup(key).is_some_and(|now| now.opened_ns == slot.opened_ns);
    exchange(&mut slot.state, state::CLAIMED, if is_there { state::LIVE } else { state::FREE });
}

/// For a packet that takes the long way: its flow's slot, if it has one.
#[inline(always)]
pub fn of(key: &FlowKey, entry: &FlowEntry) -> Option<&'static mut Slot> {
    let slot = slot_for(slot::words(key)).filter(|slot| counts_for(slot, slot::words(key)))?;
    if slot.opened_ns != entry.opened_ns {
        // A new connection has taken over the key.
        exchange(&mut slot.state, state::LIVE, state::RETIRED);
        return None;
    }
    slot.sent.hello = entry.hello;
    Some(slot)
}
