//! In a guest: reports every fork, exec and exit, however short the process's life.
#![no_std]
#![no_main]

use core::mem::offset_of;

use aya_ebpf::{
    EbpfContext,
    helpers::{bpf_probe_read_kernel_str_bytes, generated::bpf_ktime_get_ns},
    macros::{map, tracepoint},
    maps::{Array, RingBuf},
    programs::TracePointContext,
};
use crosswitness_common::process::{PATH_BYTES, ProcessOffsets, ProcessRecord, change};
use crosswitness_ebpf::{add, current_task, dynamic_text};

crosswitness_ebpf::object!();

const CLONE_THREAD: u64 = 0x10000;

#[map]
static OFFSETS: Array<ProcessOffsets> = Array::with_max_entries(1, 0);
/// Holds the fork, exec and exit of some 350 processes.
#[map]
static CHANGES: RingBuf = RingBuf::with_byte_size(64 << 10, 0);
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
    let mut record = ProcessRecord {
        // SAFETY: it has no preconditions.
        time_ns: unsafe { bpf_ktime_get_ns() },
        kind,
        child,
        task: current_task(),
        padding: 0,
        path: [0; PATH_BYTES],
    };
    let read = |path| {
        // SAFETY: a read at a wrong address fails; it cannot fault.
        unsafe { bpf_probe_read_kernel_str_bytes(path, &mut record.path) }.map_or(0, <[u8]>::len)
    };
    let length = path.map_or(0, read).min(PATH_BYTES);
    let used = &bytemuck::bytes_of(&record)[..offset_of!(ProcessRecord, path) + length];
    if CHANGES.output::<[u8]>(used, 0).is_err()
        && let Some(dropped) = DROPPED.get_ptr_mut(0)
    {
        // SAFETY: array values live as long as the program.
        add(unsafe { &mut *dropped }, 1);
    }
}
