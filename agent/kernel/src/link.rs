//! The maps of the link programs.

use std::sync::{
    Mutex, MutexGuard, PoisonError,
    atomic::{AtomicU64, Ordering},
};

use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader,
    maps::{Array, HashMap, MapData, ProgramArray, RingBuf},
    programs::SocketFilter,
};
use bytemuck::Zeroable;
use crosswitness_common::flow::{
    Datagrams, FlowEntry, FlowKey, FlowRecord, LinkControl, LinkTally, MAX_LINKS, PayloadHeader,
    record,
};

use crate::{Plain, program, raw_map, table::FlowTable, take_map};

#[derive(Clone, Copy)]
pub struct Sizes {
    pub links: u32,
    pub flows: u32,
    /// 1 where no classifier runs.
    pub slots: u32,
    /// A power of two.
    pub ring_bytes: u32,
}

impl Sizes {
    pub fn apply(self, loader: &mut EbpfLoader) {
        loader.map_max_entries("FLOWS", self.flows).map_max_entries("RECORDS", self.ring_bytes);
        loader.map_max_entries("SLOTS", self.slots);
        for name in ["CONTROLS", "TALLIES", "DATAGRAMS"] {
            loader.map_max_entries(name, self.links);
        }
    }
}

/// Loads the shared packet-socket program, and puts it where entry programs find it.
pub fn hand_over_to_filter(shared: &mut Ebpf, entry: &mut Ebpf) -> Result<ProgramArray<MapData>> {
    let filter: &mut SocketFilter = program(shared, "packet_socket")?;
    filter.load()?;
    let mut filters: ProgramArray<_> = take_map(entry, "FILTERS")?;
    filters.set(0, filter.fd()?, 0)?;
    Ok(filters)
}

struct ByLink {
    controls: Array<MapData, Plain<LinkControl>>,
    tallies: Array<MapData, Plain<LinkTally>>,
    datagrams: HashMap<MapData, u32, Plain<Datagrams>>,
}

pub struct LinkMaps {
    pub(crate) table: FlowTable,
    by_link: Mutex<ByLink>,
    capacity: u64,
    pub(crate) open_flows: AtomicU64,
    pub(crate) links: AtomicU64,
}

impl LinkMaps {
    /// Takes the maps out of the `link` object, once its programs are loaded.
    pub fn take(object: &mut Ebpf, sizes: Sizes) -> Result<(Self, Records)> {
        let by_link = Mutex::new(ByLink {
            controls: take_map(object, "CONTROLS")?,
            tallies: take_map(object, "TALLIES")?,
            datagrams: take_map(object, "DATAGRAMS")?,
        });
        let table = FlowTable::new(raw_map(object, "FLOWS")?, raw_map(object, "SLOTS")?)?;
        let (open_flows, links) = Default::default();
        Ok((
            Self { table, by_link, capacity: sizes.flows.into(), open_flows, links },
            Records(take_map(object, "RECORDS")?),
        ))
    }

    pub fn scan(&self, visit: impl FnMut(&FlowKey, &FlowEntry)) -> Result<()> {
        self.table.scan(visit)
    }

    /// Removes flows that belong to no link any more.
    pub fn discard(&self, flows: impl IntoIterator<Item = (FlowKey, FlowEntry)>) {
        flows.into_iter().for_each(|(key, entry)| _ = self.table.take(&key, &entry));
    }

    /// The last quarter of the table is divided evenly, so that no few links can take it all.
    pub(crate) fn most_per_share(&self) -> u64 {
        match self.open_flows.load(Ordering::Relaxed) < self.capacity / 4 * 3 {
            true => u64::MAX,
            false => self.capacity / 8 / self.links.load(Ordering::Relaxed).max(1),
        }
    }

    pub(crate) fn control(&self, link: u32) -> Result<LinkControl> {
        Ok(self.lock().controls.get(&(link % MAX_LINKS), 0)?.0)
    }

    pub(crate) fn add_link(&self, link: u32, control: LinkControl) -> Result<()> {
        let mut maps = self.lock();
        maps.tallies
            .set(link % MAX_LINKS, Plain(LinkTally::zeroed()), 0)
            .and_then(|()| maps.datagrams.insert(link, Plain(Datagrams::zeroed()), 0))
            .and_then(|()| maps.controls.set(link % MAX_LINKS, Plain(control), 0))
            .context("no room for another link")
    }

    pub fn remove_link(&self, link: u32) {
        // The only failure is that the entry is not there.
        let _ = self.lock().datagrams.remove(&link);
    }

    pub(crate) fn set_control(&self, link: u32, control: LinkControl) -> Result<()> {
        self.lock()
            .controls
            .set(link % MAX_LINKS, Plain(control), 0)
            .context("cannot renew a link's quota")
    }

    pub(crate) fn tally(&self, link: u32) -> Result<LinkTally> {
        Ok(self
            .lock()
            .tallies
            .get(&(link % MAX_LINKS), 0)
            .context("cannot read a link's counters")?
            .0)
    }

    fn lock(&self) -> MutexGuard<'_, ByLink> {
        self.by_link.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The ring that announces flows.
pub struct Records(pub RingBuf<MapData>);

#[derive(Debug)]
pub enum Record {
    Flow(FlowRecord),
    Payload(PayloadHeader, Vec<u8>),
}

impl Record {
    pub fn link(&self) -> u32 {
        match self {
            Self::Flow(FlowRecord { key, .. }) | Self::Payload(PayloadHeader { key, .. }, _) => {
                key.link
            }
        }
    }
}

impl Iterator for Records {
    type Item = Record;

    fn next(&mut self) -> Option<Record> {
        let item = self.0.next()?;
        if !item.starts_with(&record::PAYLOAD.to_ne_bytes()) {
            return Some(Record::Flow(bytemuck::pod_read_unaligned(&item)));
        }
        let (header, bytes) = item.split_at(size_of::<PayloadHeader>());
        Some(Record::Payload(bytemuck::pod_read_unaligned(header), bytes.into()))
    }
}
