//! Keeps each watched subject to its share of a ring, and counts what does not fit.

use aya_ebpf::{
    helpers::generated::bpf_ktime_get_ns,
    maps::{HashMap, RingBuf},
};
use crosswitness_common::vmm::{Budget, RECORDS_PER_SECOND, VmmRecord};

use crate::{add, current_task};

pub type Budgets = HashMap<u64, Budget>;

#[inline(always)]
pub fn find(budgets: &Budgets, subject: u64) -> Option<&'static mut Budget> {
    // SAFETY: the kernel keeps a map value's memory valid until the program returns.
    budgets.get_ptr_mut(subject).map(|budget| unsafe { &mut *budget })
}

/// A rough second: a shift is cheaper than a division.
#[inline(always)]
pub fn second() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_ktime_get_ns() >> 30 }
}

/// Whether one more record may be sent now.
#[inline(always)]
pub fn admit(budget: &mut Budget) -> bool {
    let second = second();
    if budget.second != second {
        (budget.second, budget.used) = (second, 0);
    }
    let admitted = budget.used < RECORDS_PER_SECOND;
    add(if admitted { &mut budget.used } else { &mut budget.over_quota }, 1);
    admitted
}

/// Sends a record about the current task. `fill` sets what is particular to the action.
#[inline(always)]
pub fn report(
    ring: &RingBuf,
    subject: u64,
    budget: &mut Budget,
    action: u32,
    fill: impl FnOnce(&mut VmmRecord),
) {
    if !admit(budget) {
        return;
    }
    let Some(mut slot) = ring.reserve::<VmmRecord>(0) else { return add(&mut budget.no_room, 1) };
    // SAFETY: the slot is ours until it is submitted, and any bytes are a valid record.
    let record = unsafe { &mut *slot.as_mut_ptr() };
    (record.subject, record.action, record.task) = (subject, action, current_task());
    record.path[0] = 0;
    fill(record);
    slot.submit(0);
}
