//! Follows the flows of one loaded link program from opening to closing.
//!
//! Invariants: every flow in the kernel's table is reported as opened once and as closed once,
//! whether or not the ring had room for it; and every packet is in a closed flow's counts or in
//! a [`Change::Lost`].

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use bytemuck::Zeroable;
use crosswitness_common::flow::{
    FlowEntry, FlowKey, FlowRecord, GUEST_LINK, LinkControl, LinkTally, Lost, record,
};

use crate::link::LinkMaps;

/// How long a flow may be silent before it is closed.
#[derive(Clone, Copy)]
pub struct Timeouts {
    ended: Duration,
    handshake: Duration,
    half_closed: Duration,
    established: Duration,
    other: Duration,
}

impl Timeouts {
    pub const HOST: Self = Self::seconds([1, 30, 120, 3600, 30]);
    /// Each is well above the host's. The host knows a flow again that it closed early, but a
    /// guest that closed first would stop counting bytes that the host still holds it to.
    pub const GUEST: Self = Self::seconds([3, 150, 240, 7200, 60]);

    const fn seconds([ended, handshake, half_closed, established, other]: [u64; 5]) -> Self {
        Self {
            ended: Duration::from_secs(ended),
            handshake: Duration::from_secs(handshake),
            half_closed: Duration::from_secs(half_closed),
            established: Duration::from_secs(established),
            other: Duration::from_secs(other),
        }
    }

    fn deadline(&self, key: &FlowKey, entry: &FlowEntry) -> Duration {
        let timeout = match () {
            () if !key.is_tcp() => self.other,
            () if entry.ended() => self.ended,
            () if !entry.established() => self.handshake,
            () if entry.sent.fin | entry.received.fin != 0 => self.half_closed,
            () => self.established,
        };
        Duration::from_nanos(entry.last_ns().max(entry.opened_ns)) + timeout
    }
}

/// One link's part of the table and the ring, for each of its two shares.
#[derive(Clone, Copy)]
pub struct Quota {
    pub flows: u64,
    pub records: u64,
}

/// Successive connections may have one key, but never one opening time as well.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FlowId {
    pub key: FlowKey,
    pub opened_ns: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closing {
    /// TCP finished or was reset.
    Ended,
    Idle,
    /// A new connection took over the port pair.
    Replaced,
    /// We stopped watching.
    Detached,
}

#[derive(Debug)]
pub enum Change {
    Opened(FlowId, FlowEntry),
    Closed(FlowId, FlowEntry, Closing),
    /// `cause` is one of [`crosswitness_common::flow::loss`]. `sample` is only for the guest's quota.
    Lost {
        cause: usize,
        lost: Lost,
        sample: FlowKey,
    },
}

struct Open {
    due: Duration,
    /// As last read.
    entry: FlowEntry,
    missing: bool,
}

/// How long the record of a replaced flow may take to reach us.
const RECORD_DELAY: Duration = Duration::from_secs(30);
const RECHECK: Duration = Duration::from_secs(120);
const SCAN_INTERVAL: Duration = Duration::from_millis(200);
/// Closings in one poll, so that a link with many flows takes turns with the others.
const CLOSINGS: usize = 2048;

pub struct Flows {
    maps: Arc<LinkMaps>,
    link: u32,
    control: LinkControl,
    published: LinkControl,
    /// As far as it has been acted on.
    tally: LinkTally,
    timeouts: Timeouts,
    open: HashMap<FlowId, Open>,
    due: BTreeSet<(Duration, FlowId)>,
    next_scan: Duration,
}

impl Flows {
    /// Makes the link known to the kernel, so call it before attaching.
    pub fn new(maps: Arc<LinkMaps>, link: u32, quota: Quota, timeouts: Timeouts) -> Result<Self> {
        let control = LinkControl {
            flow_allowance: [quota.flows; 2],
            record_allowance: [quota.records; 2],
            ..LinkControl::default()
        };
        maps.add_link(link, control)?;
        Ok(Self {
            maps,
            link,
            tally: LinkTally::zeroed(),
            control,
            published: control,
            timeouts,
            open: HashMap::new(),
            due: BTreeSet::new(),
            next_scan: Duration::ZERO,
        })
    }

    pub fn apply(&mut self, record: &FlowRecord, changes: &mut Vec<Change>) {
        self.control.record_allowance[record.share as usize & 1] += 1;
        let id = FlowId { key: record.key, opened_ns: record.entry.opened_ns };
        if record.kind != record::ENDED {
            self.note_open(id, &record.entry, changes);
        }
        if record.kind == record::REPLACED {
            let why = if record.entry.ended() { Closing::Ended } else { Closing::Replaced };
            self.close(id, record.entry, why, changes);
        } else {
            self.schedule(id, &record.entry, self.timeouts.deadline(&id.key, &record.entry));
        }
    }

    /// Closes silent flows, finds unannounced ones, reports losses and renews the quota.
    pub fn poll(&mut self, now: Duration, changes: &mut Vec<Change>) -> Result<()> {
        self.read_tally(now, changes)?;
        for _ in 0..CLOSINGS {
            match self.due.first() {
                Some(&(due, id)) if due <= now => self.check(id, now, changes),
                _ => break,
            }
        }
        self.publish()
    }

    /// Tells the kernel of the room that records and closings have freed.
    pub fn publish(&mut self) -> Result<()> {
        if self.control != self.published {
            self.maps.set_control(self.link, self.control)?;
            self.published = self.control;
        }
        Ok(())
    }

    pub fn set_segments(&mut self, segments: u32) -> Result<()> {
        self.control.segments = segments;
        self.publish()
    }

    /// When the guest last sent a packet.
    pub fn last_sent(&self) -> Result<Duration> {
        Ok(Duration::from_nanos(self.maps.tally(self.link)?.last_sent_ns))
    }

    pub fn next_due(&self) -> Option<Duration> {
        self.due.first().map(|(due, _)| *due)
    }

    /// The counts of an open flow, now.
    pub fn recount(&self, id: &FlowId) -> Option<FlowEntry> {
        self.maps.table.get(&id.key).filter(|entry| entry.opened_ns == id.opened_ns)
    }

    pub fn open(&self) -> impl Iterator<Item = (&FlowId, &FlowEntry)> {
        self.open.iter().map(|(id, open)| (id, &open.entry))
    }

    /// Closes every flow. Detach the program and apply its last records first.
    pub fn finish(mut self, changes: &mut Vec<Change>) -> Result<()> {
        let read = self.read_tally(Duration::MAX, changes);
        let mut ids: Vec<FlowId> = self.open.keys().copied().collect();
        ids.sort_by_key(|id| id.opened_ns);
        for id in ids {
            let taken = self.recount(&id).and_then(|_| self.maps.table.take(&id.key));
            let entry = taken.unwrap_or(self.open[&id].entry);
            let why = if entry.ended() { Closing::Ended } else { Closing::Detached };
            self.close(id, entry, why, changes);
        }
        read
    }

    fn read_tally(&mut self, now: Duration, changes: &mut Vec<Change>) -> Result<()> {
        let tally = self.maps.tally(self.link)?;
        for (cause, (total, reported)) in tally.lost.iter().zip(&mut self.tally.lost).enumerate() {
            let lost = Lost {
                packets: total.packets - reported.packets,
                bytes: total.bytes - reported.bytes,
            };
            if lost.packets != 0 {
                changes.push(Change::Lost { cause, lost, sample: tally.sample });
                *reported = *total;
            }
        }
        if tally.unannounced != self.tally.unannounced && now >= self.next_scan {
            self.next_scan = now.saturating_add(SCAN_INTERVAL);
            self.scan(changes)?;
            self.tally.unannounced = tally.unannounced;
        }
        Ok(())
    }

    fn scan(&mut self, changes: &mut Vec<Change>) -> Result<()> {
        let mut found = Vec::new();
        self.maps.table.scan(|key, entry| {
            let ours = self.link == GUEST_LINK || key.link == self.link;
            if ours && (entry.unannounced != 0 || entry.ended()) {
                found.push((FlowId { key: *key, opened_ns: entry.opened_ns }, *entry));
            }
        })?;
        found.sort_by_key(|(id, _)| id.opened_ns);
        for (id, entry) in found {
            if entry.unannounced != 0 {
                self.note_open(id, &entry, changes);
            }
            self.schedule(id, &entry, self.timeouts.deadline(&id.key, &entry));
        }
        Ok(())
    }

    fn check(&mut self, id: FlowId, now: Duration, changes: &mut Vec<Change>) {
        let Some(entry) = self.recount(&id) else {
            let Open { entry, missing, .. } = self.open[&id];
            if missing {
                return self.close(id, entry, Closing::Replaced, changes);
            }
            self.schedule(id, &entry, now + RECORD_DELAY);
            self.open.entry(id).and_modify(|open| open.missing = true);
            return;
        };
        let deadline = self.timeouts.deadline(&id.key, &entry);
        if deadline > now {
            return self.schedule(id, &entry, deadline.min(now + RECHECK));
        }
        let taken = self.maps.table.take(&id.key).unwrap_or(entry);
        // A packet may have come between the two reads.
        if taken != entry
            && (self.maps.table.put_back(&id.key, taken) || taken.opened_ns != id.opened_ns)
        {
            return self.schedule(id, &entry, now + self.timeouts.ended);
        }
        let why = if taken.ended() { Closing::Ended } else { Closing::Idle };
        self.close(id, taken, why, changes);
    }

    fn note_open(&mut self, id: FlowId, entry: &FlowEntry, changes: &mut Vec<Change>) {
        self.open.entry(id).or_insert_with(|| {
            changes.push(Change::Opened(id, *entry));
            Open { due: Duration::MAX, entry: *entry, missing: false }
        });
    }

    fn schedule(&mut self, id: FlowId, entry: &FlowEntry, due: Duration) {
        if let Some(open) = self.open.get_mut(&id) {
            self.due.remove(&(open.due, id));
            self.due.insert((due, id));
            (open.due, open.entry) = (due, *entry);
        }
    }

    fn close(&mut self, id: FlowId, entry: FlowEntry, why: Closing, changes: &mut Vec<Change>) {
        if let Some(open) = self.open.remove(&id) {
            self.due.remove(&(open.due, id));
            self.control.flow_allowance[usize::from(entry.share) & 1] += 1;
            changes.push(Change::Closed(id, entry, why));
        }
    }
}

impl Drop for Flows {
    fn drop(&mut self) {
        self.maps.remove_link(self.link);
    }
}
