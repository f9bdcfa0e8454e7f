//! What is known of one VM: who it is and where to witness it.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::PathBuf,
    sync::Arc,
    time::SystemTime,
};

use anyhow::{Context, Result, bail, ensure};
use crosswitness_common::{claims::is_traceparent, frame::PORT};
use crosswitness_gateway::allowlist::Pattern;
use serde::{Deserialize, Serialize};

use super::Globs;
use crate::{probe::nftables::Table, rooted::Rooted};

pub(crate) const MAX_ID_BYTES: usize = 253;
const MAX_TAPS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Expectation {
    Net,
}

/// Settings for every VM whose id matches and whose own entry is silent on them.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rule {
    ids: Globs,
    expect: Option<Vec<Expectation>>,
    vsock_ports: Option<Vec<u32>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) log_port: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) log_path: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) log_tags: Option<BTreeMap<String, String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) proxy_port: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) allowed_hosts: Option<Vec<Pattern>>,
    /// It is a policy's, and holds even against an entry.
    #[serde(skip)]
    pub(super) binds: bool,
}

/// A W3C trace context of version 00.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Traceparent(pub(crate) Arc<str>);

impl TryFrom<String> for Traceparent {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let why = "expected a W3C traceparent: 00-<32 hex>-<16 hex>-<2 hex>, in lower case, with no id all zeros";
        if is_traceparent(&text) { Ok(Self(text.into())) } else { Err(why) }
    }
}

/// What only discovery knows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Found {
    pub(crate) vmm: &'static str,
    /// What started it, or how: `jailed`, `libvirt` and so on.
    pub(crate) flavor: Option<&'static str>,
    pub(crate) pid: i32,
    pub(crate) started: Option<SystemTime>,
    /// Hybrid vsock's socket and the process behind it, or why they are not known.
    pub(crate) vsock: Option<Result<(Rooted, i32), String>>,
    pub(crate) metrics: Option<Rooted>,
    /// Network devices that have no TAP.
    pub(crate) unobservable: Vec<String>,
    /// The VMM makes its guest's connections itself, as with user-mode networking.
    pub(crate) dials_for_guest: bool,
    /// Why it has no cgroup of its own.
    pub(crate) no_cgroup: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct VmSpec {
    pub(crate) id: String,
    pub(crate) run_id: Option<String>,
    pub(crate) spec_hash: Option<String>,
    pub(crate) netns: Option<PathBuf>,
    #[serde(default)]
    pub(crate) taps: Vec<String>,
    pub(crate) vsock_uds: Option<PathBuf>,
    pub(crate) cid: Option<u32>,
    pub(crate) cgroup: Option<PathBuf>,
    pub(crate) pid: Option<i32>,
    pub(crate) expect: Option<Vec<Expectation>>,
    pub(crate) mmds: Option<Vec<IpAddr>>,
    pub(crate) vsock_ports: Option<Vec<u32>>,
    pub(crate) nft_table: Option<Table>,
    pub(crate) fc_metrics: Option<PathBuf>,
    pub(crate) pod_uid: Option<String>,
    pub(crate) traceparent: Option<Traceparent>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) log_port: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) log_path: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) log_tags: Option<BTreeMap<String, String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) proxy_port: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) allowed_hosts: Option<Vec<Pattern>>,
    /// A policy has given its allowlist, and nothing adds to that.
    #[serde(skip)]
    pub(crate) allowlist_binds: bool,
    #[serde(skip)]
    pub(crate) found: Option<Found>,
}

impl VmSpec {
    pub(crate) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [&mut self.netns, &mut self.vsock_uds, &mut self.fc_metrics, &mut self.log_path]
            .into_iter()
            .flatten()
    }

    /// What the entry says holds, and discovery fills in the rest. TAPs add up.
    pub(crate) fn over(self, found: Self) -> Self {
        let inode = |spec: &Self| crate::witness::netns::inode(spec.netns.as_deref()).ok();
        let elsewhere = self.netns.is_some() && inode(&self) != inode(&found);
        let more = found.taps.iter().filter(|tap| !elsewhere && !self.taps.contains(tap));
        Self {
            taps: self.taps.iter().chain(more).cloned().collect(),
            run_id: self.run_id.or(found.run_id),
            netns: self.netns.or(found.netns),
            cid: self.cid.or(found.cid),
            cgroup: self.cgroup.or(found.cgroup),
            mmds: self.mmds.or(found.mmds),
            pod_uid: self.pod_uid.or(found.pod_uid),
            found: found.found,
            ..self
        }
    }

    /// For each setting, the first rule that matches and has it.
    pub(crate) fn under(mut self, rules: &[Rule]) -> Self {
        fn settle<T: Clone>(
            own: &mut Option<T>,
            rules: &[&Rule],
            of: impl Fn(&Rule) -> &Option<T>,
        ) {
            let first = |binds: bool| {
                rules.iter().filter(|rule| rule.binds == binds).find_map(|rule| of(rule).clone())
            };
            *own = first(true).or(own.take()).or_else(|| first(false));
        }
        let rules: Vec<&Rule> = rules.iter().filter(|rule| rule.ids.matches(&self.id)).collect();
        settle(&mut self.expect, &rules, |rule| &rule.expect);
        settle(&mut self.vsock_ports, &rules, |rule| &rule.vsock_ports);
        settle(&mut self.log_port, &rules, |rule| &rule.log_port);
        settle(&mut self.log_path, &rules, |rule| &rule.log_path);
        settle(&mut self.log_tags, &rules, |rule| &rule.log_tags);
        settle(&mut self.proxy_port, &rules, |rule| &rule.proxy_port);
        settle(&mut self.allowed_hosts, &rules, |rule| &rule.allowed_hosts);
        self.allowlist_binds |= rules.iter().any(|rule| rule.binds && rule.allowed_hosts.is_some());
        self
    }

    /// Whether an entry that was edited into this one is still of the same run, with all it held.
    pub(crate) fn continues(&self, old: &Self) -> bool {
        let identity = |spec: &Self| {
            let Self { run_id, spec_hash, netns, vsock_uds, cid, pid, .. } = spec.clone();
            (run_id, spec_hash, netns, vsock_uds, cid, pid)
        };
        identity(self) == identity(old) && old.taps.iter().all(|tap| self.taps.contains(tap))
    }

    /// The VMM's process.
    pub(crate) fn process(&self) -> Option<i32> {
        self.found.as_ref().map(|found| found.pid).or(self.pid)
    }

    /// Hybrid vsock's socket, and the only process that may connect to ours.
    pub(crate) fn hybrid(&self) -> Option<(Rooted, Option<i32>)> {
        let (socket, peer) =
            self.found.as_ref().and_then(|found| found.vsock.clone()?.ok()).unzip();
        // An entry may name the VMM by its pid, while a daemon of the VMM's does the connecting.
        let named = self.pid.filter(|pid| peer.is_none() || Some(*pid) != self.process());
        Some((self.vsock_uds.clone().map(Rooted::from).or(socket)?, named.or(peer)))
    }

    pub(crate) fn expects(&self, what: Expectation) -> bool {
        self.expect.iter().flatten().any(|expected| *expected == what)
    }

    /// The addresses that the VMM may answer itself.
    pub(crate) fn mmds(&self) -> Vec<IpAddr> {
        let usual = [
            Ipv4Addr::new(169, 254, 169, 254).into(),
            Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254).into(),
        ];
        self.mmds.as_deref().unwrap_or(&usual).iter().map(IpAddr::to_canonical).collect()
    }

    pub(crate) fn check(&self) -> Result<()> {
        let id = &self.id;
        let usable = |text: &str| {
            !text.trim().is_empty()
                && text.len() <= MAX_ID_BYTES
                && !text.contains(char::is_control)
        };
        ensure!(
            usable(id),
            "vm {id:?}: an id is 1 to {MAX_ID_BYTES} bytes with no control characters"
        );
        ensure!(
            self.run_id.as_deref().is_none_or(usable),
            "vm {id}: a run_id follows the rules of an id"
        );
        ensure!(
            self.spec_hash.as_ref().is_none_or(|hash| hash.len() <= MAX_ID_BYTES),
            "vm {id}: spec_hash is too long"
        );
        ensure!(
            self.pod_uid.as_deref().is_none_or(usable),
            "vm {id}: a pod_uid follows the rules of an id"
        );
        ensure!(self.taps.len() <= MAX_TAPS, "vm {id}: more than {MAX_TAPS} taps");
        for (index, tap) in self.taps.iter().enumerate() {
            let valid = (1..16).contains(&tap.len())
                && !tap.contains(|c: char| c == '/' || c.is_whitespace() || c.is_control());
            ensure!(
                valid,
                "vm {id}: {tap:?} is not an interface name (1 to 15 bytes, no spaces or /)"
            );
            ensure!(!self.taps[..index].contains(tap), "vm {id}: {tap} is listed twice");
        }
        ensure!(
            self.cid.is_none_or(|cid| cid == 1 || (3..u32::MAX).contains(&cid)),
            "vm {id}: a guest's cid is 3 or more, or 1 for vsock loopback"
        );
        ensure!(self.pid.is_none_or(|pid| pid > 0), "vm {id}: a pid is 1 or more");
        check_ports(self.log_port, self.proxy_port).with_context(|| format!("vm {id}"))
    }

    /// Identity comes from the device and the channel, so no two VMs may have the same.
    pub(crate) fn check_apart_from(&self, other: &Self) -> Result<()> {
        let both = format!("vm {} and vm {}", other.id, self.id);
        ensure!(self.id != other.id, "vm {} is listed twice", self.id);
        ensure!(
            self.vsock_uds.is_none() || self.vsock_uds != other.vsock_uds,
            "{both} have the same vsock_uds"
        );
        ensure!(self.cid.is_none() || self.cid != other.cid, "{both} have the same cid");
        match self.taps.iter().find(|tap| self.netns == other.netns && other.taps.contains(tap)) {
            Some(tap) => bail!("{both} have the same TAP {tap}; set each one's netns"),
            None => Ok(()),
        }
    }
}

pub(super) fn check_ports(log: Option<u32>, proxy: Option<u32>) -> Result<()> {
    for port in log.iter().chain(&proxy) {
        ensure!((1..u32::MAX).contains(port), "{port} is no vsock port");
        ensure!(*port != PORT, "vsock port {PORT} is the channel's");
    }
    ensure!(log.is_none() || log != proxy, "log_port and proxy_port are the same");
    Ok(())
}
