//! What one VM's VMM does itself. A VMM that starts a shell or dials out may have been escaped from.

use std::{fs, net::Ipv6Addr, os::unix::fs::MetadataExt, path::PathBuf};

use crosswitness_common::{
    proto::Proto,
    vmm::{VmmRecord, action},
};
use crosswitness_evidence::{
    data::Data,
    event::Kind,
    verdict::{Connection, Process},
};
use crosswitness_kernel::{brief, text};

use super::{journal::Journal, status::Witness};
use crate::{
    agent::Host,
    config::{self, VmSpec},
    inventory::cgroups,
    loss::Stage,
    witness::{cgroup::CgroupWatch, subjects::SightingQueue},
};

#[derive(Default)]
pub(super) struct Vmm {
    /// As the spec names it, and its folder.
    cgroup: Option<(PathBuf, PathBuf)>,
    watch: Option<Result<CgroupWatch, String>>,
}

impl Vmm {
    pub(super) fn folder(&self) -> Option<&PathBuf> {
        self.cgroup.as_ref().map(|(_, folder)| folder)
    }

    pub(super) fn reconcile(
        &mut self,
        host: &Host,
        spec: &VmSpec,
        queue: &SightingQueue,
        journal: &mut Journal,
    ) {
        self.poll(journal);
        let inode =
            self.folder().and_then(|folder| fs::metadata(folder).ok()).map(|folder| folder.ino());
        let same = self.cgroup.as_ref().map(|(named, _)| named) == spec.cgroup.as_ref();
        if same && matches!(&self.watch, Some(Ok(watch)) if Some(watch.inode) == inode) {
            return;
        }
        self.watch = None;
        self.cgroup = spec.cgroup.as_ref().map(|named| (named.clone(), cgroups::folder(named)));
        let attach = |folder: &PathBuf| host.witnesses.cgroups.get()?.attach(folder, queue.clone());
        self.watch = self.folder().map(|folder| attach(folder).map_err(|error| brief(&error)));
    }

    pub(super) fn poll(&mut self, journal: &mut Journal) {
        if let Some(Ok(cgroup)) = &mut self.watch {
            let (over_quota, no_room) = cgroup.watch.take_losses();
            journal.lose(Stage::VMM, over_quota + no_room);
        }
    }

    /// Its last records are in the queue afterwards.
    pub(super) fn close(&mut self, journal: &mut Journal) {
        self.poll(journal);
        self.watch = None;
    }

    pub(super) fn witnesses(&self, host: &Host, spec: &VmSpec) -> Vec<Witness> {
        let (Some(folder), Some(watch)) = (self.folder(), &self.watch) else {
            let why = spec.found.as_ref().and_then(|found| found.no_cgroup.as_deref());
            return vec![Witness::absent("cgroup", why.unwrap_or("no cgroup is configured"))];
        };
        let folder = folder.to_string_lossy();
        match (watch, host.witnesses.cgroups.loaded()) {
            (Ok(_), Some(witness)) => vec![
                Witness::live("cgroup", &folder, "sock_addr"),
                match &witness.processes {
                    Ok(()) => Witness::live("exec", &folder, "tracepoint"),
                    Err(why) => Witness::absent("exec", why),
                },
            ],
            (Err(why), Some(_)) => vec![Witness::down("cgroup", &folder, why)],
            // The kernel lacks the hook.
            (watch, None) => {
                vec![Witness::absent("cgroup", watch.as_ref().err().map_or("", |why| why))]
            }
        }
    }
}

pub(super) fn record(
    record: &VmmRecord,
    allowed: &config::Vmm,
    spec: &VmSpec,
    journal: &mut Journal,
) {
    let process =
        Process { comm: text(&record.task.comm), pid: record.task.pid, ..Process::default() };
    let data = Data::new().with("process", process);
    let (name, finding, data) = match record.action {
        action::CONNECT | action::SEND => {
            let address = Ipv6Addr::from(record.address).to_canonical();
            let proto = u8::try_from(record.proto).map_or(Proto::TCP, Proto::Ip).to_string();
            let connection = Connection {
                dst_addr: Some(address),
                dst_port: Some(record.port.into()),
                proto,
                src_port: None,
            };
            let normal = spec.found.as_ref().is_some_and(|found| found.dials_for_guest)
                || allowed.may_reach(address, record.port);
            (
                if record.action == action::SEND { "send" } else { "connect" },
                !normal,
                data.with("connection", connection),
            )
        }
        action::EXEC => {
            let path = text(&record.path);
            ("exec", !allowed.may_run(&path), data.with("path", path))
        }
        action::OOM_KILL => ("oom_kill", false, data),
        _ => ("exit", false, data),
    };
    let data = data.with("action", name).with("finding", finding);
    if journal.write_if_room(Kind::Vmm, data, Stage::VMM).is_some() && finding {
        journal.count_finding("vmm");
    }
}
