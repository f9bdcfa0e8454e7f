//! Counts the flows on network devices. No path here drops, changes or diverts a packet.
//!
//! These programs are loaded once, and each device's entry program hands over to them. A guest
//! shares no `CURRENT_LINK` with its entry program, so there it stays `GUEST_LINK`.
#![no_std]
#![no_main]

mod counts;
mod fragments;
mod payloads;
mod slots;
mod table;

use aya_ebpf::{
    EbpfContext,
    helpers::generated::{bpf_ktime_get_coarse_ns, bpf_ktime_get_ns},
    macros::{classifier, map, socket_filter},
    maps::PerCpuArray,
    programs::{SkBuffContext, TcContext},
};
use counts::Amount;
use crosswitness_common::{
    flow::{GUEST_LINK, LinkName},
    packet::Packet,
};
use crosswitness_ebpf::{Skb, TCX_NEXT};
use table::{Note, Sighting};

crosswitness_ebpf::object!();

const PACKET_OUTGOING: u32 = 4;

// Packets are handled with bottom halves off, so a CPU works on one at a time.
#[map]
static CURRENT_LINK: PerCpuArray<LinkName> = PerCpuArray::with_max_entries(1, 0);
#[map]
static PACKET: PerCpuArray<Packet> = PerCpuArray::with_max_entries(1, 0);

#[classifier]
fn tcx_ingress(context: TcContext) -> i32 {
    tcx::<false>(&context)
}

#[classifier]
fn tcx_egress(context: TcContext) -> i32 {
    tcx::<true>(&context)
}

#[inline(always)]
fn tcx<const OUTGOING: bool>(context: &TcContext) -> i32 {
    if !hasten::<OUTGOING>(context.as_ptr()) {
        // SAFETY: it is this program's context, and the clock helper has no preconditions.
        let (skb, now) = unsafe { (Skb::new(context.as_ptr()), bpf_ktime_get_coarse_ns()) };
        witness::<true>(
            context,
            &skb,
            OUTGOING,
            now,
            if OUTGOING { skb.fields().gso_size } else { 0 },
        );
    }
    TCX_NEXT
}

// A function of its own, so that its stack does not add to that of the long way.
#[inline(never)]
fn hasten<const OUTGOING: bool>(context: *mut core::ffi::c_void) -> bool {
    // SAFETY: it is this program's context.
    let skb = unsafe { Skb::new(context) };
    let segment_size = if OUTGOING { skb.fields().gso_size } else { 0 };
    // Each direction gets its own copy, with no choices left to make at run time.
    match CURRENT_LINK.get(0) {
        Some(&link) if OUTGOING == (link.guest_is_peer == 0) => {
            slots::hasten(link, &skb, true, segment_size)
        }
        Some(&link) => slots::hasten(link, &skb, false, segment_size),
        None => false,
    }
}

/// The id of a tag that the kernel has taken out of the frame, or 0.
#[inline(always)]
fn vlan(skb: &Skb) -> u16 {
    if skb.fields().vlan_present != 0 { skb.fields().vlan_tci as u16 & 0x0fff } else { 0 }
}

/// For a packet socket, which needs neither TCX nor a qdisc, and sees packets after segmentation.
#[socket_filter]
fn packet_socket(context: SkBuffContext) -> i64 {
    // SAFETY: it is this program's context, and the clock helper has no preconditions.
    let (skb, now) = unsafe { (Skb::new(context.as_ptr()), bpf_ktime_get_ns()) };
    witness::<false>(&context, &skb, skb.fields().pkt_type == PACKET_OUTGOING, now, 0);
    // The number of bytes to queue on our own socket. The packet itself is not affected.
    0
}

#[inline(always)]
fn witness<const HAS_SLOTS: bool>(
    context: &impl EbpfContext,
    skb: &Skb,
    outgoing: bool,
    now: u64,
    segment_size: u32,
) {
    let (Some(&link), Some(packet)) = (CURRENT_LINK.get(0), PACKET.get_ptr_mut(0)) else { return };
    // SAFETY: array values live as long as the program, and this one is this CPU's.
    let packet = unsafe { &mut *packet };
    *packet = Packet::new(outgoing == (link.guest_is_peer == 0), vlan(skb));
    packet.key.link = if link.id == GUEST_LINK { skb.fields().ifindex } else { link.id };
    parse(skb, packet);
    fragments::place(link.id, packet);

    let sighting = Sighting {
        now,
        amount: Amount::of(link.id, skb, &packet.key, &packet.segment(), segment_size),
    };
    match table::count::<HAS_SLOTS>(link.id, skb, packet, &sighting) {
        Note::Nothing => {}
        Note::FirstFlow => aya_log_ebpf::debug!(context, "link {}: first flow", packet.key.link),
        Note::FirstHostLoss => {
            aya_log_ebpf::warn!(context, "link {}: the flow table is full", packet.key.link);
        }
    }
}

// A function of its own, so that its buffers do not add to the stack of what follows.
#[inline(never)]
fn parse(skb: &Skb, packet: &mut Packet) {
    packet.read_ethernet(skb);
}
