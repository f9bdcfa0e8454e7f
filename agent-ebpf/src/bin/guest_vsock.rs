//! In a guest: reports each vsock connection request as it is made, in its process's context.
#![no_std]
#![no_main]

use aya_ebpf::{
    macros::{map, tracepoint},
    maps::{Array, RingBuf},
    programs::TracePointContext,
};
use crosswitness_common::{
    process::VsockConnect,
    vmm::{VsockOffsets, op},
};
use crosswitness_ebpf::{VsockHeader, add, current_task};

crosswitness_ebpf::object!();

const HOST_CID: u32 = 2;

#[map]
static OFFSETS: Array<VsockOffsets> = Array::with_max_entries(1, 0);
#[map]
static CONNECTS: RingBuf = RingBuf::with_byte_size(32 << 10, 0);
#[map]
static DROPPED: Array<u64> = Array::with_max_entries(1, 0);

#[tracepoint]
fn virtio_transport_alloc_pkt(context: TracePointContext) -> u32 {
    let header = OFFSETS.get(0).and_then(|offsets| VsockHeader::read(&context, offsets));
    if let Some(header) =
        header.filter(|header| header.op == op::REQUEST && header.dst_cid == HOST_CID)
    {
        let connect = VsockConnect {
            task: current_task(),
            src_port: header.src_port,
            dst_port: header.dst_port,
        };
        if CONNECTS.output::<VsockConnect>(connect, 0).is_err()
            && let Some(dropped) = DROPPED.get_ptr_mut(0)
        {
            // SAFETY: array values live as long as the program.
            add(unsafe { &mut *dropped }, 1);
        }
    }
    0
}
