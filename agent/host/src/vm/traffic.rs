//! What one VM's devices carried: turns the kernel's flows into events and input for the join.

use std::{
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    time::Duration,
};

use crosswitness_common::{
    flow::{FlowEntry, FlowKey, ICMP, ICMPV6, PayloadHeader, loss, opening, shape},
    proto::Proto,
};
use crosswitness_evidence::{
    data::Data,
    event::Kind,
    seal::EventId,
    verdict::{self, Connection},
};
use crosswitness_kernel::flows::{Change, Closing, FlowId};
use foldhash::HashMap;
use serde::Serialize;

use super::{
    aftermath::Unfinished,
    clock::Clock,
    journal::{Journal, Share},
    ties::Sight,
};
use crate::{
    bucket::Bucket,
    join::input::{
        Bounds, Counts, Flow, FlowRef, Gap, Input, Opening, Shape, Tuple, Variant, Volume,
    },
    join::recorded::Tally,
    loss::Stage,
    names::{Found, Names},
};

/// The most `dns` events in five seconds.
const DNS_BURST: u64 = 5000;

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Totals {
    flows: u64,
    rx_bytes: u64,
    rx_packets: u64,
    tx_bytes: u64,
    tx_packets: u64,
}

struct Open {
    flow: FlowRef,
    /// Its opening event, unless there was no room for that or it is too far back in the log.
    event: Option<EventId>,
    /// The number of the guest's first byte, until its ClientHello has been read.
    first_seq: Option<u32>,
}

pub(super) struct Traffic {
    open: HashMap<FlowId, Open>,
    ids: HashMap<FlowRef, FlowId>,
    names: Names,
    dns_events: Bucket,
    tags: RandomState,
    pub(super) totals: Totals,
}

impl Default for Traffic {
    fn default() -> Self {
        let (open, ids, names, tags, totals) = Default::default();
        Self {
            open,
            ids,
            names,
            dns_events: Bucket::new(DNS_BURST, Duration::from_secs(5)),
            tags,
            totals,
        }
    }
}

fn flow_id(id: &FlowId) -> String {
    format!("{:x}-{:x}", id.key.link, id.opened_ns)
}

pub(super) fn tuple(key: &FlowKey) -> Tuple {
    let remote_port = if key.ip_version == 0 { 0 } else { key.remote_port.into() };
    Tuple {
        remote: key.remote_ip(),
        proto: Proto::of(key),
        remote_port,
        guest_port: key.guest_port.into(),
    }
}

fn variant(key: &FlowKey) -> Variant {
    let shape = match key.base_shape() {
        shape::HOUSEKEEPING => Shape::Housekeeping,
        shape::FRAGMENT => Shape::Fragment,
        shape::MALFORMED => Shape::Malformed,
        shape::ICMP_ERROR => Shape::IcmpError,
        _ => Shape::Ordinary,
    };
    Variant { shape, icmp_type: key.icmp_type, one_way_in: key.shape & shape::ONE_WAY_IN != 0 }
}

pub(super) fn counts(entry: &FlowEntry, clock: &Clock) -> Counts {
    let opener = if entry.by_guest != 0 { &entry.sent } else { &entry.received };
    Counts {
        volume: Volume {
            sent_packets: entry.sent.packets,
            sent: Bounds { least: entry.sent_once(), most: entry.sent.bytes },
            received: Bounds { least: entry.received_for_sure(), most: entry.received.bytes },
        },
        last_sent: clock.at(entry.sent.last_ns),
        past_syn: opener.ack | opener.fin | opener.rst != 0,
        established: entry.established(),
        ended: entry.ended(),
        guest_refused: entry.sent.rst != 0 && entry.received.ack == 0,
    }
}

/// The members that a flow's opening and closing events share.
fn describe(id: &FlowId, entry: &FlowEntry, tap: &str) -> Data {
    let key = &id.key;
    let outbound = entry.by_guest != 0;
    let (source, connection): (Option<IpAddr>, Connection) = if outbound {
        (key.guest_ip(), tuple(key).connection())
    } else {
        let Tuple { remote_port, guest_port, proto, .. } = tuple(key);
        (
            key.remote_ip(),
            Tuple {
                remote: key.guest_ip(),
                proto,
                remote_port: guest_port,
                guest_port: remote_port,
            }
            .connection(),
        )
    };
    let shape = match variant(key).shape {
        Shape::Ordinary => (key.is_tcp() && entry.opening != opening::SYN).then_some("midstream"),
        Shape::Housekeeping => Some("housekeeping"),
        Shape::Fragment => Some("fragment"),
        Shape::Malformed => Some("malformed"),
        Shape::IcmpError => Some("icmp_error"),
    };
    let has_type =
        matches!(key.proto, ICMP | ICMPV6) && !matches!(shape, Some("fragment" | "malformed"));
    let vlans: Vec<u16> = key.vlans.into_iter().filter(|id| *id != 0).collect();
    Data::new()
        .with("connection", connection)
        .with("direction", if outbound { "outbound" } else { "inbound" })
        .with("flowId", flow_id(id))
        .with("tap", tap)
        .with_some("srcAddr", source)
        .with_some("shape", shape)
        .with_some("icmpType", has_type.then_some(key.icmp_type))
        .with_some("vlans", Some(vlans).filter(|vlans| !vlans.is_empty()))
}

fn first_seq(entry: &FlowEntry) -> Option<u32> {
    (entry.by_guest != 0 && entry.opening == opening::SYN).then_some(entry.token.wrapping_add(1))
}

fn sight(
    id: &FlowId,
    entry: &FlowEntry,
    opening: EventId,
    name: Option<String>,
    closed: Option<Duration>,
    journal: &mut Journal,
) {
    let Tuple { remote: address, remote_port: port, .. } = tuple(&id.key);
    if share(entry) == Share::Guest {
        journal.ties.see(Sight { opening, address, port, name, closed });
    }
}

fn share(entry: &FlowEntry) -> Share {
    if usize::from(entry.share) == crosswitness_common::flow::share::GUEST {
        Share::Guest
    } else {
        Share::Inbound
    }
}

impl Traffic {
    /// With the event of its opening.
    pub(super) fn id_of(&self, flow: FlowRef) -> Option<(&FlowId, Option<EventId>)> {
        let id = self.ids.get(&flow)?;
        Some((id, self.open.get(id)?.event))
    }

    /// `behind` says that the agent has lately not kept up, so a full quota may be its own fault.
    pub(super) fn apply(
        &mut self,
        change: Change,
        tap: &str,
        behind: bool,
        clock: &Clock,
        journal: &mut Journal,
    ) {
        match change {
            Change::Opened(id, entry) => self.opened(id, &entry, tap, journal),
            Change::Closed(id, entry, why) => self.closed(id, &entry, why, tap, clock, journal),
            Change::Lost { cause: loss::GUEST_QUOTA, packets, sample } if !behind => {
                journal.overflow(Stage::GUEST_FLOWS, packets, tuple(&sample));
            }
            Change::Lost { cause, packets, .. } => {
                journal.tell(Input::Gap(Gap::Missed, false));
                journal.lose(
                    if cause == loss::INBOUND_QUOTA {
                        Stage::INBOUND_FLOWS
                    } else {
                        Stage::HOST_FLOWS
                    },
                    packets,
                );
            }
            Change::Payload(header, bytes) => self.read_names(&header, bytes, journal),
            Change::PayloadsLost(count) => journal.lose(Stage::NAMES, count),
        }
    }

    /// Like [`Self::apply`], for what a link counted while no agent ran. A flow whose opening is
    /// in the log already is followed again, and not judged again.
    pub(super) fn adopt(
        &mut self,
        change: Change,
        tap: &str,
        earlier: &mut Unfinished,
        clock: &Clock,
        journal: &mut Journal,
    ) {
        if let Change::Opened(id, entry) = &change {
            let event = earlier.open.remove(&flow_id(id));
            if event.is_some() || id.opened_ns < earlier.horizon_ns {
                // As for a flow from outside, the join asks for no declaration.
                return self.follow(*id, &FlowEntry { by_guest: 0, ..*entry }, event, journal);
            }
        }
        self.apply(change, tap, true, clock, journal);
    }

    fn opened(&mut self, id: FlowId, entry: &FlowEntry, tap: &str, journal: &mut Journal) {
        let dns = id
            .key
            .remote_ip()
            .and_then(|address| self.names.of(address, journal.now()))
            .map(String::from);
        let names = dns.clone().map(|dns| verdict::Names { dns: Some(dns), sni: None });
        let event = write(&id, entry, journal, || {
            // Only equality matters, and a live connection's sequence number is better not told.
            let tag =
                |kind: u8| (entry.opening == kind).then(|| self.tags.hash_one(entry.token) as u32);
            describe(&id, entry, tap)
                .with("state", "opened")
                .with_some("names", names)
                .with_some("synTag", tag(opening::SYN))
                .with_some("fragmentTag", tag(opening::FRAGMENT))
                .with_some("oneWay", variant(&id.key).one_way_in.then_some(true))
        });
        if let Some(event) = event {
            let now = journal.now();
            sight(&id, entry, event, dns.clone(), None, journal);
            journal.labels.open(event, dns, first_seq(entry).is_some(), now);
        }
        self.follow(id, entry, event, journal);
    }

    fn follow(
        &mut self,
        id: FlowId,
        entry: &FlowEntry,
        event: Option<EventId>,
        journal: &mut Journal,
    ) {
        self.totals.flows += 1;
        journal.metrics.iter().for_each(|metrics| metrics.flows.inc());
        let flow = FlowRef(self.totals.flows);
        self.open.insert(id, Open { flow, event, first_seq: first_seq(entry) });
        self.ids.insert(flow, id);
        // A verdict needs an event to cite. An inbound flow gets none, and explains its replies.
        let Some(event) = event.or((entry.by_guest == 0).then(EventId::random)) else { return };
        journal.tell(Input::Opened(Flow {
            flow,
            event,
            tuple: tuple(&id.key),
            guest_addr: id.key.guest_ip(),
            path: (id.key.link, id.key.vlans),
            variant: variant(&id.key),
            opening: match entry.opening {
                opening::SYN => Opening::Syn(entry.token),
                opening::FRAGMENT => Opening::Fragment(entry.token),
                _ => Opening::Plain,
            },
            by_guest: entry.by_guest != 0,
            allowed: false,
        }));
    }

    fn read_names(&mut self, header: &PayloadHeader, bytes: Vec<u8>, journal: &mut Journal) {
        let id = FlowId { key: header.key, opened_ns: header.opened_ns };
        let mut open = self.open.get_mut(&id);
        let (event, first_seq) =
            open.as_ref().map_or((None, None), |open| (open.event, open.first_seq));
        for found in self.names.read(journal.now(), header, bytes, first_seq) {
            match found {
                Found::Hello(name) => {
                    open.iter_mut().for_each(|open| open.first_seq = None);
                    if let Some(opening) = event.filter(|_| name.is_some()) {
                        let Tuple { remote: address, remote_port: port, .. } = tuple(&id.key);
                        journal.ties.see(Sight {
                            opening,
                            address,
                            port,
                            name: name.clone(),
                            closed: None,
                        });
                    }
                    let waiting = event.and_then(|event| journal.labels.hello(event, name));
                    journal.give(waiting);
                }
                Found::Dns(dns, from_guest) if self.dns_events.take(journal.monotonic) => {
                    let data = Data::new()
                        .with("kind", if dns.rcode.is_some() { "answer" } else { "question" })
                        .with("direction", if from_guest { "outbound" } else { "inbound" })
                        .with("resolver", id.key.remote_ip())
                        .with("flowId", flow_id(&id))
                        .with("id", dns.id)
                        .with("name", dns.name)
                        .with("type", dns.query_type)
                        .with_some("addresses", dns.rcode.map(|_| dns.addresses))
                        .with_some(
                            "aliases",
                            Some(dns.aliases).filter(|aliases| !aliases.is_empty()),
                        )
                        .with_some("rcode", dns.rcode)
                        .with_some("ttl", dns.ttl);
                    // What a peer sends must not use up the guest's share of the disk.
                    match if from_guest { Share::Guest } else { Share::Inbound } {
                        share if journal.has_room(share) => {
                            _ = journal.write_as(share, Kind::Dns, data)
                        }
                        _ => journal.lose(Stage::NAMES, 1),
                    }
                }
                Found::Dns(..) | Found::Lost => journal.lose(Stage::NAMES, 1),
            }
        }
    }

    fn closed(
        &mut self,
        id: FlowId,
        entry: &FlowEntry,
        why: Closing,
        tap: &str,
        clock: &Clock,
        journal: &mut Journal,
    ) {
        let Some(Open { flow, event: opening, .. }) = self.open.remove(&id) else { return };
        self.ids.remove(&flow);
        self.names.forget(id);
        let (names, now) = (opening.and_then(|event| journal.labels.names(event)), journal.now());
        if let Some(opening) = opening {
            let name = names.as_ref().and_then(|names| names.sni.as_ref().or(names.dns.as_ref()));
            sight(&id, entry, opening, name.cloned(), Some(now), journal);
        }
        let waiting = opening.and_then(|event| journal.labels.close(event, now));
        journal.give(waiting);
        let (sent, received, totals) = (&entry.sent, &entry.received, &mut self.totals);
        (totals.tx_packets, totals.tx_bytes) =
            (totals.tx_packets + sent.packets, totals.tx_bytes + sent.bytes);
        (totals.rx_packets, totals.rx_bytes) =
            (totals.rx_packets + received.packets, totals.rx_bytes + received.bytes);
        let reason = match why {
            Closing::Ended if sent.rst | received.rst != 0 => "reset",
            Closing::Ended => "finished",
            Closing::Idle => "idle",
            Closing::Replaced => "replaced",
            Closing::Detached => "detached",
        };
        let counts = counts(entry, clock);
        write(&id, entry, journal, || {
            describe(&id, entry, tap)
                .with("tally", Tally::from(&counts))
                .with("state", "closed")
                .with("reason", reason)
                .with_some("opening", opening)
                .with_some("names", names)
                .with("durationMs", entry.last_ns().saturating_sub(id.opened_ns) / 1_000_000)
                .with("txPackets", sent.packets)
                .with("txBytes", sent.bytes)
                .with("txPayloadBytes", sent.payload)
                .with("rxPackets", received.packets)
                .with("rxBytes", received.bytes)
                .with("rxPayloadBytes", received.payload)
        });
        journal.tell(Input::Closed(flow, counts));
    }
}

/// Writes a flow event if its share of the disk allows, and else counts it as lost.
fn write(
    id: &FlowId,
    entry: &FlowEntry,
    journal: &mut Journal,
    data: impl FnOnce() -> Data,
) -> Option<EventId> {
    match share(entry) {
        share if journal.has_room(share) => {
            return Some(journal.write_as(share, Kind::Flow, data()));
        }
        Share::Guest => journal.overflow(Stage::GUEST_DISK, 1, tuple(&id.key)),
        _ => journal.lose(Stage::INBOUND_DISK, 1),
    }
    None
}
