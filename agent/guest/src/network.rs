//! Declares the flows that leave the guest's interfaces.
//!
//! They are counted where the driver takes the packet: after routing, NAT, the neighbour lookup
//! and the queue. So what is declared is what the host sees, not what was merely tried.

use std::{
    collections::HashMap,
    os::fd::{AsFd, OwnedFd},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use aya::{
    Ebpf,
    maps::{MapData, ProgramArray},
    programs::SocketFilter,
};
use crosswitness_common::{
    flow::{FlowEntry, FlowKey, GUEST_LINK, loss, opening, shape},
    frame::{Frame, source},
    process::Task,
    proto::Proto,
};
use crosswitness_kernel::{
    flows::{Change, FlowId, Flows, Quota, Timeouts},
    link::{self, LinkMaps, Records, Sizes},
    loader, objects, packet_socket, program, text,
};
use rustix::{
    event::{PollFd, PollFlags},
    net::{AddressFamily, SocketFlags, SocketType, netlink::SocketAddrNetlink},
};

use crate::{interfaces, outbox::Outbox, owners::Owners, say};

const SIZES: Sizes = Sizes { links: 1, flows: 1 << 17, slots: 1, ring_bytes: 256 << 10 };
const QUOTA: Quota = Quota { flows: 1 << 16, records: u32::MAX as u64, payload_bytes: 0 };
const LINK_CHANGES: u32 = 1;

pub(crate) struct Network {
    /// Holds the entry program. A socket's filter counts against `optmem_max`, so it must be small.
    entry: Ebpf,
    /// The kernel empties it when its last descriptor closes.
    _filters: ProgramArray<MapData>,
    records: Records,
    flows: Flows,
    named: Vec<String>,
    /// By interface index.
    sockets: HashMap<u32, OwnedFd>,
    /// Readable when an interface comes or goes.
    netlink: OwnedFd,
    owners: Option<Owners>,
    declared: HashMap<FlowId, Task>,
}

fn about(source: &str, key: &FlowKey, task: &Task) -> Frame {
    let proto = Proto::of(key);
    Frame {
        proto: Some(proto.to_string()),
        dst_addr: key.remote_ip().map(|address| address.to_string()),
        dst_port: key.remote_ip().map(|_| key.remote_port.into()),
        src_port: Some(key.guest_port.into()).filter(|port| *port != 0),
        ..crate::frame(source, task.pid, &text(&task.comm))
    }
}

fn closing(key: &FlowKey, entry: &FlowEntry, task: &Task) -> Frame {
    Frame {
        tx_bytes: Some(entry.sent.payload),
        rx_bytes: Some(entry.received.payload),
        ..about(source::CLOSED, key, task)
    }
}

impl Network {
    pub(crate) fn attach(named: &[String]) -> Result<Self> {
        let mut loader = loader();
        SIZES.apply(&mut loader);
        let mut object = loader.map_max_entries("AYA_LOGS", 4096).load(objects::LINK)?;
        let mut entry = loader.load(objects::LINK_ENTRY)?;
        program::<SocketFilter>(&mut entry, "cw_socket")?.load()?;
        let filters = link::hand_over_to_filter(&mut object, &mut entry)?;
        let (maps, records) = LinkMaps::take(&mut object, SIZES)?;
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let netlink =
            rustix::net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, None)?;
        rustix::net::bind(&netlink, &SocketAddrNetlink::new(0, LINK_CHANGES))?;
        let owners = Owners::attach()
            .inspect_err(|error| say(&format!("connections will name no process: {error:#}")));
        let mut network = Self {
            entry,
            _filters: filters,
            records,
            flows: Flows::new(Arc::new(maps), GUEST_LINK, QUOTA, Timeouts::GUEST)?,
            named: named.into(),
            sockets: HashMap::new(),
            netlink,
            owners: owners.ok(),
            declared: HashMap::new(),
        };
        network.follow_interfaces()?;
        Ok(network)
    }

    pub(crate) fn interest(&self) -> [PollFd<'_>; 2] {
        [self.records.0.as_fd(), self.netlink.as_fd()]
            .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN))
    }

    /// Returns the declarations of what has opened and closed.
    pub(crate) fn collect(&mut self, now: Duration, outbox: &mut Outbox) -> Result<Vec<Frame>> {
        let mut changed = false;
        while rustix::io::read(&self.netlink, &mut [0; 64]) != Err(rustix::io::Errno::AGAIN) {
            changed = true;
        }
        if changed && let Err(error) = self.follow_interfaces() {
            say(&format!("cannot watch a new interface: {error:#}"));
        }
        let mut changes = Vec::new();
        for record in &mut self.records {
            self.flows.apply(record, &mut changes);
        }
        self.flows.poll(now, &mut changes)?;
        Ok(changes.into_iter().filter_map(|change| self.declare(change, outbox)).collect())
    }

    /// For a host that may have started since they opened. It knows TCP by the missing SYN.
    pub(crate) fn still_open(&self) -> impl Iterator<Item = Frame> {
        let unknown: Task = bytemuck::Zeroable::zeroed();
        let ordinary =
            self.flows.open().filter(|(id, _)| id.key.shape == shape::ORDINARY && !id.key.is_tcp());
        ordinary.map(move |(id, _)| {
            about(source::STILL_OPEN, &id.key, self.declared.get(id).unwrap_or(&unknown))
        })
    }

    /// The closings of connections that have ended. Those that may go on get none, because a
    /// closing promises that no more will be sent.
    pub(crate) fn last_words(&self) -> impl Iterator<Item = Frame> {
        self.declared.iter().filter_map(|(id, task)| {
            self.flows
                .recount(id)
                .filter(FlowEntry::ended)
                .map(|entry| closing(&id.key, &entry, task))
        })
    }

    fn declare(&mut self, change: Change, outbox: &mut Outbox) -> Option<Frame> {
        match change {
            Change::Opened(id, entry)
                if entry.by_guest != 0 && id.key.shape != shape::HOUSEKEEPING =>
            {
                let task = self.owners.as_ref().and_then(|owners| owners.of(&id));
                let task = self
                    .declared
                    .entry(id)
                    .or_insert(task.unwrap_or_else(bytemuck::Zeroable::zeroed));
                let midstream = (id.key.is_tcp() && entry.opening != opening::SYN).then_some(true);
                Some(Frame {
                    midstream,
                    guest_monotonic_ns: id.opened_ns,
                    ..about(source::CONNECT, &id.key, task)
                })
            }
            Change::Closed(id, entry, _) => {
                self.declared.remove(&id).map(|task| closing(&id.key, &entry, &task))
            }
            Change::Lost { cause, packets, .. } if cause != loss::INBOUND_QUOTA => {
                outbox.dropped += packets;
                None
            }
            _ => None,
        }
    }

    fn follow_interfaces(&mut self) -> Result<()> {
        let interfaces = interfaces::outward(&self.named)?;
        self.sockets.retain(|index, _| interfaces.iter().any(|(_, present)| present == index));
        for (_, index) in interfaces {
            if !self.sockets.contains_key(&index) {
                let socket = packet_socket::attach(program(&mut self.entry, "cw_socket")?, index)?;
                self.sockets.insert(index, socket);
            }
        }
        Ok(())
    }
}
