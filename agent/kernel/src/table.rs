//! The kernel's flow table, with the two operations that aya lacks: take, and read in batches.

use std::{
    io,
    os::fd::{AsFd, AsRawFd},
};

use anyhow::{Context, Result, bail};
use aya::maps::{Map, MapData};
use bytemuck::Zeroable;
use crosswitness_common::flow::{FlowEntry, FlowKey};

use crate::{slots::Slots, syscall::bpf};

const LOOKUP: u32 = 1;
const UPDATE: u32 = 2;
const LOOKUP_AND_DELETE: u32 = 21;
const LOOKUP_BATCH: u32 = 24;
const DELETE: u32 = 3;
const NO_EXIST: u64 = 1;
const BATCH: usize = 512;

#[repr(C)]
struct ElementAttr {
    map: u32,
    padding: u32,
    key: u64,
    value: u64,
    flags: u64,
}

#[repr(C)]
struct BatchAttr {
    from: u64,
    next: u64,
    keys: u64,
    values: u64,
    count: u32,
    map: u32,
    flags: [u64; 2],
}

/// Every entry that it gives includes what the flow's slot has counted.
pub(crate) struct FlowTable(MapData, Slots);

impl FlowTable {
    pub(crate) fn new(map: Map, slots: Map) -> Result<Self> {
        let Map::HashMap(data) = map else { bail!("the flow table is not a hash map") };
        let info = data.info()?;
        let sizes = [info.key_size(), info.value_size()].map(|size| size as usize);
        if sizes != [size_of::<FlowKey>(), size_of::<FlowEntry>()] {
            bail!("the flow table has another layout than this program");
        }
        Ok(Self(data, Slots::new(slots)?))
    }

    pub(crate) fn get(&self, key: &FlowKey) -> Option<FlowEntry> {
        self.lookup(key).map(|entry| self.1.add(key, entry))
    }

    /// For an entry that the kernel has replaced: all its counts. Call it once.
    pub(crate) fn settle(&self, key: &FlowKey, entry: FlowEntry) -> FlowEntry {
        self.1.release(key, entry)
    }

    fn lookup(&self, key: &FlowKey) -> Option<FlowEntry> {
        let mut entry = FlowEntry::zeroed();
        self.element(LOOKUP, key, Some(&mut entry), 0).ok().map(|()| entry)
    }

    /// Removes the entry that was `known`, and returns it, so that no packet is counted in between.
    pub(crate) fn take(&self, key: &FlowKey, known: &FlowEntry) -> Option<FlowEntry> {
        self.1.retire(key, known);
        let mut entry = FlowEntry::zeroed();
        let taken = match self.element(LOOKUP_AND_DELETE, key, Some(&mut entry), 0) {
            Ok(()) => Some(entry),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            // Guest kernels before 5.14 cannot do it in one step.
            Err(_) => self.lookup(key).filter(|_| self.element(DELETE, key, None, 0).is_ok()),
        };
        taken.map(|entry| self.1.release(key, entry))
    }

    /// Undoes [`Self::take`], unless a packet has opened the flow again since.
    pub(crate) fn put_back(&self, key: &FlowKey, mut entry: FlowEntry) -> bool {
        self.element(UPDATE, key, Some(&mut entry), NO_EXIST).is_ok()
    }

    pub(crate) fn scan(&self, mut visit: impl FnMut(&FlowKey, &FlowEntry)) -> Result<()> {
        let mut keys = vec![FlowKey::zeroed(); BATCH];
        let mut entries = vec![FlowEntry::zeroed(); BATCH];
        let (mut position, mut from) = (0u64, 0);
        loop {
            let next = (&raw mut position) as u64;
            let mut attr = BatchAttr {
                from,
                next,
                keys: keys.as_mut_ptr() as u64,
                values: entries.as_mut_ptr() as u64,
                count: BATCH as u32,
                map: self.descriptor(),
                flags: [0; 2],
            };
            // SAFETY: both buffers hold `count` items of the sizes that `new` checked.
            let last = match unsafe { bpf(LOOKUP_BATCH, &mut attr) } {
                Ok(_) => false,
                Err(error) if error.kind() == io::ErrorKind::NotFound => true,
                Err(error) => return Err(error).context("cannot read the flow table"),
            };
            for (key, entry) in keys.iter().zip(&entries).take(attr.count as usize) {
                visit(key, &self.1.add(key, *entry));
            }
            if last {
                return Ok(());
            }
            from = next;
        }
    }

    fn descriptor(&self) -> u32 {
        self.0.fd().as_fd().as_raw_fd() as u32
    }

    fn element(
        &self,
        command: u32,
        key: &FlowKey,
        entry: Option<&mut FlowEntry>,
        flags: u64,
    ) -> io::Result<()> {
        let mut attr = ElementAttr {
            map: self.descriptor(),
            padding: 0,
            key: std::ptr::from_ref(key) as u64,
            value: entry.map_or(0, |entry| std::ptr::from_mut(entry) as u64),
            flags,
        };
        // SAFETY: the key and the value have the sizes that `new` checked.
        unsafe { bpf(command, &mut attr) }.map(drop)
    }
}
