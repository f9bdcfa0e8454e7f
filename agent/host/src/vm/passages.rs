//! The connections through one VM's gateway. Each is in the journal before it leads anywhere.

use std::{collections::BTreeMap, net::SocketAddr, os::fd::OwnedFd, rc::Rc, time::Duration};

use crosswitness_evidence::{data::Data, event::Kind, seal::EventId, verdict::Connection};
use crosswitness_gateway::{
    allowlist::Target,
    job::{Asked, Closing, Decision, Ending, Task, Way},
    metrics::Series,
};
use tokio::{
    sync::{mpsc, oneshot, watch},
    task,
};

use super::{
    journal::{Journal, Share},
    ties::Sight,
    vsock::to_port,
};
use crate::{
    agent::Host,
    channel::unix,
    config::{Offer, VmSpec},
    gateway::{self, Admission, Arrival, METRICS, Message, Tether},
    join::requests::{Request, connection_to},
    loss::Stage,
};

/// Each may hold a long line.
const MAX_LOG_CONNECTIONS: usize = 16;

struct Passage {
    service: &'static str,
    port: u32,
    series: Series,
    began: Duration,
    /// The client, if it came from outside.
    from: Option<SocketAddr>,
    /// The guest need not declare it.
    allowed: bool,
    connection: Connection,
    target: Option<Target>,
    /// Set once it is read: its opening, if there was room for that.
    opening: Option<Option<EventId>>,
}

impl Passage {
    fn data(&self, state: &str) -> Data {
        Data::new()
            .with("state", state)
            .with("service", self.service)
            .with("vsockPort", self.port)
            .with("direction", if self.from.is_some() { "inbound" } else { "outbound" })
            .with("connection", &self.connection)
            .with_some("srcAddr", self.from.map(|from| from.ip().to_canonical()))
            .with_some("target", self.target.as_ref())
    }

    fn sight(&self, opening: EventId, closed: Option<Duration>, journal: &mut Journal) {
        if let Some(target) = self.target.as_ref().filter(|_| self.from.is_none()) {
            journal.ties.see(Sight {
                opening,
                address: self.connection.dst_addr,
                port: target.port().into(),
                name: Some(target.host().into()),
                closed,
            });
        }
    }

    /// Returns whether it is on record.
    fn open(
        &mut self,
        id: u64,
        Asked { target, decision, address, tunnel }: Asked,
        journal: &mut Journal,
    ) -> bool {
        if self.opening.is_some() {
            return false;
        }
        target.as_ref().inspect(|target| {
            self.connection = Connection { dst_addr: address, ..connection_to(target) }
        });
        self.target = target;
        let data = self
            .data("opened")
            .with("decision", decision)
            .with("allowed", self.allowed)
            .with_some("tunnel", tunnel.then_some(true));
        let event = journal.has_room(Share::Guest).then(|| journal.write(Kind::Gateway, data));
        match event {
            Some(event) => self.sight(event, None, journal),
            None => journal.overflow(Stage::GUEST_DISK, 1, to_port(self.port)),
        }
        let request = event.map(|event| Request {
            event,
            connection: self.connection.clone(),
            decision,
            allowed: self.allowed,
        });
        journal.requests.read(journal.now(), id, self.port, self.target.clone(), request);
        self.opening.insert(event).is_some()
    }

    /// Without a `closing`, its counts went with the gateway's process.
    fn close(mut self, id: u64, closing: Option<Closing>, journal: &mut Journal) {
        self.open(id, unasked(Decision::Refused), journal);
        METRICS.closed(&self.series, &closing.unwrap_or(Ending::Reset.into()));
        journal.lose(Stage::GATEWAY_COUNTS, closing.is_none().into());
        let lost_lines = closing.is_some_and(|closing| closing.ending == Ending::OutputFailed);
        journal.lose(Stage::LOG_OUTPUT, lost_lines.into());
        let Some(Some(opening)) = self.opening else { return };
        self.connection.dst_addr =
            closing.and_then(|closing| closing.address).or(self.connection.dst_addr);
        self.sight(opening, Some(journal.now()), journal);
        let counts = closing.map(
            |Closing { up, down, .. }| if self.from.is_some() { (down, up) } else { (up, down) },
        );
        let data = self
            .data("closed")
            .with("opening", opening)
            .with("reason", closing.map_or(Ending::Stopped, |closing| closing.ending))
            .with("durationMs", journal.monotonic.saturating_sub(self.began).as_millis() as u64)
            .with_some("txBytes", counts.map(|(sent, _)| sent))
            .with_some("rxBytes", counts.map(|(_, received)| received));
        journal.write_as(
            if self.from.is_some() { Share::Inbound } else { Share::Guest },
            Kind::Gateway,
            data,
        );
    }
}

fn unasked(decision: Decision) -> Asked {
    Asked { target: None, decision, address: None, tunnel: false }
}

pub(super) struct Passages {
    pub(super) sender: mpsc::Sender<Message>,
    open: BTreeMap<u64, Passage>,
    /// Log connections that wait for their VM's share of the disk.
    paused: Vec<oneshot::Sender<()>>,
    stop: watch::Sender<bool>,
}

impl Passages {
    pub(super) fn new(sender: mpsc::Sender<Message>) -> Self {
        Self { sender, open: BTreeMap::new(), paused: Vec::new(), stop: watch::channel(false).0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub(super) fn is_paused(&self) -> bool {
        !self.paused.is_empty()
    }

    fn tether(&self, id: u64) -> Tether {
        Tether { id, vm: self.sender.clone(), stop: self.stop.subscribe() }
    }

    pub(super) fn hear(
        &mut self,
        message: Message,
        offer: impl Fn(u32) -> Option<Rc<Offer>>,
        host: &Rc<Host>,
        spec: &VmSpec,
        journal: &mut Journal,
    ) {
        match message {
            Message::Accepted(port, connection) => match offer(port) {
                Some(offer) => self.accept(port, offer, connection, host, spec, journal),
                None => journal.lose(Stage::GATEWAY_BACKLOG, 1),
            },
            Message::Asked(id, asked, reply) => {
                _ = reply.send(
                    self.open.get_mut(&id).is_some_and(|passage| passage.open(id, asked, journal)),
                )
            }
            Message::Arrived(arrival, reply) => {
                _ = reply.send(self.admit(*arrival, spec, host, journal))
            }
            Message::Relayed(id, bytes, lines, reply) => {
                let opening = self.open.get(&id).and_then(|passage| passage.opening?);
                match lines {
                    Some(lines) => {
                        for record in lines.split_terminator('\n') {
                            journal.write_as(
                                Share::Logs,
                                Kind::Log,
                                Data::new().with("record", record).with_some("via", opening),
                            );
                        }
                    }
                    None => journal.spend(Share::Logs, bytes),
                }
                self.paused.push(reply);
            }
            Message::Closed(id, closing) => self
                .open
                .remove(&id)
                .into_iter()
                .for_each(|passage| passage.close(id, closing, journal)),
        }
    }

    fn accept(
        &mut self,
        port: u32,
        offer: Rc<Offer>,
        connection: OwnedFd,
        host: &Rc<Host>,
        spec: &VmSpec,
        journal: &mut Journal,
    ) {
        let (id, service) = (journal.requests.accept(journal.now()), offer.service());
        let (series, most) = match offer.task {
            Task::Proxy(_) => {
                (Series::Outbound(gateway::label(spec)), host.config().gateway.connections())
            }
            Task::ToTcp(_) => (Series::VsockToTcp, host.config().gateway.connections()),
            Task::Relay { .. } => (Series::Relay, MAX_LOG_CONNECTIONS),
            _ => (Series::Scrape, MAX_LOG_CONNECTIONS),
        };
        METRICS.opened(&series);
        let allowed =
            !offer.is_egress() || spec.vsock_ports.iter().flatten().any(|allowed| *allowed == port);
        let connection_to_us = to_port(port).connection();
        let mut passage = Passage {
            service,
            port,
            series,
            began: journal.monotonic,
            from: None,
            allowed,
            connection: connection_to_us,
            target: None,
            opening: None,
        };
        let has_room = self.open.values().filter(|other| other.service == service).count() < most;
        let is_welcome = has_room && !*self.stop.borrow() && !host.gateway.is_draining();
        if is_welcome
            && (offer.is_egress() || passage.open(id, unasked(Decision::Allowed), journal))
        {
            self.open.insert(id, passage);
            task::spawn_local(gateway::attend(host.clone(), offer, connection, self.tether(id)));
        } else {
            passage.close(id, Some(Ending::Refused.into()), journal);
        }
    }

    fn admit(
        &mut self,
        Arrival { from, to, target, port, series }: Arrival,
        spec: &VmSpec,
        host: &Host,
        journal: &mut Journal,
    ) -> Option<Admission> {
        if *self.stop.borrow() || !journal.has_room(Share::Inbound) {
            journal.lose(Stage::INBOUND_DISK, (!*self.stop.borrow()).into());
            return None;
        }
        let connection = Connection {
            dst_addr: Some(to.ip().to_canonical()),
            dst_port: Some(to.port().into()),
            proto: "tcp".into(),
            src_port: Some(from.port().into()),
        };
        let mut passage = Passage {
            service: "inbound",
            port,
            series,
            began: journal.monotonic,
            from: Some(from),
            allowed: true,
            connection,
            target,
            opening: None,
        };
        passage.opening = Some(Some(journal.write_as(
            Share::Inbound,
            Kind::Gateway,
            passage.data("opened").with("decision", Decision::Allowed),
        )));
        // Only for an id, which no declaration needs to wait for.
        let id = journal.requests.accept(journal.now());
        journal.requests.read(journal.now(), id, port, None, None);
        self.open.insert(id, passage);
        let way = match (spec.hybrid(), spec.cid) {
            (Some((base, _)), _) => unix::dial(&base).ok().map(|socket| Way::Hybrid(socket, port)),
            (None, cid) => {
                cid.filter(|_| host.config().witness.host_wide).map(|cid| Way::Vsock { cid, port })
            }
        };
        Some((self.tether(id), way))
    }

    pub(super) fn resume_logs(&mut self, journal: &mut Journal) {
        if self.is_paused() && (journal.has_room(Share::Logs) || *self.stop.borrow()) {
            self.paused.drain(..).for_each(|reply| _ = reply.send(()));
        }
    }

    pub(super) fn stop(&mut self, journal: &mut Journal) {
        self.stop.send_replace(true);
        self.resume_logs(journal);
    }

    /// Closes those that have not ended when they were told to.
    pub(super) fn abandon(&mut self, journal: &mut Journal) {
        std::mem::take(&mut self.open)
            .into_iter()
            .for_each(|(id, passage)| passage.close(id, None, journal));
    }
}
