//! Counts the flows on network devices. No path here drops, changes or diverts a packet.
//!
//! These programs are loaded once, and each device's entry program hands over to them. A guest
//! shares no `CURRENT_LINK` with its entry program, so there it stays `GUEST_LINK`.
#![no_std]
#![no_main]

mod fragments;
mod payloads;
mod table;

use aya_ebpf::{
    EbpfContext,
    helpers::generated::{bpf_ktime_get_coarse_ns, bpf_ktime_get_ns},
    macros::{classifier, map, socket_filter},
    maps::PerCpuArray,
    programs::{SkBuffContext, TcContext},
};
use crosswitness_common::{
    flow::{GUEST_LINK, LinkName, TCP, UDP, segments},
    packet::{Bytes, Packet},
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
    tcx(&context, false)
}

#[classifier]
fn tcx_egress(context: TcContext) -> i32 {
    tcx(&context, true)
}

#[inline(always)]
fn tcx(context: &TcContext, outgoing: bool) -> i32 {
    // SAFETY: it is this program's context, and the clock helper has no preconditions.
    let (skb, now) = unsafe { (Skb::new(context.as_ptr()), bpf_ktime_get_coarse_ns()) };
    witness(context, &skb, outgoing, now, if outgoing { skb.fields().gso_size } else { 0 });
    TCX_NEXT
}

/// For a packet socket, which needs neither TCX nor a qdisc, and sees packets after segmentation.
#[socket_filter]
fn packet_socket(context: SkBuffContext) -> i64 {
    // SAFETY: it is this program's context, and the clock helper has no preconditions.
    let (skb, now) = unsafe { (Skb::new(context.as_ptr()), bpf_ktime_get_ns()) };
    witness(&context, &skb, skb.fields().pkt_type == PACKET_OUTGOING, now, 0);
    // The number of bytes to queue on our own socket. The packet itself is not affected.
    0
}

#[inline(always)]
fn witness(context: &impl EbpfContext, skb: &Skb, outgoing: bool, now: u64, segment_size: u32) {
    let (Some(&link), Some(packet)) = (CURRENT_LINK.get(0), PACKET.get_ptr_mut(0)) else { return };
    // SAFETY: array values live as long as the program, and this one is this CPU's.
    let packet = unsafe { &mut *packet };
    let tagged = skb.fields().vlan_present != 0;
    let vlan = if tagged { skb.fields().vlan_tci as u16 & 0x0fff } else { 0 };
    *packet = Packet::new(outgoing == (link.guest_is_peer == 0), vlan);
    packet.key.link = if link.id == GUEST_LINK { skb.fields().ifindex } else { link.id };
    parse(skb, packet);
    fragments::place(link.id, packet);

    let extra_segments = match segment_size {
        0 => 0,
        size if table::control(link.id).is_some_and(|c| c.segments & burst_kind(packet) != 0) => {
            u64::from(packet.payload.saturating_sub(1) / size)
        }
        _ => 0,
    };
    let tag = if tagged { 4 } else { 0 };
    let sighting = Sighting {
        now,
        packets: 1 + extra_segments,
        bytes: u64::from(skb.size()) + tag + extra_segments * (u64::from(packet.headers) + tag),
    };
    match table::count(link.id, skb, packet, &sighting) {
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

#[inline(always)]
fn burst_kind(packet: &Packet) -> u32 {
    match (packet.key.proto, packet.key.ip_version) {
        (TCP, 4) => segments::TCP4,
        (TCP, _) => segments::TCP6,
        (UDP, _) => segments::UDP,
        _ => 0,
    }
}
