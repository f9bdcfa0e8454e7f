//! The cgroup witness: what a VMM itself connects to and runs. Every hook allows what it sees.
#![no_std]
#![no_main]

use aya_ebpf::{
    EbpfContext,
    helpers::{bpf_probe_read_kernel_str_bytes, generated::bpf_get_current_ancestor_cgroup_id},
    macros::{cgroup_sock_addr, map, tracepoint},
    maps::{Array, HashMap, LruHashMap, RingBuf},
    programs::{SockAddrContext, TracePointContext},
};
use crosswitness_common::vmm::{Budget, VmmOffsets, action};
use crosswitness_ebpf::{budget, dynamic_text};

crosswitness_ebpf::object!();

const ALLOW: i32 = 1;
const MAX_DEPTH: i32 = 16;
/// Sends to one destination are reported once in this many seconds.
const SEND_PAUSE: u64 = 10;

#[repr(C)]
struct Destination {
    cgroup: u64,
    address: [u32; 4],
    port: u64,
}

/// By cgroup id.
#[map]
static BUDGETS: budget::Budgets = HashMap::with_max_entries(4096, 0);
#[map]
static RECORDS: RingBuf = RingBuf::with_byte_size(1 << 20, 0);
#[map]
static OFFSETS: Array<VmmOffsets> = Array::with_max_entries(1, 0);
// An evicted entry costs only a repeated record.
#[map]
static RECENT_SENDS: LruHashMap<Destination, u64> = LruHashMap::with_max_entries(1024, 0);
#[map]
static VICTIMS: LruHashMap<u32, u8> = LruHashMap::with_max_entries(1024, 0);

/// The watched cgroup that the current task is in or below.
#[inline(always)]
fn watched() -> Option<(u64, &'static mut Budget)> {
    for depth in 1..=MAX_DEPTH {
        // SAFETY: the helper has no preconditions.
        let cgroup = unsafe { bpf_get_current_ancestor_cgroup_id(depth) };
        if cgroup == 0 {
            break;
        }
        if let Some(budget) = budget::find(&BUDGETS, cgroup) {
            return Some((cgroup, budget));
        }
    }
    None
}

#[cgroup_sock_addr(connect4)]
fn connect4(context: SockAddrContext) -> i32 {
    dial(&context, action::CONNECT, false)
}

#[cgroup_sock_addr(connect6)]
fn connect6(context: SockAddrContext) -> i32 {
    dial(&context, action::CONNECT, true)
}

#[cgroup_sock_addr(sendmsg4)]
fn sendmsg4(context: SockAddrContext) -> i32 {
    dial(&context, action::SEND, false)
}

#[cgroup_sock_addr(sendmsg6)]
fn sendmsg6(context: SockAddrContext) -> i32 {
    dial(&context, action::SEND, true)
}

#[inline(always)]
fn dial(context: &SockAddrContext, action: u32, v6: bool) -> i32 {
    let Some((cgroup, budget)) = watched() else { return ALLOW };
    // SAFETY: the context is valid for the run. Volatile, because the verifier allows only some
    // ways of reading it, and the compiler must not merge the loads into another.
    let (address, port, proto) = unsafe {
        let fields = &*context.sock_addr;
        let read = |field: &u32| core::ptr::read_volatile(field);
        let [a, b, c, d] = &fields.user_ip6;
        let address = match v6 {
            true => [read(a), read(b), read(c), read(d)],
            false => [0, 0, 0xffff_u32.to_be(), read(&fields.user_ip4)],
        };
        (address, u16::from_be(read(&fields.user_port) as u16), read(&fields.protocol) as u16)
    };
    if action == action::SEND {
        let (destination, now) =
            (Destination { cgroup, address, port: port.into() }, budget::second());
        // SAFETY: the kernel keeps a map value's memory valid until the program returns.
        if unsafe { RECENT_SENDS.get(&destination) }.is_some_and(|last| now - last < SEND_PAUSE) {
            return ALLOW;
        }
        let _ = RECENT_SENDS.insert(&destination, now, 0);
    }
    budget::report(&RECORDS, cgroup, budget, action, |record| {
        (record.address, record.port, record.proto) = (bytemuck::cast(address), port, proto);
    });
    ALLOW
}

#[tracepoint]
fn sched_process_exec(context: TracePointContext) -> u32 {
    if let (Some((cgroup, budget)), Some(offsets)) = (watched(), OFFSETS.get(0)) {
        let path = dynamic_text(&context, offsets.exec_filename);
        budget::report(&RECORDS, cgroup, budget, action::EXEC, |record| {
            // SAFETY: a read at a wrong address fails; it cannot fault.
            let _ = unsafe { bpf_probe_read_kernel_str_bytes(path, &mut record.path) };
        });
    }
    0
}

/// This runs in the task that wanted the memory. The victim's cgroup shows when the victim exits.
#[tracepoint]
fn mark_victim(context: TracePointContext) -> u32 {
    let Some(offsets) = OFFSETS.get(0) else { return 0 };
    // SAFETY: a read at a wrong offset fails or gives a wrong number; it cannot fault.
    if let Ok(pid) = unsafe { context.read_at::<u32>(offsets.victim_pid as usize) } {
        let _ = VICTIMS.insert(pid, 1, 0);
    }
    0
}

#[tracepoint]
fn sched_process_exit(context: TracePointContext) -> u32 {
    let killed = VICTIMS.get_ptr(context.pid()).is_some() && VICTIMS.remove(context.pid()).is_ok();
    if (killed || context.pid() == context.tgid())
        && let Some((cgroup, budget)) = watched()
    {
        budget::report(
            &RECORDS,
            cgroup,
            budget,
            if killed { action::OOM_KILL } else { action::EXIT },
            |_| {},
        );
    }
    0
}
