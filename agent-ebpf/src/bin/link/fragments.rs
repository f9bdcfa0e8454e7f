//! Gives later fragments, which have no ports, the key of their datagram's first fragment.

use aya_ebpf::{bindings::BPF_F_NO_PREALLOC, macros::map, maps::HashMap};
use crosswitness_common::{
    flow::{Datagram, Datagrams},
    packet::{Packet, fragment},
};

const SLOTS: u32 = (size_of::<Datagrams>() / size_of::<Datagram>() / 2) as u32;

/// By link, so that a neighbour cannot push entries out.
#[map]
static DATAGRAMS: HashMap<u32, Datagrams> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[inline(always)]
pub fn place(link: u32, packet: &mut Packet) {
    if packet.fragment != fragment::WHOLE {
        place_fragment(link, packet);
    }
}

#[inline(never)]
fn place_fragment(link: u32, packet: &mut Packet) {
    let [a, b, c, d, ..]: [u64; 6] = bytemuck::cast(packet.key);
    let mix =
        |hash: u64, word: u64| (hash.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let addresses = mix(mix(mix(mix(1, a), b), c), d);
    let tag = mix(addresses, packet.fragment_id.into());
    let half = if packet.from_guest { 0 } else { SLOTS };
    let index = half + ((addresses >> 32) as u32).wrapping_add(packet.fragment_id) % SLOTS;
    let Some(slots) = DATAGRAMS.get_ptr_mut(link) else { return };
    // SAFETY: the kernel keeps a map value's memory valid until the program returns.
    let Some(slot) = (unsafe { &mut *slots }).get_mut(index as usize) else { return };
    let key = &mut packet.key;
    if packet.fragment == fragment::FIRST {
        *slot = Datagram {
            tag,
            guest_port: key.guest_port,
            remote_port: key.remote_port,
            proto: key.proto,
            shape: key.shape,
            icmp_type: key.icmp_type,
            padding: 0,
        };
    } else if slot.tag == tag && (key.ip_version == 6 || key.proto == slot.proto) {
        // In IPv6 the protocol is not part of a datagram's identity.
        key.guest_port = slot.guest_port;
        key.remote_port = slot.remote_port;
        key.proto = slot.proto;
        key.shape = slot.shape;
        key.icmp_type = slot.icmp_type;
    }
}
