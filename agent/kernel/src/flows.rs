//! Follows the flows of one loaded link program from opening to closing.
//!
//! Invariants: every flow in the kernel's table is reported as opened once and as closed once,
//! whether or not the ring had room for it; and every packet is in a closed flow's counts or in
//! a [`Change::Lost`].

use std::{
    collections::BTreeSet,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use anyhow::Result;
use bytemuck::Zeroable;
use crosswitness_common::flow::{
    FlowEntry, FlowKey, FlowRecord, GUEST_LINK, LinkControl, LinkTally, PayloadHeader, loss, record,
};
use foldhash::HashMap;

use crate::link::{LinkMaps, Record};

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
    /// For both shares together. 0 asks for no payloads.
    pub payload_bytes: u64,
}

/// Successive connections may have one key, but never one opening time as well.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlowId {
    pub opened_ns: u64,
    pub key: FlowKey,
}

/// Mostly by the time, which the guest cannot choose to the nanosecond as it can a key.
impl std::hash::Hash for FlowId {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write_u64(self.opened_ns ^ u64::from(self.key.guest_port) << 48);
    }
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
        packets: u64,
        sample: FlowKey,
    },
    /// Part of a DNS message or of a TLS ClientHello.
    Payload(PayloadHeader, Vec<u8>),
    PayloadsLost(u64),
}

struct Open {
    due: Duration,
    /// As last read.
    entry: FlowEntry,
    missing: bool,
    noted: Duration,
}

/// How long the record of a replaced flow may take to reach us.
const RECORD_DELAY: Duration = Duration::from_secs(30);
/// A flow stays in the kernel at least until its opening has had time to reach the disk.
const RESIDENCE: Duration = Duration::from_secs(1);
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
    quota: u64,
    /// By share: how many of the kernel's openings are no longer in the table.
    closed: [u64; 2],
    /// A crowded table has cut this link's quota since the last poll.
    squeezed: bool,
}

impl Flows {
    /// Makes the link known to the kernel, so call it before attaching.
    pub fn new(maps: Arc<LinkMaps>, link: u32, quota: Quota, timeouts: Timeouts) -> Result<Self> {
        let flows = Self::resume(maps, link, quota, timeouts, LinkTally::zeroed(), [0; 3]);
        flows.maps.add_link(link, flows.control)?;
        Ok(flows)
    }

    /// Takes over a link that an earlier process left attached. `records` are those that it left
    /// in the ring, and `entries` the link's part of the table, read after them.
    pub fn adopt(
        (maps, link): (Arc<LinkMaps>, u32),
        quota: Quota,
        timeouts: Timeouts,
        (records, entries): (Vec<Record>, Vec<(FlowKey, FlowEntry)>),
        changes: &mut Vec<Change>,
    ) -> Result<Self> {
        let (tally, left) = (maps.tally(link)?, maps.control(link)?);
        let mut flows = Self::resume(maps, link, quota, timeouts, tally, left.reported);
        let fresh = flows.control;
        // Whatever went unannounced since `entries` were read is found by the first poll.
        flows.tally.unannounced = tally.unannounced.wrapping_sub(1);
        records.into_iter().for_each(|record| flows.apply(record, changes));
        for (key, entry) in entries {
            let id = FlowId { key, opened_ns: entry.opened_ns };
            // It may have been replaced since, and then a record has told all.
            if flows.recount(&id).is_some() {
                flows.note_open(id, &entry, changes);
                flows.schedule(id, &entry, timeouts.deadline(&key, &entry));
            }
        }
        flows.control = LinkControl { segments: left.segments, ..fresh };
        flows.closed = tally.opened;
        for open in flows.open.values() {
            let closed = &mut flows.closed[usize::from(open.entry.share) & 1];
            *closed = closed.saturating_sub(1);
        }
        flows.published = left;
        flows.publish()?;
        Ok(flows)
    }

    fn resume(
        maps: Arc<LinkMaps>,
        link: u32,
        quota: Quota,
        timeouts: Timeouts,
        tally: LinkTally,
        reported: [u64; 3],
    ) -> Self {
        let control = LinkControl {
            flow_allowance: [quota.flows; 2],
            record_allowance: tally.records.map(|sent| sent + quota.records),
            payload_allowance: tally.payload_bytes + quota.payload_bytes,
            reported,
            ..LinkControl::default()
        };
        maps.links.fetch_add(1, Ordering::Relaxed);
        Self {
            maps,
            link,
            tally,
            control,
            published: control,
            timeouts,
            open: HashMap::default(),
            due: BTreeSet::new(),
            next_scan: Duration::ZERO,
            quota: quota.flows,
            closed: [0; 2],
            squeezed: false,
        }
    }

    pub fn apply(&mut self, record: Record, changes: &mut Vec<Change>) {
        match record {
            Record::Flow(record) => self.apply_flow(&record, changes),
            Record::Payload(header, bytes) => {
                self.control.payload_allowance += (size_of_val(&header) + bytes.len()) as u64;
                changes.push(Change::Payload(header, bytes));
            }
        }
    }

    fn apply_flow(&mut self, record: &FlowRecord, changes: &mut Vec<Change>) {
        self.control.record_allowance[record.share as usize & 1] += 1;
        let id = FlowId { key: record.key, opened_ns: record.entry.opened_ns };
        if record.kind != record::ENDED {
            self.note_open(id, &record.entry, changes);
        }
        if record.kind == record::REPLACED {
            let why = if record.entry.ended() { Closing::Ended } else { Closing::Replaced };
            self.close(id, self.maps.table.settle(&id.key, record.entry), why, changes);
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
        let room = self.quota.min(self.maps.most_per_share());
        self.squeezed |= room < self.quota;
        self.control.flow_allowance = self.closed.map(|closed| closed + room);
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

    /// Closes every flow; apply the last records first. Unless the program `stays` attached for
    /// another process to adopt, the kernel forgets the link.
    pub fn finish(mut self, stays: bool, changes: &mut Vec<Change>) -> Result<()> {
        let read = self.read_tally(Duration::MAX, changes);
        let mut ids: Vec<FlowId> = self.open.keys().copied().collect();
        ids.sort_by_key(|id| id.opened_ns);
        for id in ids {
            let taken = self.recount(&id).and_then(|entry| self.maps.table.take(&id.key, &entry));
            let entry = taken.unwrap_or_else(|| {
                // The next agent gets its record, and then needs its slot.
                if stays { self.open[&id].entry } else { self.give_up(&id) }
            });
            let why = if entry.ended() { Closing::Ended } else { Closing::Detached };
            self.close(id, entry, why, changes);
        }
        if !stays {
            self.maps.remove_link(self.link);
        }
        read.and_then(|()| self.publish())
    }

    fn read_tally(&mut self, now: Duration, changes: &mut Vec<Change>) -> Result<()> {
        let tally = self.maps.tally(self.link)?;
        let squeezed = std::mem::take(&mut self.squeezed);
        for (cause, (total, reported)) in
            tally.lost.into_iter().zip(&mut self.control.reported).enumerate()
        {
            let packets = total.saturating_sub(std::mem::replace(reported, total));
            if packets != 0 {
                let cause = if squeezed { loss::HOST } else { cause };
                changes.push(Change::Lost { cause, packets, sample: tally.sample });
            }
        }
        let payloads = tally.payloads_lost
            - std::mem::replace(&mut self.tally.payloads_lost, tally.payloads_lost);
        changes.extend((payloads != 0).then_some(Change::PayloadsLost(payloads)));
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
                return self.close(id, self.give_up(&id), Closing::Replaced, changes);
            }
            self.schedule(id, &entry, now + RECORD_DELAY);
            self.open.entry(id).and_modify(|open| open.missing = true);
            return;
        };
        let deadline =
            self.timeouts.deadline(&id.key, &entry).max(self.open[&id].noted + RESIDENCE);
        if deadline > now {
            return self.schedule(id, &entry, deadline.min(now + RECHECK));
        }
        let taken = self.maps.table.take(&id.key, &entry).unwrap_or(entry);
        // A packet may have come between the two reads.
        if taken != entry
            && (self.maps.table.put_back(&id.key, taken) || taken.opened_ns != id.opened_ns)
        {
            return self.schedule(id, &entry, now + self.timeouts.ended);
        }
        let why = if taken.ended() { Closing::Ended } else { Closing::Idle };
        self.close(id, taken, why, changes);
    }

    /// The last that was read of a flow that has left the table, and whose record has not come.
    fn give_up(&self, id: &FlowId) -> FlowEntry {
        let entry = self.open[id].entry;
        self.maps.table.settle(&id.key, entry);
        entry
    }

    fn note_open(&mut self, id: FlowId, entry: &FlowEntry, changes: &mut Vec<Change>) {
        self.open.entry(id).or_insert_with(|| {
            changes.push(Change::Opened(id, *entry));
            self.maps.open_flows.fetch_add(1, Ordering::Relaxed);
            Open { due: Duration::MAX, entry: *entry, missing: false, noted: crate::monotonic() }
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
            self.closed[usize::from(entry.share) & 1] += 1;
            self.maps.open_flows.fetch_sub(1, Ordering::Relaxed);
            changes.push(Change::Closed(id, entry, why));
        }
    }
}

impl Drop for Flows {
    fn drop(&mut self) {
        self.maps.links.fetch_sub(1, Ordering::Relaxed);
    }
}
