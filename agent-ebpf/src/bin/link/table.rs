//! The flow table. Every packet ends up in one flow's counts or in its link's loss counts.
//!
//! The ring hears of a flow when it opens, and of a TCP flow once more when it ends. If the ring
//! has no room the flow is still counted, and user space finds it by scanning.

use aya_ebpf::{
    bindings::{BPF_ANY, BPF_F_NO_PREALLOC, BPF_NOEXIST},
    helpers::generated::bpf_ktime_get_ns,
    macros::map,
    maps::{Array, HashMap, RingBuf},
};
use bytemuck::Zeroable;
use crosswitness_common::{
    flow::{
        FlowEntry, FlowKey, FlowRecord, LinkControl, LinkTally, MAX_LINKS, loss, opening, record,
        share,
    },
    packet::{ACK, FIN, Packet, RST, fragment},
};
use crosswitness_ebpf::{Skb, add};

use crate::{
    counts::{self, Amount},
    payloads, slots,
};

// User space sets the sizes. Not an LRU map: that would forget flows without saying so.
#[map]
static FLOWS: HashMap<FlowKey, FlowEntry> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
pub static RECORDS: RingBuf = RingBuf::with_byte_size(4096, 0);
// Arrays, because they are updated in place. A hash map reuses a replaced value's memory at once,
// and a program could then read another link's allowance.
#[map]
static CONTROLS: Array<LinkControl> = Array::with_max_entries(1, 0);
#[map]
static TALLIES: Array<LinkTally> = Array::with_max_entries(1, 0);

pub struct Sighting {
    pub now: u64,
    pub amount: Amount,
}

/// Something worth a line in the agent's log. Each happens about once in a link's life.
pub enum Note {
    Nothing,
    FirstFlow,
    FirstHostLoss,
}

#[inline(always)]
pub fn count<const HAS_SLOTS: bool>(
    link: u32,
    skb: &Skb,
    packet: &Packet,
    seen: &Sighting,
) -> Note {
    let mut note = Note::Nothing;
    if packet.from_guest {
        note_sent(link, seen.now);
    }
    let mut found = lookup(&packet.key);
    if found.as_deref().is_none_or(|entry| supersedes(packet, entry)) {
        let Some((control, tally)) = state(link) else { return note };
        if tally.opened[share::GUEST] | tally.opened[share::INBOUND] == 0 {
            note = Note::FirstFlow;
        }
        let mut cause = open(packet, found.as_deref(), control, tally);
        found = lookup(&packet.key);
        if cause == DONE && found.is_none() {
            cause = loss::HOST;
        }
        if cause != DONE {
            return lose(cause, packet, seen, tally);
        }
    }
    let Some(entry) = found else { return note };
    payloads::capture(link, skb, packet, entry);
    if update::<HAS_SLOTS>(entry, packet, seen)
        && let Some((control, tally)) = state(link)
        && announce(record::ENDED, &packet.key, entry, control, tally) != DONE
    {
        add(&mut tally.unannounced, 1);
    }
    note
}

/// Written only when the clock has moved, so that CPUs seldom fight over the line.
#[inline(always)]
pub fn note_sent(link: u32, now: u64) {
    // SAFETY: array values live as long as the program.
    let tally = TALLIES.get_ptr_mut(link % MAX_LINKS).map(|tally| unsafe { &mut *tally });
    if let Some(tally) = tally.filter(|tally| tally.last_sent_ns != now) {
        tally.last_sent_ns = now;
    }
}

#[inline(always)]
pub fn control(link: u32) -> Option<&'static LinkControl> {
    CONTROLS.get(link % MAX_LINKS)
}

#[inline(always)]
pub fn state(link: u32) -> Option<(&'static LinkControl, &'static mut LinkTally)> {
    // SAFETY: array values live as long as the program.
    Some((control(link)?, unsafe { &mut *TALLIES.get_ptr_mut(link % MAX_LINKS)? }))
}

#[inline(always)]
fn lose(cause: usize, packet: &Packet, seen: &Sighting, tally: &mut LinkTally) -> Note {
    if cause == loss::GUEST_QUOTA {
        tally.sample = packet.key;
    }
    let Some(lost) = tally.lost.get_mut(cause) else { return Note::Nothing };
    let first = cause == loss::HOST && *lost == 0;
    add(lost, seen.amount.packets);
    if first { Note::FirstHostLoss } else { Note::Nothing }
}

/// What `open` and `announce` return on success, in place of an index of `LinkTally::lost`.
/// A BPF function returns one register, which rules out a `Result`.
const DONE: usize = usize::MAX;

#[inline(always)]
pub fn lookup(key: &FlowKey) -> Option<&'static mut FlowEntry> {
    // SAFETY: the kernel keeps a map value's memory valid until the program returns.
    FLOWS.get_ptr_mut(key).map(|entry| unsafe { &mut *entry })
}

/// Whether the packet starts a new connection on a port pair that is already in the table.
#[inline(always)]
fn supersedes(packet: &Packet, entry: &FlowEntry) -> bool {
    if !packet.is_syn() {
        return false;
    }
    let same_opener = packet.from_guest == (entry.by_guest != 0);
    if same_opener && entry.opening == opening::SYN && entry.token == packet.seq {
        // A retransmission may cross the reset that refuses it. The number is only being reused
        // if its sender had gone on from the SYN and the connection is over.
        let opener = if packet.from_guest { &entry.sent } else { &entry.received };
        return entry.ended() && opener.ack | opener.fin | opener.rst != 0;
    }
    // A stray SYN from outside must not cut a live connection of the guest's in two.
    packet.from_guest || same_opener || entry.ended()
}

#[inline(never)]
fn open(
    packet: &Packet,
    old: Option<&FlowEntry>,
    control: &LinkControl,
    tally: &mut LinkTally,
) -> usize {
    let inbound_full = tally.opened[share::INBOUND] >= control.flow_allowance[share::INBOUND];
    // While inbound flows go untracked, what looks like the guest's own flow may be a reply.
    let own = packet.from_guest && (packet.is_syn() || !inbound_full);
    if own && tally.opened[share::GUEST] >= control.flow_allowance[share::GUEST] {
        return loss::GUEST_QUOTA;
    }
    if !own && inbound_full {
        return loss::INBOUND_QUOTA;
    }
    if let Some(old) = old {
        let outcome = announce(record::REPLACED, &packet.key, old, control, tally);
        if outcome != DONE {
            return outcome;
        }
    }
    let mut entry = FlowEntry::zeroed();
    // SAFETY: the helper has no preconditions.
    entry.opened_ns = unsafe { bpf_ktime_get_ns() };
    entry.by_guest = packet.from_guest.into();
    entry.share = if own { share::GUEST } else { share::INBOUND } as u8;
    if packet.is_syn() {
        (entry.opening, entry.token) = (opening::SYN, packet.seq);
    } else if packet.fragment != fragment::WHOLE {
        (entry.opening, entry.token) = (opening::FRAGMENT, packet.fragment_id);
    }
    let flags = if old.is_some() { BPF_ANY } else { BPF_NOEXIST };
    #[expect(clippy::needless_borrows_for_generic_args, reason = "copies would not fit the stack")]
    if FLOWS.insert(&packet.key, &entry, flags.into()).is_err() {
        // Another CPU may have opened it first, and then the packet has a flow after all.
        return if old.is_none() && lookup(&packet.key).is_some() { DONE } else { loss::HOST };
    }
    if own {
        add(&mut tally.opened[share::GUEST], 1);
    } else {
        add(&mut tally.opened[share::INBOUND], 1);
    }
    if announce(record::OPENED, &packet.key, &entry, control, tally) != DONE {
        if let Some(entry) = lookup(&packet.key) {
            entry.unannounced = 1;
        }
        add(&mut tally.unannounced, 1);
    }
    DONE
}

#[inline(never)]
fn announce(
    kind: u32,
    key: &FlowKey,
    entry: &FlowEntry,
    control: &LinkControl,
    tally: &mut LinkTally,
) -> usize {
    let share = usize::from(entry.share) & 1;
    if tally.records[share] >= control.record_allowance[share] {
        return share;
    }
    let Some(mut slot) = RECORDS.reserve::<FlowRecord>(0) else { return loss::HOST };
    let record = slot.as_mut_ptr();
    // SAFETY: the slot is ours until it is submitted. Field by field, to spare the stack.
    unsafe {
        (*record).key = *key;
        (*record).entry = *entry;
        (*record).kind = kind;
        (*record).share = share as u32;
    }
    slot.submit(0);
    add(&mut tally.records[share], 1);
    DONE
}

/// Counts the packet. Returns whether it is the one that ended a TCP connection.
#[inline(never)]
fn update<const HAS_SLOTS: bool>(entry: &mut FlowEntry, packet: &Packet, seen: &Sighting) -> bool {
    let (was_ended, flags) = (entry.ended(), packet.tcp_flags);
    let slot = if HAS_SLOTS { slots::of(&packet.key, entry) } else { None };
    match slot {
        Some(slot) => counts::in_slot(slot, packet.from_guest, &packet.segment(), &seen.amount),
        None => counts::in_table(entry, packet.from_guest, &packet.segment(), &seen.amount),
    }
    let side = if packet.from_guest { &mut entry.sent } else { &mut entry.received };
    side.last_ns = seen.now;
    if flags & ACK != 0 {
        side.ack = 1;
    }
    if flags & FIN != 0 {
        side.fin = 1;
    }
    if flags & RST != 0 {
        side.rst = 1;
    }
    !was_ended && entry.ended()
}
