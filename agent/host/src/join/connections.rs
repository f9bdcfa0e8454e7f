//! Groups flows into connections.
//!
//! One connection can be several flows: it falls silent and goes on, its last packets straggle, or
//! its two directions use different devices. So a connection is remembered for a while after its
//! flows close.

use std::{collections::BTreeSet, time::Duration};

use crosswitness_common::proto::Proto;
use foldhash::HashMap;

use super::input::{Bounds, Counts, Flow, FlowRef, Shape, Time, Tuple, Volume};

/// Above the longest pause between retransmissions.
const TCP_STRAGGLERS: Duration = Duration::from_secs(130);
/// A SYN is first sent again after a second, which is when its flow closes.
const RETRY: Duration = Duration::from_secs(1);
const LATE_REPLY: Duration = Duration::from_secs(180);
const STANDING: Duration = Duration::from_secs(5 * 24 * 3600);
/// Lookups stop after this many, so that a guest cannot make them slow.
const SEARCH: usize = 64;

pub(super) struct Connection {
    pub(super) first: Flow,
    pub(super) opened: Time,
    /// The tuple of the declarations that cover it.
    pub(super) account: Option<Tuple>,
    pub(super) declarations: u64,
    pub(super) volume: Volume,
    pub(super) last_sent: Option<Time>,
    pub(super) open_flows: Vec<FlowRef>,
    past_syn: bool,
    established: bool,
    /// When TCP was seen to have ended.
    ended: Option<Time>,
    refused: bool,
    forget_at: Option<Time>,
}

struct OpenFlow {
    connection: u64,
    counted: Volume,
    /// A flow that the peer opened is one that the guest may rightly not be counting.
    binding: bool,
}

#[derive(Default)]
pub(super) struct Connections {
    by_id: HashMap<u64, Connection>,
    by_tuple: BTreeSet<(Tuple, u64)>,
    flows: HashMap<FlowRef, OpenFlow>,
    dormant: BTreeSet<(Time, u64)>,
}

impl Volume {
    pub(super) fn add(&mut self, other: Self) {
        *self = self.combine(other, u64::saturating_add);
    }

    fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        let bounds = |a: Bounds, b: Bounds| Bounds {
            least: with(a.least, b.least),
            most: with(a.most, b.most),
        };
        Self {
            sent_packets: with(self.sent_packets, other.sent_packets),
            sent: bounds(self.sent, other.sent),
            received: bounds(self.received, other.received),
        }
    }
}

impl Connection {
    fn is_repeated_by(&self, syn: &Flow) -> bool {
        let identity = |flow: &Flow| (flow.opening, flow.by_guest, flow.path);
        identity(&self.first) == identity(syn) && !self.past_syn && self.open_flows.is_empty()
    }
}

fn is_dhcp(tuple: &Tuple) -> bool {
    matches!(
        (tuple.proto, tuple.guest_port, tuple.remote_port),
        (Proto::UDP, 68, 67) | (Proto::UDP, 546, 547)
    )
}

impl Connections {
    pub(super) fn get(&self, id: u64) -> Option<&Connection> {
        self.by_id.get(&id)
    }

    pub(super) fn get_mut(&mut self, id: u64) -> Option<&mut Connection> {
        self.by_id.get_mut(&id)
    }

    /// The newest first.
    pub(super) fn of_tuple(&self, tuple: Tuple) -> impl Iterator<Item = (u64, &Connection)> {
        self.between(tuple, tuple)
    }

    fn between(&self, first: Tuple, last: Tuple) -> impl Iterator<Item = (u64, &Connection)> {
        let ids = self.by_tuple.range((first, 0)..=(last, u64::MAX)).rev().take(SEARCH);
        ids.map(|(_, id)| (*id, &self.by_id[id]))
    }

    fn of_proto(
        &self,
        like: Tuple,
        first: Proto,
        last: Proto,
    ) -> impl Iterator<Item = (u64, &Connection)> {
        let corner = |proto, port| Tuple { proto, remote_port: port, guest_port: port, ..like };
        self.between(corner(first, 0), corner(last, u32::MAX))
    }

    /// Whether there is traffic with this flow's peer that an ICMP error could be about.
    pub(super) fn knows_peer(&self, flow: &Flow) -> bool {
        self.of_proto(flow.tuple, Proto::Ip(0), Proto::Ip(u8::MAX)).any(|(_, other)| {
            match other.first.variant.shape {
                Shape::Ordinary => true,
                // These get no verdict, so they must not spare anything else one.
                Shape::Housekeeping | Shape::IcmpError => false,
                Shape::Fragment | Shape::Malformed => !other.first.by_guest,
            }
        })
    }

    /// The connection whose first fragment came after this later one.
    pub(super) fn owner_of_fragment(&self, flow: &Flow) -> Option<u64> {
        let mut others = self.of_proto(flow.tuple, flow.tuple.proto, flow.tuple.proto);
        let owns =
            |first: &Flow| first.variant.shape == Shape::Ordinary && first.opening == flow.opening;
        others.find(|(_, other)| owns(&other.first)).map(|(id, _)| id)
    }

    /// The connection that a new flow carries on. `stands` says whether a connection is still
    /// declared, or still waits to be.
    pub(super) fn continued_by(
        &self,
        flow: &Flow,
        stands: impl Fn(u64, &Connection) -> bool,
    ) -> Option<u64> {
        let same_ends = |other: &Flow| {
            other.variant == flow.variant
                && (other.guest_addr == flow.guest_addr || is_dhcp(&flow.tuple))
        };
        let (id, known) = self.of_tuple(flow.tuple).find(|(_, other)| same_ends(&other.first))?;
        let first = &known.first;
        let continues = match (flow.is_stream(), flow.is_syn()) {
            (true, true) => known.is_repeated_by(flow) && known.ended.is_none(),
            (true, false) => !known.refused,
            _ if !known.open_flows.is_empty() => !(first.by_guest && flow.by_guest),
            _ => !first.by_guest || stands(id, known),
        };
        continues.then_some(id)
    }

    /// Whether a SYN repeats one that was reset just now. The reset may have been lost on its way.
    pub(super) fn may_be_retry(&self, flow: &Flow, now: Time) -> bool {
        let just_reset = |known: &Connection| known.ended.is_some_and(|at| now < at + RETRY);
        flow.is_syn()
            && self
                .of_tuple(flow.tuple)
                .any(|(_, known)| known.is_repeated_by(flow) && just_reset(known))
    }

    pub(super) fn create(&mut self, id: u64, now: Time, flow: Flow) {
        let connection = Connection {
            first: flow,
            opened: now,
            account: None,
            declarations: 0,
            volume: Volume::default(),
            last_sent: None,
            open_flows: Vec::with_capacity(1),
            past_syn: false,
            established: false,
            ended: None,
            refused: false,
            forget_at: None,
        };
        self.by_id.insert(id, connection);
        self.by_tuple.insert((flow.tuple, id));
        self.add_flow(id, &flow);
    }

    pub(super) fn add_flow(&mut self, id: u64, flow: &Flow) {
        self.set_forget_at(id, None);
        let Some(connection) = self.by_id.get_mut(&id) else { return };
        connection.open_flows.push(flow.flow);
        let binding = flow.by_guest && connection.first.by_guest;
        self.flows
            .insert(flow.flow, OpenFlow { connection: id, counted: Volume::default(), binding });
    }

    /// Returns the flow's connection, and what the new counts add to it.
    pub(super) fn count(
        &mut self,
        now: Time,
        flow: FlowRef,
        counts: &Counts,
        closed: bool,
    ) -> Option<(u64, Volume)> {
        let open = self.flows.get_mut(&flow)?;
        let (id, mut volume) = (open.connection, counts.volume);
        if !open.binding {
            (volume.sent.least, volume.received.least) = (0, 0);
        }
        let added = volume.combine(open.counted, u64::saturating_sub);
        open.counted.add(added);
        let connection = self.by_id.get_mut(&id)?;
        connection.volume.add(added);
        if volume.sent_packets != 0 {
            connection.last_sent = connection.last_sent.max(Some(counts.last_sent));
        }
        connection.past_syn |= counts.past_syn;
        connection.ended = counts.ended.then_some(now);
        // Only as its first answer: a later flow of an old connection may be a lone reset too.
        connection.refused |=
            counts.guest_refused && connection.first.flow == flow && connection.first.is_syn();
        connection.established = (connection.established || counts.established) && !counts.ended;
        if closed {
            connection.open_flows.retain(|other| *other != flow);
            self.flows.remove(&flow);
        }
        Some((id, added))
    }

    /// If the connection has no open flow, sets when it is forgotten. It is kept for `at_least`.
    pub(super) fn rest(&mut self, id: u64, now: Time, still_declared: bool, at_least: Duration) {
        let Some(connection) = self.by_id.get(&id).filter(|c| c.open_flows.is_empty()) else {
            return;
        };
        let first = &connection.first;
        let keep = match first.is_stream() {
            true if connection.established => STANDING,
            true => TCP_STRAGGLERS,
            // A lease is renewed with the server that gave it, hours later.
            false if still_declared || (is_dhcp(&first.tuple) && !first.by_guest) => STANDING,
            false => LATE_REPLY,
        };
        self.set_forget_at(id, Some(now + keep.max(at_least)));
    }

    /// Removes a connection whose time is up, or the next one if more than `limit` are dormant.
    pub(super) fn forget_one(&mut self, now: Time, limit: usize) -> Option<(u64, Connection)> {
        let &(at, id) = self.dormant.first()?;
        if at > now && self.dormant.len() <= limit {
            return None;
        }
        self.dormant.pop_first();
        let connection = self.by_id.remove(&id)?;
        self.by_tuple.remove(&(connection.first.tuple, id));
        Some((id, connection))
    }

    fn set_forget_at(&mut self, id: u64, at: Option<Time>) {
        let Some(connection) = self.by_id.get_mut(&id) else { return };
        if let Some(old) = std::mem::replace(&mut connection.forget_at, at) {
            self.dormant.remove(&(old, id));
        }
        self.dormant.extend(at.map(|at| (at, id)));
    }
}
