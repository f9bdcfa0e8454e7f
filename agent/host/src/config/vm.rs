//! What is known of one VM: who it is and where to witness it.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::PathBuf,
};

use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Serialize};

const MAX_ID_BYTES: usize = 253;
const MAX_TAPS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Expectation {
    Net,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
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
}

impl VmSpec {
    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [&mut self.netns, &mut self.vsock_uds].into_iter().flatten()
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
            self.cid.is_none_or(|cid| (3..u32::MAX).contains(&cid)),
            "vm {id}: a guest's cid is 3 or more"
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
