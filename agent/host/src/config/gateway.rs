//! Which services each VM is offered, from its own settings and from a vsockd file.

use std::{
    collections::{BTreeMap, BTreeSet},
    num::NonZeroU32,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use crosswitness_common::frame::PORT;
use crosswitness_gateway::{
    allowlist::{Allowlist, Target},
    file::{self, File, Output},
    job::{Sniff, Task},
    stamp::{Enrich, Stamp},
};
use serde::{Deserialize, Serialize};

use super::{Config, VmSpec, vm::check_ports};
use crate::{drafts::Drafts, files};

/// Escaped twice, it still fits a line of evidence.
const MAX_EVIDENCE_LINE: usize = 64 << 10;

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Gateway {
    pub(super) file: Option<PathBuf>,
    pub(crate) approvals: Option<PathBuf>,
    pub(crate) user: NonZeroU32,
    connections: NonZeroU32,
    #[serde(with = "humantime_serde")]
    idle_timeout: Duration,
    #[serde(with = "humantime_serde")]
    shutdown_grace: Duration,
    #[serde(skip)]
    pub(crate) loaded: File,
    #[serde(skip)]
    approved: BTreeMap<String, Vec<Target>>,
    /// One of each kind that may go to an output, for its keys.
    #[serde(skip)]
    stamps: Vec<(LogOutput, Stamp)>,
    /// Of the two files.
    #[serde(skip)]
    pub(crate) hashes: Vec<String>,
}

impl Default for Gateway {
    fn default() -> Self {
        Self {
            file: None,
            approvals: None,
            user: NonZeroU32::new(65_534).expect("not zero"),
            connections: NonZeroU32::new(256).expect("not zero"),
            idle_timeout: file::IDLE_TIMEOUT,
            shutdown_grace: file::SHUTDOWN_GRACE,
            loaded: File::default(),
            approved: BTreeMap::new(),
            stamps: Vec::new(),
            hashes: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum LogOutput {
    File(PathBuf),
    Stdout,
    Evidence,
}

/// What a VM gets on one vsock port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Offer {
    pub(crate) task: Task,
    pub(crate) output: Option<LogOutput>,
}

impl Offer {
    pub(crate) fn service(&self) -> &'static str {
        match self.task {
            Task::Proxy(_) => "proxy",
            Task::ToTcp(_) => "bridge",
            Task::ToVsock(_) => "inbound",
            Task::Relay { .. } => "log",
            Task::Metrics(_) => "metrics",
        }
    }

    /// Whether it leads off the host.
    pub(crate) fn is_egress(&self) -> bool {
        matches!(self.task, Task::Proxy(_) | Task::ToTcp(_))
    }
}

impl LogOutput {
    fn real(&self) -> Self {
        if let Self::File(path) = self { Self::File(files::real(path)) } else { self.clone() }
    }

    fn of_path(path: Option<&Path>) -> Self {
        match path {
            Some(path) if path == Path::new("/dev/stdout") => Self::Stdout,
            Some(path) => Self::File(path.into()),
            None => Self::Evidence,
        }
    }

    fn of_relay(relay: &file::LogRelay) -> Self {
        match relay.output {
            Output::File => Self::of_path(Some(&relay.path)),
            Output::Stdout => Self::Stdout,
            Output::Evidence => Self::Evidence,
        }
    }
}

/// A hybrid VM has no CID that the host could vouch for, so its id stands in.
fn stamp_of(enrich: &Enrich, spec: &VmSpec) -> Stamp {
    Stamp::new(spec.cid, enrich, Some(&*spec.id).filter(|_| enrich.cid && spec.cid.is_none()))
}

fn own_stamp(spec: &VmSpec) -> Stamp {
    let enrich = Enrich { tags: spec.log_tags.clone().unwrap_or_default(), ..Enrich::default() };
    Stamp::new(None, &enrich, Some(&spec.id))
}

impl Gateway {
    pub(crate) fn connections(&self) -> usize {
        self.loaded.max_connections.unwrap_or(self.connections).get() as usize
    }

    pub(crate) fn idle_timeout(&self) -> Duration {
        self.loaded.idle_timeout.unwrap_or(self.idle_timeout)
    }

    pub(crate) fn shutdown_grace(&self) -> Duration {
        self.loaded.shutdown_grace.unwrap_or(self.shutdown_grace)
    }

    fn relay(&self, output: LogOutput, stamp: Option<Stamp>, most: usize) -> Offer {
        let (max_line_bytes, stamp) = match output.real() {
            LogOutput::Evidence => (most.min(MAX_EVIDENCE_LINE), stamp),
            real => {
                let sharing = self.stamps.iter().filter(|(other, _)| *other == real);
                (most, Stamp::beside(stamp, sharing.map(|(_, stamp)| stamp.clone())))
            }
        };
        Offer { task: Task::Relay { stamp, max_line_bytes }, output: Some(output) }
    }

    /// On a port that both name, the VM's own setting holds.
    pub(crate) fn offers(&self, spec: &VmSpec) -> BTreeMap<u32, Offer> {
        let (file, mut offers) = (&self.loaded, BTreeMap::new());
        let mut offer = |port: u32, task| offers.insert(port, Offer { task, output: None });
        let is_for =
            |vms: &Option<Vec<String>>| vms.as_ref().is_none_or(|ids| ids.contains(&spec.id));
        let proxy = |patterns: Option<&Vec<_>>| {
            let patterns =
                if spec.allowlist_binds { spec.allowed_hosts.as_ref() } else { patterns };
            let approved = self.approved.get(&spec.id).filter(|_| !spec.allowlist_binds);
            Task::Proxy(Allowlist {
                patterns: patterns.cloned().unwrap_or_default(),
                approved: approved.cloned().unwrap_or_default(),
            })
        };
        for outbound in &file.outbound {
            let own =
                outbound.cids.iter().find(|egress| spec.is_named(egress.cid, egress.vm.as_deref()));
            own.map(|egress| offer(outbound.port, proxy(Some(&egress.allowed_hosts))));
        }
        for bridge in file.vsock_to_tcp.iter().filter(|bridge| is_for(&bridge.vms)) {
            offer(bridge.port, Task::ToTcp(bridge.upstream.clone()));
        }
        file.metrics_port().map(|port| offer(port, Task::Metrics(String::new())));
        spec.proxy_port.map(|port| offer(port, proxy(spec.allowed_hosts.as_ref())));
        for relay in file.log_relay.iter().filter(|relay| is_for(&relay.vms)) {
            let stamp = relay.enrich.as_ref().map(|enrich| stamp_of(enrich, spec));
            let output = LogOutput::of_relay(relay);
            offers.insert(relay.port, self.relay(output, stamp, relay.max_line_bytes()));
        }
        if let Some(port) = spec.log_port {
            let output = LogOutput::of_path(spec.log_path.as_deref());
            offers.insert(port, self.relay(output, Some(own_stamp(spec)), file::MAX_LINE_BYTES));
        }
        offers
    }

    fn read_file(&mut self, path: &Path) -> Result<()> {
        let (text, hash) = files::read_text_and_hash(path)?;
        let mut file = File::parse(&text)?;
        file.log_relay
            .iter_mut()
            .for_each(|relay| relay.path = files::folder_of(path).join(&relay.path));
        ensure!(file.ports().all(|port| port != PORT), "vsock port {PORT} is the channel's");
        ensure!(file.guests().iter().all(|(cid, _)| *cid != Some(2)), "CID 2 is the host itself");
        ensure!(
            file.doors().iter().all(|(_, door)| door.sniff() != Some(Sniff::Proxy)),
            "proxy: true is for a guest's file"
        );
        self.loaded = file;
        self.hashes.push(hash);
        Ok(())
    }
}

impl VmSpec {
    pub(crate) fn is_named(&self, cid: Option<u32>, id: Option<&str>) -> bool {
        cid.is_some() && cid == self.cid || id == Some(&self.id)
    }
}

impl Config {
    /// Reads the files that `[gateway]` names. A CID that has no entry is given one.
    pub(super) fn load_gateway(&mut self) -> Result<()> {
        let gateway = &mut self.gateway;
        if let Some(path) = gateway.file.clone() {
            gateway.read_file(&path).with_context(|| path.display().to_string())?;
        }
        if let Some(path) = &gateway.approvals {
            let drafts = Drafts::read(path)?;
            gateway.approved = drafts.approved();
            gateway.hashes.extend(drafts.hash);
        }
        for cid in gateway.loaded.guests().into_iter().filter_map(|(cid, _)| cid) {
            if self.vms.iter().all(|vm| vm.cid != Some(cid)) {
                self.vms.push(VmSpec {
                    id: format!("cid-{cid}"),
                    cid: Some(cid),
                    ..VmSpec::default()
                });
            }
        }
        let any = VmSpec::default();
        let own = self.own_log_outputs().map(|output| (output.real(), own_stamp(&any)));
        let relayed = self.gateway.loaded.log_relay.iter().filter_map(|relay| {
            Some((LogOutput::of_relay(relay).real(), stamp_of(relay.enrich.as_ref()?, &any)))
        });
        self.gateway.stamps = own.chain(relayed).collect();
        Ok(())
    }

    /// The ids in the vsockd file that no entry has. Discovery may still find them.
    pub(crate) fn unknown_to_gateway(&self) -> BTreeSet<String> {
        let file = &self.gateway.loaded;
        let lists = file.vsock_to_tcp.iter().map(|bridge| &bridge.vms);
        let listed = lists.chain(file.log_relay.iter().map(|relay| &relay.vms)).flatten().flatten();
        let named = file.guests().into_iter().filter_map(|(_, id)| id).chain(listed.cloned());
        named.filter(|id| self.vms.iter().all(|vm| vm.id != *id)).collect()
    }

    fn own_log_outputs(&self) -> impl Iterator<Item = LogOutput> {
        let paths = self
            .vms
            .iter()
            .map(|vm| &vm.log_path)
            .chain(self.rules.iter().map(|rule| &rule.log_path));
        paths.flatten().map(|path| LogOutput::of_path(Some(path)))
    }

    pub(crate) fn log_outputs(&self) -> impl Iterator<Item = LogOutput> {
        self.own_log_outputs().chain(self.gateway.loaded.log_relay.iter().map(LogOutput::of_relay))
    }

    pub(super) fn check_gateway(&self) -> Result<()> {
        ensure!(!self.gateway.idle_timeout.is_zero(), "gateway.idle_timeout is more than 0");
        ensure!(
            self.gateway.shutdown_grace.as_secs() <= 86_400,
            "gateway.shutdown_grace is at most 24h"
        );
        self.rules
            .iter()
            .try_for_each(|rule| check_ports(rule.log_port, rule.proxy_port))
            .context("a rule")?;
        for entry in &self.vms {
            let (vm, id) = (entry.clone().under(&self.rules), &entry.id);
            check_ports(vm.log_port, vm.proxy_port).with_context(|| format!("vm {id}"))?;
            ensure!(
                vm.log_port.is_some() || entry.log_path.is_none() && entry.log_tags.is_none(),
                "vm {id}: log_path and log_tags need a log_port"
            );
            ensure!(
                vm.proxy_port.is_some() || entry.allowed_hosts.is_none(),
                "vm {id}: allowed_hosts needs a proxy_port"
            );
            ensure!(
                vm.log_tags.is_none_or(|tags| !tags.contains_key("vm")),
                "vm {id}: the tag vm is its id"
            );
        }
        let has_stdout_sink = self.sinks.iter().any(|sink| sink.kind == super::SinkKind::Stdout);
        ensure!(
            !has_stdout_sink || self.log_outputs().all(|output| output != LogOutput::Stdout),
            "guests' logs and the evidence cannot share standard output; give a file sink, or sink = []"
        );
        Ok(())
    }
}
