//! In a guest: reports every fork, exec and exit, however short the process's life.
#![no_std]
#![no_main]

use aya_ebpf::{
    EbpfContext,
    helpers::{bpf_probe_read_kernel_str_bytes, generated::bpf_ktime_get_ns},
    macros::{map, tracepoint},
    maps::{Array, RingBuf},
    programs::TracePointContext,
};
use crosswitness_common::process::{ProcessOffsets, ProcessRecord, change};
use crosswitness_ebpf::{add, current_task, dynamic_text};

crosswitness_ebpf::object!();

const CLONE_THREAD: u64 = 0x10000;

#[map]
static OFFSETS: Array<ProcessOffsets> = Array::with_max_entries(1, 0);
#[map]
static CHANGES: RingBuf = RingBuf::with_byte_size(256 * 1024, 0);
#[map]
static DROPPED: Array<u64> = Array::with_max_entries(1, 0);

#[tracepoint]
fn task_newtask(context: TracePointContext) -> u32 {
    let Some(offsets) = OFFSETS.get(0) else { return 0 };
    // SAFETY: a read at a wrong offset fails or gives a wrong number; it cannot fault.
    let (child, flags) = unsafe {
        (
            context.read_at::<u32>(offsets.newtask_pid as usize),
            context.read_at::<u64>(offsets.newtask_clone_flags as usize),
        )
    };
    if let (Ok(child), Ok(flags)) = (child, flags)
        && flags & CLONE_THREAD == 0
    {
        report(change::FORK, child, None);
    }
    0
}

#[tracepoint]
fn sched_process_exec(context: TracePointContext) -> u32 {
    let Some(offsets) = OFFSETS.get(0) else { return 0 };
    report(change::EXEC, 0, Some(dynamic_text(&context, offsets.exec_filename)));
    0
}

#[tracepoint]
fn sched_process_exit(context: TracePointContext) -> u32 {
    if context.pid() == context.tgid() {
        report(change::EXIT, 0, None);
    }
    0
}

#[inline(always)]
fn report(kind: u32, child: u32, path: Option<*const u8>) {
    let Some(mut slot) = CHANGES.reserve::<ProcessRecord>(0) else {
        if let Some(dropped) = DROPPED.get_ptr_mut(0) {
            // SAFETY: array values live as long as the program.
            add(unsafe { &mut *dropped }, 1);
        }
        return;
    };
    // SAFETY: the slot is ours until it is submitted, and any bytes are a valid record.
    unsafe {
        let record = &mut *slot.as_mut_ptr();
        record.time_ns = bpf_ktime_get_ns();
        record.kind = kind;
        record.child = child;
        record.task = current_task();
        record.path[0] = 0;
        if let Some(path) = path {
            let _ = bpf_probe_read_kernel_str_bytes(path, &mut record.path);
        }
    }
    slot.submit(0);
}
