//! One connection's job and its keeper, where there is no agent to keep it.

use std::{
    fs::File,
    io::{self, Write},
    net::SocketAddr,
    os::fd::AsFd,
    path::PathBuf,
    sync::{Arc, PoisonError},
    thread,
};

use crosswitness_common::{
    claims::Claims,
    frame::{Frame, source},
    proto::Proto,
};
use crosswitness_gateway::{
    allowlist::{Allowlist, Target},
    file::{Door, IDLE_TIMEOUT, Output, Route},
    job::{Asked, Closing, Ending, Job, Keeper, Relayed, Sniff, Task, Way},
    metrics::{Series, UNAUTHORIZED},
    output,
    stamp::Stamp,
    worker::STACK_BYTES,
};
use serde_json::{Value, json};
use socket2::Socket;

use super::{Place, Settings, Shared, log};
use crate::{
    outbox::encode,
    polled_network,
    uplink::{Destination, begin_dialling},
};

/// The declarer leaves the vsock connections of a thread with this name to that thread.
pub(crate) const DECLARING_THREAD: &str = "cw-declaring";

pub(super) struct Connection {
    shared: Arc<Shared>,
    job: Job,
    series: Series,
    door: Option<Door>,
    /// Those of a TCP client.
    ends: Option<(SocketAddr, SocketAddr)>,
    /// A log's file, if that is not standard output.
    path: Option<PathBuf>,
    file: Option<File>,
    /// For our own log.
    details: Value,
}

impl Connection {
    /// `None` for a guest that this port is not for.
    pub(super) fn of(
        shared: &Arc<Shared>,
        Settings { file, doors, .. }: &Settings,
        place: &Place,
        socket: &Socket,
        cid: Option<u32>,
    ) -> Option<Self> {
        let ends = socket
            .peer_addr()
            .ok()
            .and_then(|from| from.as_socket())
            .zip(socket.local_addr().ok().and_then(|to| to.as_socket()));
        let (mut details, mut door, mut path) =
            (json!({"cid": cid, "remote": ends.map(|(from, _)| from.to_string())}), None, None);
        let scrape = || (Task::Metrics(shared.metrics.text()), Series::Scrape);
        let (task, series) = match place {
            Place::Tcp(address) => {
                details["listen"] = json!(address);
                match door.insert(doors.get(address)?.clone()) {
                    Door::Metrics => scrape(),
                    door => (Task::ToVsock(door.sniff()), door.series(None)),
                }
            }
            Place::Vsock(port) => {
                details["listen_port"] = json!(port);
                if let Some(proxy) = file.outbound.iter().find(|proxy| proxy.port == *port) {
                    let Some(egress) = proxy.cids.iter().find(|egress| egress.cid == cid) else {
                        shared
                            .metrics
                            .closed(&Series::Outbound(UNAUTHORIZED.into()), &Ending::Denied.into());
                        return None;
                    };
                    (
                        Task::Proxy(Allowlist {
                            patterns: egress.allowed_hosts.clone(),
                            approved: Vec::new(),
                        }),
                        Series::Outbound(cid?.to_string()),
                    )
                } else if let Some(bridge) =
                    file.vsock_to_tcp.iter().find(|bridge| bridge.port == *port)
                {
                    (Task::ToTcp(bridge.upstream.clone()), Series::VsockToTcp)
                } else if let Some(relay) = file.log_relay.iter().find(|relay| relay.port == *port)
                {
                    path = (relay.output == Output::File).then(|| relay.path.clone());
                    let sharing = file.log_relay.iter().filter(|other| other.path == relay.path);
                    let stamp = Stamp::beside(
                        relay.stamp(cid),
                        sharing.filter_map(|other| other.stamp(None)),
                    );
                    (Task::Relay { stamp, max_line_bytes: relay.max_line_bytes() }, Series::Relay)
                } else {
                    scrape()
                }
            }
        };
        if !matches!(series, Series::Inbound(_)) {
            shared.metrics.opened(&series);
        }
        let job = Job { task, idle_timeout: file.idle_timeout.unwrap_or(IDLE_TIMEOUT) };
        Some(Self { shared: shared.clone(), job, series, door, ends, path, file: None, details })
    }

    /// Without a ticket it is over the cap.
    pub(super) fn start(mut self, socket: Socket, ticket: Option<Arc<()>>) {
        let Some(ticket) = ticket else { return self.end(Ending::Refused.into()) };
        let name = if self.job.task == Task::ToVsock(Some(Sniff::Proxy)) {
            DECLARING_THREAD
        } else {
            "cw-connection"
        };
        let _ = thread::Builder::new().name(name.into()).stack_size(STACK_BYTES).spawn(move || {
            let (job, shared, _ticket) = (self.job.clone(), self.shared.clone(), ticket);
            self.log("DEBUG", "connection opened");
            let closing = job.run(socket, shared.stop.as_fd(), &mut self);
            self.end(closing);
        });
    }

    fn log(&self, level: &str, what: &str) {
        let section = match self.series {
            Series::Inbound(_) => "inbound",
            Series::Outbound(_) => "outbound",
            Series::TcpToVsock => "tcp_to_vsock",
            Series::VsockToTcp => "vsock_to_tcp",
            Series::Relay => "log_relay",
            Series::Scrape => return,
        };
        log::write(level, &format!("{section} {what}"), self.details.clone());
    }

    fn end(mut self, closing: Closing) {
        self.shared.metrics.closed(&self.series, &closing);
        (self.details["total_bytes"], self.details["ending"]) =
            (json!(closing.up + closing.down), json!(closing.ending));
        let failed =
            matches!(closing.ending, Ending::Unreachable | Ending::Denied | Ending::OutputFailed);
        self.log(if failed { "WARN" } else { "DEBUG" }, "connection closed");
    }

    /// Tells the host which process asks its proxy for what. It comes before the dial, so that even
    /// one that fails has been declared.
    fn declare(&self, route: &Route, target: Option<&Target>) {
        let (pid, comm) =
            self.ends.and_then(|(from, to)| polled_network::client(from, to)).unwrap_or_default();
        let frame = Frame {
            proto: Some(Proto::Vsock.to_string()),
            dst_port: Some(route.vsock_port),
            ..crate::frame(source::CONNECT, pid, &comm)
        };
        let (mut claims, mut wire) = (Claims::default(), Vec::new());
        claims.target = target.map(Target::to_string);
        encode(&frame, Some(&claims), &mut wire);
        let socket =
            self.shared.arguments.hybrid.as_ref().map(|base| {
                format!("{}_{}", base.display(), crosswitness_common::frame::PORT).into()
            });
        let host = Destination { socket, host_cid: route.cid.unwrap_or_default() };
        let mut channel = self.shared.channel.lock().unwrap_or_else(PoisonError::into_inner);
        let send = |mut socket: Socket| socket.write_all(&wire).map(|()| socket);
        let sent = channel
            .take()
            .and_then(|socket| send(socket).ok())
            .map_or_else(|| host.dial().and_then(send), Ok);
        *channel = sent
            .inspect_err(|error| {
                log::write("WARN", "cannot declare a request", json!({"err": error.to_string()}))
            })
            .ok();
    }
}

impl Keeper for Connection {
    fn ask(&mut self, asked: Asked) -> bool {
        self.details["upstream"] = json!(asked.target);
        true
    }

    fn route(&mut self, wanted: Option<Target>) -> Result<Way, Ending> {
        let door = self.door.as_ref().ok_or(Ending::NoRoute)?;
        let route = door.route(wanted.as_ref()).ok_or(Ending::NoRoute)?;
        match door {
            Door::Bridge(Some(Sniff::Proxy), _) => self.declare(route, wanted.as_ref()),
            Door::Routes(..) => {
                self.series = door.series(Some(route));
                self.shared.metrics.opened(&self.series);
            }
            _ => {}
        }
        let (cid, port) = (route.cid.ok_or(Ending::NoRoute)?, route.vsock_port);
        (self.details["target_cid"], self.details["target_port"]) = (json!(cid), json!(port));
        let Some(base) = &self.shared.arguments.hybrid else { return Ok(Way::Vsock { cid, port }) };
        let socket = socket2::SockAddr::unix(base).and_then(|address| begin_dialling(&address));
        socket.map(|socket| Way::Hybrid(socket, port)).map_err(|_| Ending::Unreachable)
    }

    fn write(&mut self, lines: &[u8], counts: Relayed) -> io::Result<()> {
        let file = match (self.file.take(), &self.path) {
            (Some(file), Some(path)) => output::successor(&file, path).unwrap_or(file),
            (Some(file), None) => file,
            (None, path) => output::open(path.as_deref())?,
        };
        output::append(self.file.insert(file), lines).map(|()| self.shared.metrics.relayed(counts))
    }
}
