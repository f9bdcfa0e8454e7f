//! One guest's vsock connections, judged like any flow.

use std::{collections::HashMap, ffi::OsStr, os::unix::ffi::OsStrExt, path::Path};

use crosswitness_common::{
    frame::PORT,
    proto::Proto,
    vmm::{VmmRecord, VsockEntry, VsockKey, VsockRecord, opener},
};
use crosswitness_evidence::{data::Data, event::Kind, seal::EventId, verdict::Connection};
use crosswitness_kernel::brief;

use super::{journal::Journal, status::Witness};
use crate::{
    agent::Host,
    config::VmSpec,
    join::input::{Gap, Input, Tuple},
    loss::Stage,
    rooted::Rooted,
    witness::subjects::{SightingQueue, Watch},
};

#[derive(Clone, Debug, PartialEq, Eq)]
enum Subject {
    Cid(u32),
    /// The VMM's socket, and the process that connects for the guest.
    Hybrid(Rooted, Option<i32>),
}

#[derive(Default)]
pub(super) struct Vsock {
    watched: Option<(Subject, Result<Watch, String>)>,
    open: HashMap<VsockKey, EventId>,
    blind: bool,
}

pub(super) fn to_port(port: u32) -> Tuple {
    Tuple { remote: None, proto: Proto::Vsock, remote_port: port, guest_port: 0 }
}

impl Vsock {
    /// `peer` is the process that has connected to our channel, for a spec that names none.
    pub(super) fn reconcile(
        &mut self,
        host: &Host,
        spec: &VmSpec,
        peer: Option<i32>,
        queue: &SightingQueue,
        journal: &mut Journal,
    ) {
        let hybrid = spec.hybrid().map(|(socket, pid)| Subject::Hybrid(socket, pid.or(peer)));
        let subject = hybrid.or(spec.cid.map(Subject::Cid));
        if !matches!(&self.watched, Some((known, Ok(_))) if Some(known) == subject.as_ref()) {
            self.close(host, journal);
            self.watched = subject.map(|subject| {
                let watch = match &subject {
                    Subject::Cid(cid) => host
                        .witnesses
                        .vhost
                        .get()
                        .and_then(|vhost| vhost.watch(*cid, queue.clone())),
                    Subject::Hybrid(_, pid) => host.witnesses.hybrid.get().and_then(|hybrid| {
                        hybrid.watch(
                            pid.ok_or(anyhow::anyhow!("the VMM's pid is not known yet"))?,
                            queue.clone(),
                        )
                    }),
                };
                // The VM may have been running before this moment.
                if watch.is_ok() && (spec.found.is_some() || self.blind) {
                    journal.tell_vsock(Input::Gap(Gap::Predates, false));
                }
                (subject, watch.map_err(|error| brief(&error)))
            });
        }
        let blind = !matches!(self.watched, Some((_, Ok(_))));
        if std::mem::replace(&mut self.blind, blind) != blind {
            journal.tell_vsock(Input::Gap(Gap::Blind, blind));
        }
    }

    pub(super) fn witness(&self) -> Witness {
        match &self.watched {
            None => Witness::absent("vsock", "the VM has no vsock"),
            Some((_, Err(why))) => Witness::absent("vsock", why),
            Some((Subject::Cid(cid), _)) => {
                Witness::live("vsock", &format!("cid {cid}"), "tracepoint")
            }
            Some((Subject::Hybrid(socket, _), _)) => {
                Witness::live("vsock", &socket.path.to_string_lossy(), "fexit")
            }
        }
    }

    pub(super) fn poll(&mut self, journal: &mut Journal) {
        let Some((_, Ok(watch))) = &mut self.watched else { return };
        let (over_quota, no_room) = watch.take_losses();
        if over_quota != 0 {
            journal.overflow(Stage::GUEST_VSOCK, over_quota, to_port(0));
        }
        if no_room != 0 {
            journal.tell_vsock(Input::Gap(Gap::Missed, false));
            journal.lose(Stage::HOST_VSOCK, no_room);
        }
    }

    /// Stops the kernel's reports. Its last records are in the queue afterwards.
    pub(super) fn unwatch(&mut self, journal: &mut Journal) {
        self.poll(journal);
        self.watched.iter_mut().for_each(|(_, watch)| *watch = Err(String::new()));
    }

    /// Reports the connections that are still open as closed.
    pub(super) fn close(&mut self, host: &Host, journal: &mut Journal) {
        self.unwatch(journal);
        if let (Some((Subject::Cid(cid), _)), Some(vhost)) =
            (self.watched.take(), host.witnesses.vhost.loaded())
        {
            vhost
                .take_open(cid)
                .into_iter()
                .for_each(|(key, entry)| self.closed(key, &entry, "detached", journal));
        }
        self.open.clear();
    }

    pub(super) fn vhost(
        &mut self,
        VsockRecord { key, entry, closed }: &VsockRecord,
        spec: &VmSpec,
        journal: &mut Journal,
    ) {
        if *closed != 0 {
            return self.closed(
                *key,
                entry,
                if entry.accepted == 0 && entry.opener != opener::UNKNOWN {
                    "refused"
                } else {
                    "finished"
                },
                journal,
            );
        }
        let event = opened(
            describe(*key, entry),
            key.host_port,
            entry.opener == opener::GUEST,
            spec,
            journal,
        );
        self.open.extend(event.map(|event| (*key, event)));
    }

    pub(super) fn hybrid(&mut self, record: &VmmRecord, spec: &VmSpec, journal: &mut Journal) {
        let Some((Subject::Hybrid(socket, pid), _)) = &self.watched else { return };
        let dialled = Path::new(OsStr::from_bytes(
            record.path.split(|byte| *byte == 0).next().unwrap_or_default(),
        ));
        let name =
            dialled.file_name().and_then(OsStr::to_str).and_then(|name| name.rsplit_once('_'));
        let Some((base, Ok(port))) = name.map(|(base, port)| (base, port.parse::<u32>())) else {
            return;
        };
        // One daemon may serve several VMs whose sockets differ only in their folder.
        let theirs = Rooted {
            root: pid.map(|pid| format!("/proc/{pid}/root").into()),
            path: dialled.with_file_name(base),
        };
        let elsewhere = dialled.is_absolute()
            && theirs.identity().zip(socket.identity()).is_some_and(|(a, b)| a != b);
        if socket.path.file_name() == Some(OsStr::new(base)) && !elsewhere {
            let data = Data::new()
                .with("connection", to_port(port).connection())
                .with("direction", "outbound")
                .with("transport", "hybrid")
                .with("accepted", record.status == 0);
            opened(data, port, true, spec, journal);
        }
    }

    fn closed(&mut self, key: VsockKey, entry: &VsockEntry, reason: &str, journal: &mut Journal) {
        if !self.open.contains_key(&key) && journal.requests.ports.contains_key(&key.host_port) {
            return;
        }
        let data = describe(key, entry)
            .with("state", "closed")
            .with("reason", reason)
            .with_some("opening", self.open.remove(&key))
            .with("txBytes", entry.sent)
            .with("rxBytes", entry.received);
        journal.write_if_room(Kind::Vsock, data, Stage::GUEST_DISK);
    }
}

fn describe(key: VsockKey, entry: &VsockEntry) -> Data {
    let (direction, from, to) = match entry.opener {
        opener::GUEST => ("outbound", key.guest_port, key.host_port),
        opener::HOST => ("inbound", key.host_port, key.guest_port),
        _ => ("unknown", key.guest_port, key.host_port),
    };
    let connection = Connection { src_port: Some(from), ..to_port(to).connection() };
    Data::new()
        .with("connection", connection)
        .with("direction", direction)
        .with("transport", "vhost")
        .with("cid", key.cid)
}

fn opened(
    data: Data,
    port: u32,
    by_guest: bool,
    spec: &VmSpec,
    journal: &mut Journal,
) -> Option<EventId> {
    // The gateway is the witness of what it accepts, and judges what it cannot.
    let served = journal.requests.ports.get(&port).filter(|_| by_guest);
    if served == Some(&true) {
        return None;
    }
    let allowed = port == PORT
        || served.is_some()
        || spec.vsock_ports.iter().flatten().any(|allowed| *allowed == port);
    if !journal.has_room(super::journal::Share::Guest) {
        journal.overflow(Stage::GUEST_DISK, 1, to_port(port));
        return None;
    }
    let event = journal.write(Kind::Vsock, data.with("state", "opened").with("allowed", allowed));
    if by_guest {
        journal.tell_opening(event, to_port(port), allowed);
    }
    Some(event)
}
