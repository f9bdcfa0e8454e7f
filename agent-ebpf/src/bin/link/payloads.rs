//! Copies to user space the only payloads that hold names: DNS, and the start of a TLS connection.

use aya_ebpf::{helpers::generated::bpf_skb_load_bytes, macros::map, maps::PerCpuArray};
use crosswitness_common::{
    flow::{FlowEntry, MAX_PAYLOAD_BYTES, PayloadHeader, TCP, UDP, hello, opening, record, shape},
    packet::{Bytes, Packet, fragment},
};
use crosswitness_ebpf::{Skb, add};

use crate::table::{self, RECORDS};

const DNS_PORT: u16 = 53;
const TLS_HANDSHAKE: u8 = 22;

#[repr(C)]
struct Payload {
    header: PayloadHeader,
    bytes: [u8; MAX_PAYLOAD_BYTES],
}

#[map]
static PAYLOAD: PerCpuArray<Payload> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
pub fn capture(link: u32, skb: &Skb, packet: &Packet, entry: &mut FlowEntry) {
    let open_question =
        packet.key.remote_port == DNS_PORT || (packet.from_guest && entry.hello != hello::OVER);
    if packet.payload != 0 && open_question {
        examine(link, skb, packet, entry);
    }
}

#[inline(never)]
fn examine(link: u32, skb: &Skb, packet: &Packet, entry: &mut FlowEntry) {
    let readable = packet.key.shape == shape::ORDINARY && packet.fragment != fragment::LATER;
    let length = match (packet.key.proto, packet.key.remote_port) {
        (UDP | TCP, DNS_PORT) if readable => packet.payload,
        (TCP, _) if readable && entry.by_guest != 0 && entry.opening == opening::SYN => {
            hello_bytes(skb, packet, entry)
        }
        _ => {
            entry.hello = hello::OVER;
            0
        }
    };
    if length != 0 {
        send(link, skb, packet, entry, length);
    }
}

/// How much of this segment may belong to a ClientHello.
#[inline(always)]
fn hello_bytes(skb: &Skb, packet: &Packet, entry: &mut FlowEntry) -> u32 {
    let offset =
        if packet.is_syn() { 0 } else { packet.seq.wrapping_sub(entry.token).wrapping_sub(1) };
    if offset == 0 {
        if skb.load(packet.headers) != Some([TLS_HANDSHAKE]) {
            entry.hello = hello::OVER;
            return 0;
        }
        // If the first record holds the whole message, nothing after that record is needed.
        if let Some([_, _, _, r0, r1, _, 0, m0, m1]) =
            skb.load(packet.headers).filter(|_| packet.payload >= 9)
        {
            let (record, message) = (u16::from_be_bytes([r0, r1]), u16::from_be_bytes([m0, m1]));
            if u32::from(record) >= u32::from(message) + 4 {
                entry.hello = record.saturating_add(5).min(MAX_PAYLOAD_BYTES as u16);
            }
        }
    }
    let end =
        if entry.hello == hello::UNKNOWN { MAX_PAYLOAD_BYTES as u32 } else { entry.hello.into() };
    // Well past the end, so that a segment that was lost has had time to be sent again.
    if offset > 4 * MAX_PAYLOAD_BYTES as u32 {
        entry.hello = hello::OVER;
    }
    end.saturating_sub(offset).min(packet.payload)
}

#[inline(never)]
fn send(link: u32, skb: &Skb, packet: &Packet, entry: &FlowEntry, length: u32) {
    let (Some((control, tally)), Some(payload)) = (table::state(link), PAYLOAD.get_ptr_mut(0))
    else {
        return;
    };
    if control.payload_allowance == 0 {
        return;
    }
    if tally.payload_bytes >= control.payload_allowance {
        return add(&mut tally.payloads_lost, 1);
    }
    // SAFETY: the value is this CPU's.
    let payload = unsafe { &mut *payload };
    payload.header.key = packet.key;
    payload.header.kind = record::PAYLOAD;
    payload.header.opened_ns = entry.opened_ns;
    payload.header.seq = packet.seq.wrapping_add(packet.is_syn().into());
    payload.header.from_guest = packet.from_guest.into();
    // Opaque to the compiler, which would otherwise drop the bounds that the verifier needs.
    let last = core::hint::black_box(u64::from(length.min(MAX_PAYLOAD_BYTES as u32)) - 1);
    let length = (last & (MAX_PAYLOAD_BYTES as u64 - 1)) + 1;
    let size = size_of::<PayloadHeader>() + length as usize;
    // SAFETY: `length` is at most the size of `bytes`, and the helper checks the packet's range.
    let sent = unsafe {
        let context = core::ptr::from_ref(skb.fields()).cast();
        bpf_skb_load_bytes(
            context,
            packet.headers,
            payload.bytes.as_mut_ptr().cast(),
            length as u32,
        ) == 0
            && RECORDS
                .output::<[u8]>(
                    core::slice::from_raw_parts(core::ptr::from_ref(payload).cast(), size),
                    0,
                )
                .is_ok()
    };
    if sent {
        add(&mut tally.payload_bytes, size as u64);
    } else {
        add(&mut tally.payloads_lost, 1);
    }
}
