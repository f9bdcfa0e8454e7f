//! What is known of one VM: who it is and where to witness it.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::PathBuf,
    sync::Arc,
    time::SystemTime,
};

use anyhow::{Result, bail, ensure};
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
        let is_hex = |part: &str, digits: usize| {
            part.len() == digits
                && part.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
        };
        let is_id =
            |part: &str, digits| is_hex(part, digits) && part.bytes().any(|byte| byte != b'0');
        match text.split('-').collect::<Vec<_>>()[..] {
            ["00", trace, parent, flags]
                if is_id(trace, 32) && is_id(parent, 16) && is_hex(flags, 2) =>
            {
                Ok(Self(text.into()))
            }
            _ => Err(
                "expected a W3C traceparent: 00-<32 hex>-<16 hex>-<2 hex>, in lower case, with no id all zeros",
            ),
        }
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
    #[serde(skip)]
    pub(crate) found: Option<Found>,
}

impl VmSpec {
    pub(crate) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [&mut self.netns, &mut self.vsock_uds, &mut self.fc_metrics].into_iter().flatten()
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
        for rule in rules.iter().rev().filter(|rule| rule.binds && rule.ids.matches(&self.id)) {
            self.expect = rule.expect.clone().or(self.expect);
            self.vsock_ports = rule.vsock_ports.clone().or(self.vsock_ports);
        }
        for rule in rules.iter().filter(|rule| rule.ids.matches(&self.id)) {
            self.expect = self.expect.or_else(|| rule.expect.clone());
            self.vsock_ports = self.vsock_ports.or_else(|| rule.vsock_ports.clone());
        }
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
        Ok(())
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
