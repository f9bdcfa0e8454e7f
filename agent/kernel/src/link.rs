//! The maps of the link programs.

use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader,
    maps::{Array, HashMap, MapData, RingBuf},
};
use bytemuck::Zeroable;
use crosswitness_common::flow::{Datagrams, FlowRecord, LinkControl, LinkTally, MAX_LINKS};

use crate::{Plain, raw_map, table::FlowTable, take_map};

#[derive(Clone, Copy)]
pub struct Sizes {
    pub links: u32,
    pub flows: u32,
    /// A power of two.
    pub ring_bytes: u32,
}

impl Sizes {
    pub fn apply(self, loader: &mut EbpfLoader) {
        loader.map_max_entries("FLOWS", self.flows).map_max_entries("RECORDS", self.ring_bytes);
        for name in ["CONTROLS", "TALLIES", "DATAGRAMS"] {
            loader.map_max_entries(name, self.links);
        }
    }
}

struct ByLink {
    controls: Array<MapData, Plain<LinkControl>>,
    tallies: Array<MapData, Plain<LinkTally>>,
    datagrams: HashMap<MapData, u32, Plain<Datagrams>>,
}

pub struct LinkMaps {
    pub(crate) table: FlowTable,
    by_link: Mutex<ByLink>,
}

impl LinkMaps {
    /// Takes the maps out of the `link` object, once its programs are loaded.
    pub fn take(object: &mut Ebpf) -> Result<(Self, Records)> {
        let by_link = Mutex::new(ByLink {
            controls: take_map(object, "CONTROLS")?,
            tallies: take_map(object, "TALLIES")?,
            datagrams: take_map(object, "DATAGRAMS")?,
        });
        let table = FlowTable::new(raw_map(object, "FLOWS")?)?;
        Ok((Self { table, by_link }, Records(take_map(object, "RECORDS")?)))
    }

    pub(crate) fn add_link(&self, link: u32, control: LinkControl) -> Result<()> {
        let mut maps = self.lock();
        maps.tallies
            .set(link % MAX_LINKS, Plain(LinkTally::zeroed()), 0)
            .and_then(|()| maps.datagrams.insert(link, Plain(Datagrams::zeroed()), 0))
            .and_then(|()| maps.controls.set(link % MAX_LINKS, Plain(control), 0))
            .context("no room for another link")
    }

    pub(crate) fn remove_link(&self, link: u32) {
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

impl Iterator for Records {
    type Item = FlowRecord;

    fn next(&mut self) -> Option<FlowRecord> {
        self.0.next().map(|item| bytemuck::pod_read_unaligned(&item))
    }
}
