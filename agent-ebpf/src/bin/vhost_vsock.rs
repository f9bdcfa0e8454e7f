//! Counts vhost-vsock connections by CID and port, with a record when one opens and one when it
//! ends.
#![no_std]
#![no_main]

use aya_ebpf::{
    bindings::{BPF_F_NO_PREALLOC, BPF_NOEXIST},
    macros::{map, tracepoint},
    maps::{Array, HashMap, RingBuf},
    programs::TracePointContext,
};
use crosswitness_common::vmm::{
    Budget, CONNECTIONS_PER_CID, VsockEntry, VsockKey, VsockOffsets, VsockRecord, op, opener,
};
use crosswitness_ebpf::{VsockHeader, add, budget};

crosswitness_ebpf::object!();

/// By CID.
#[map]
static BUDGETS: budget::Budgets = HashMap::with_max_entries(4096, 0);
#[map]
static RECORDS: RingBuf = RingBuf::with_byte_size(256 << 10, 0);
#[map]
static CONNECTIONS: HashMap<VsockKey, VsockEntry> =
    HashMap::with_max_entries(65_536, BPF_F_NO_PREALLOC);
/// Of the receiving tracepoint, and of the sending one.
#[map]
static OFFSETS: Array<[VsockOffsets; 2]> = Array::with_max_entries(1, 0);

#[tracepoint]
fn virtio_transport_recv_pkt(context: TracePointContext) -> u32 {
    if let Some(h) = OFFSETS.get(0).and_then(|[offsets, _]| VsockHeader::read(&context, offsets)) {
        count(&h, VsockKey { cid: h.src_cid, guest_port: h.src_port, host_port: h.dst_port }, true);
    }
    0
}

#[tracepoint]
fn virtio_transport_alloc_pkt(context: TracePointContext) -> u32 {
    if let Some(h) = OFFSETS.get(0).and_then(|[_, offsets]| VsockHeader::read(&context, offsets)) {
        count(
            &h,
            VsockKey { cid: h.dst_cid, guest_port: h.dst_port, host_port: h.src_port },
            false,
        );
    }
    0
}

#[inline(always)]
fn count(header: &VsockHeader, key: VsockKey, from_guest: bool) {
    let Some(budget) = budget::find(&BUDGETS, key.cid.into()) else { return };
    // On the loopback transport each packet passes both hooks, and whoever dials is the guest.
    let loopback = header.src_cid == header.dst_cid;
    let opener = match (header.op, from_guest) {
        (op::REQUEST, true) => Some(opener::GUEST),
        (op::REQUEST, false) if !loopback => Some(opener::HOST),
        (op::DATA, _) if !loopback => Some(opener::UNKNOWN),
        _ => None,
    };
    if let Some(opener) = opener
        && CONNECTIONS.get_ptr(key).is_none()
    {
        open(key, opener, budget);
    }
    let Some(entry) = CONNECTIONS.get_ptr_mut(key) else { return };
    // SAFETY: the kernel keeps a map value's memory valid until the program returns.
    let entry = unsafe { &mut *entry };
    match header.op {
        op::DATA if from_guest => add(&mut entry.sent, header.len.into()),
        op::DATA => add(&mut entry.received, header.len.into()),
        op::RESPONSE => entry.accepted = 1,
        op::RESET => {
            let record = VsockRecord { entry: *entry, key, closed: 1 };
            if CONNECTIONS.remove(key).is_ok() {
                add(&mut budget.open, u64::MAX);
                announce(&record, budget);
            }
        }
        _ => {}
    }
}

#[inline(always)]
fn open(key: VsockKey, opener: u32, budget: &mut Budget) {
    if budget.open >= CONNECTIONS_PER_CID {
        return add(&mut budget.over_quota, 1);
    }
    if !budget::admit(budget) {
        return;
    }
    let entry = VsockEntry { opener, ..VsockEntry::default() };
    if CONNECTIONS.insert(key, entry, BPF_NOEXIST.into()).is_err() {
        return add(&mut budget.no_room, 1);
    }
    add(&mut budget.open, 1);
    announce(&VsockRecord { entry, key, closed: 0 }, budget);
}

#[inline(always)]
fn announce(record: &VsockRecord, budget: &mut Budget) {
    if RECORDS.output::<VsockRecord>(record, 0).is_err() {
        add(&mut budget.no_room, 1);
    }
}
