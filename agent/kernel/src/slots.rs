//! User space's side of [`crosswitness_common::slot`], through shared memory.

use std::{
    os::fd::AsFd,
    ptr::{self, NonNull},
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use anyhow::{Context, Result, bail};
use aya::maps::Map;
use crosswitness_common::{
    flow::{FlowEntry, FlowKey},
    slot::{self, Slot, state},
};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

/// A program holds a claim for well under a microsecond, unless its CPU is taken from it.
const PATIENCE: u32 = 100_000;

pub(crate) struct Slots {
    first: NonNull<Slot>,
    count: usize,
}

// SAFETY: the memory is the kernel's too, so all access to it is atomic or volatile already.
unsafe impl Send for Slots {}
// SAFETY: as above.
unsafe impl Sync for Slots {}

/// A slot that holds one flow's counts.
struct Held<'a> {
    state: &'a AtomicU64,
    slot: NonNull<Slot>,
}

impl Held<'_> {
    fn read(&self) -> Slot {
        // SAFETY: it is mapped for as long as `state` is, and any bytes are a `Slot`.
        unsafe { self.slot.read_volatile() }
    }
}

impl Slots {
    pub(crate) fn new(map: Map) -> Result<Self> {
        let Map::Array(data) = map else { bail!("the slots are not an array") };
        let (info, access) = (data.info()?, ProtFlags::READ | ProtFlags::WRITE);
        if info.value_size() as usize != size_of::<Slot>() {
            bail!("the slots have another layout than this program");
        }
        let count = info.max_entries() as usize;
        // SAFETY: a new mapping, at an address that the kernel chooses. It keeps the map alive.
        let first = unsafe {
            mmap(
                ptr::null_mut(),
                count * size_of::<Slot>(),
                access,
                MapFlags::SHARED,
                data.fd().as_fd(),
                0,
            )
        };
        Ok(Self {
            first: NonNull::new(first.context("cannot map the slots")?.cast())
                .context("no address")?,
            count,
        })
    }

    fn find(&self, key: &FlowKey, entry: &FlowEntry) -> Option<Held<'_>> {
        let index = Some(slot::index(slot::words(key)) as usize)
            .filter(|index| *index < self.count && entry.is_busy())?;
        // SAFETY: the index is inside the mapping, and a slot starts with its state, aligned.
        let held = unsafe {
            let slot = self.first.add(index);
            Held { state: AtomicU64::from_ptr(slot.as_ptr().cast()), slot }
        };
        let mut states = (0..PATIENCE).map(|_| held.state.load(SeqCst));
        let settled =
            states.find(|state| *state != state::CLAIMED || (std::thread::yield_now(), false).1)?;
        let is_its =
            |slot: Slot| slot.key == *slot::words(key) && slot.opened_ns == entry.opened_ns;
        (settled != state::FREE && is_its(held.read())).then_some(held)
    }

    /// A table's entry, with what its slot has counted so far.
    pub(crate) fn add(&self, key: &FlowKey, entry: FlowEntry) -> FlowEntry {
        self.find(key, &entry).map_or(entry, |held| entry.plus(&held.read()))
    }

    /// Likewise for an entry that has left the table, whose slot is then free for another flow.
    pub(crate) fn release(&self, key: &FlowKey, entry: FlowEntry) -> FlowEntry {
        let Some(held) = self.find(key, &entry) else { return entry };
        held.state.store(state::RETIRED, SeqCst);
        // A system call is longer than what is left of a packet that was being counted.
        std::thread::yield_now();
        let all = entry.plus(&held.read());
        held.state.store(state::FREE, SeqCst);
        all
    }

    /// Stops the counting, so that a crash before [`Self::release`] leaves no flow unseen.
    pub(crate) fn retire(&self, key: &FlowKey, entry: &FlowEntry) {
        self.find(key, entry).inspect(|held| held.state.store(state::RETIRED, SeqCst));
    }
}

impl Drop for Slots {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and nothing borrows from it any more.
        let _ = unsafe { munmap(self.first.as_ptr().cast(), self.count * size_of::<Slot>()) };
    }
}
