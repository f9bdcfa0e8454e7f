//! Hybrid vsock is emulated in user space. All that the kernel sees of a guest's connection is its
//! VMM's connect to the Unix socket `<uds>_<port>`.
#![no_std]
#![no_main]

use aya_ebpf::{
    EbpfContext,
    helpers::bpf_probe_read_kernel_buf,
    macros::{fexit, map},
    maps::{HashMap, RingBuf},
    programs::FExitContext,
};
use crosswitness_common::vmm::action;
use crosswitness_ebpf::budget;

crosswitness_ebpf::object!();

const SUN_PATH_BYTES: usize = 108;

/// By process id.
#[map]
static BUDGETS: budget::Budgets = HashMap::with_max_entries(4096, 0);
#[map]
static RECORDS: RingBuf = RingBuf::with_byte_size(1 << 20, 0);

#[fexit(function = "unix_stream_connect")]
fn unix_stream_connect(context: FExitContext) -> u32 {
    let process = context.tgid().into();
    let Some(budget) = budget::find(&BUDGETS, process) else { return 0 };
    // The kernel's own copy of the address, which it has ended with a NUL.
    let (address, status) = (context.arg::<usize>(1), context.arg::<i32>(4));
    budget::report(&RECORDS, process, budget, action::HYBRID_CONNECT, |record| {
        (record.status, record.path[SUN_PATH_BYTES]) = (status, 0);
        // SAFETY: a read at a wrong address fails; it cannot fault.
        let _ = unsafe {
            bpf_probe_read_kernel_buf(
                (address + 2) as *const u8,
                &mut record.path[..SUN_PATH_BYTES],
            )
        };
    });
    0
}
