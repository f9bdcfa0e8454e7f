//! What the benchmark holds the TAP witness against. None of it is ever attached.
#![no_std]
#![no_main]

use aya_ebpf::{
    bindings::BPF_NOEXIST,
    helpers::generated::bpf_ktime_get_coarse_ns,
    macros::{classifier, map},
    maps::{Array, HashMap, ProgramArray},
    programs::TcContext,
};
use crosswitness_ebpf::{TCX_NEXT, add};

crosswitness_ebpf::object!();

const FLOWS: u32 = 10_000;

/// Packets, bytes and the last time, by addresses, ports and protocol.
#[map]
static COUNTS: HashMap<[u32; 10], [u64; 3]> = HashMap::with_max_entries(1 << 16, 0);
/// Each flow's destination address and its ports, as they stand in a packet.
#[map]
static TUPLES: Array<[u32; 2]> = Array::with_max_entries(FLOWS, 0);
#[map]
static TURN: Array<u32> = Array::with_max_entries(1, 0);
#[map]
static SUBJECT: ProgramArray = ProgramArray::with_max_entries(1, 0);

/// The 32 bits at an offset of a packet of TCP over IPv4.
#[inline(always)]
fn words(context: &TcContext) -> Option<impl Fn(usize) -> *mut u32> {
    let start = context.data();
    (start + 54 <= context.data_end()).then_some(move |offset| (start + offset) as *mut u32)
}

#[classifier]
fn empty(_: TcContext) -> i32 {
    TCX_NEXT
}

/// A bare shared hash counter: a 40-byte key, two atomic adds and the coarse clock.
#[classifier]
fn counter(context: TcContext) -> i32 {
    let Some(at) = words(&context) else { return TCX_NEXT };
    // SAFETY: `words` has checked the range, a map's value outlives the program's run, and the
    // clock helper has no preconditions.
    unsafe {
        let [proto, source, destination, ports] =
            [20, 26, 30, 34].map(|offset| at(offset).read_volatile());
        let key = [0, 0, 0, source, 0, 0, 0, destination, ports, proto >> 24];
        match COUNTS.get_ptr_mut(key) {
            Some(counts) => {
                add(&mut (*counts)[0], 1);
                add(&mut (*counts)[1], context.len().into());
                (*counts)[2] = bpf_ktime_get_coarse_ns();
            }
            None => _ = COUNTS.insert(key, [1, context.len().into(), 0], BPF_NOEXIST.into()),
        }
    }
    TCX_NEXT
}

/// Makes the packet one of the next flow, and hands it to the program that is being measured.
#[classifier]
fn next_flow(context: TcContext) -> i32 {
    let (Some(at), Some(turn)) = (words(&context), TURN.get_ptr_mut(0)) else { return TCX_NEXT };
    // SAFETY: as above; only one CPU runs it, and the array holds classifiers.
    unsafe {
        *turn = (*turn + 1) % FLOWS;
        let Some(&[destination, ports]) = TUPLES.get(*turn) else { return TCX_NEXT };
        at(30).write_volatile(destination);
        at(34).write_volatile(ports);
        SUBJECT.tail_call(&context, 0);
    }
    TCX_NEXT
}
