//! Names the device that a packet is on, and hands over to the programs of `link`.
//!
//! This is what is loaded for each device. It is a few instructions, so that a new VM is
//! witnessed without waiting for the verifier. If there is nothing to hand over to, the packet
//! goes on as it would without us.
#![no_std]
#![no_main]

use aya_ebpf::{
    EbpfContext,
    macros::{classifier, map, socket_filter},
    maps::{Array, PerCpuArray, ProgramArray},
    programs::{SkBuffContext, TcContext},
};
use crosswitness_common::flow::{LinkName, target};
use crosswitness_ebpf::TCX_NEXT;

crosswitness_ebpf::object!();

#[map]
static NAME: Array<LinkName> = Array::with_max_entries(1, 0);
// These are shared. A program array holds programs of one type only.
#[map]
static CURRENT_LINK: PerCpuArray<LinkName> = PerCpuArray::with_max_entries(1, 0);
#[map]
static CLASSIFIERS: ProgramArray = ProgramArray::with_max_entries(2, 0);
#[map]
static FILTERS: ProgramArray = ProgramArray::with_max_entries(1, 0);

#[classifier]
fn cw_ingress(context: TcContext) -> i32 {
    hand_over(&context, &CLASSIFIERS, target::INGRESS);
    TCX_NEXT
}

#[classifier]
fn cw_egress(context: TcContext) -> i32 {
    hand_over(&context, &CLASSIFIERS, target::EGRESS);
    TCX_NEXT
}

#[socket_filter]
fn cw_socket(context: SkBuffContext) -> i64 {
    hand_over(&context, &FILTERS, 0);
    0
}

#[inline(always)]
fn hand_over(context: &impl EbpfContext, programs: &ProgramArray, index: u32) {
    if let (Some(name), Some(current)) = (NAME.get(0), CURRENT_LINK.get_ptr_mut(0)) {
        // SAFETY: the value is this CPU's, and the array holds programs for this context.
        unsafe {
            *current = *name;
            programs.tail_call(context, index);
        }
    }
}
