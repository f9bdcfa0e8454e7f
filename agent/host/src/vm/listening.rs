//! One vsock port of one VM, on whichever kind of vsock that has.

use std::rc::Rc;

use anyhow::{Context, anyhow};

use super::status::Witness;
use crate::{
    agent::Host,
    channel::{
        Admit,
        unix::{Address, Listener},
        vsock::Registration,
    },
    config::VmSpec,
    witness::require_host_wide,
};

#[derive(Default)]
pub(super) enum Listening {
    /// The VM has no vsock.
    #[default]
    Nowhere,
    Unix(String, Listener),
    Vsock(u32, #[expect(dead_code, reason = "held while we listen")] Registration),
    /// Holds where we should, and why we do not.
    Down(String, String),
}

impl Listening {
    /// Listens where the spec says, again if the socket's file has been taken away. Returns false
    /// if it was listening there all along.
    pub(super) fn reconcile(
        &mut self,
        host: &Host,
        spec: &VmSpec,
        port: u32,
        door: impl FnOnce() -> Rc<dyn Admit>,
    ) -> bool {
        let address = spec.hybrid().map(|(base, pid)| Address { base, pid, port });
        match (&*self, &address) {
            (Self::Unix(_, listener), Some(address)) if listener.serves(address) => return false,
            (Self::Vsock(cid, _), None) if Some(*cid) == spec.cid => return false,
            _ => *self = Self::Nowhere,
        }
        let (target, listening) =
            match (address, spec.cid, spec.found.as_ref().and_then(|found| found.vsock.as_ref())) {
                (Some(address), ..) => {
                    let path = address.path().to_string_lossy().into_owned();
                    (
                        path.clone(),
                        Listener::bind(&address, door()).map(|listener| Self::Unix(path, listener)),
                    )
                }
                (None, Some(cid), _) => {
                    let allowed = require_host_wide(host.config().witness.host_wide)
                        .context("a cid needs an AF_VSOCK listener");
                    let registered = allowed
                        .and_then(|()| host.vsock.register(cid, port, door(), &host.recorder));
                    (
                        format!("cid {cid}"),
                        registered.map(|registration| Self::Vsock(cid, registration)),
                    )
                }
                (None, None, Some(Err(why))) => ("vsock".into(), Err(anyhow!("{why}"))),
                _ => return true,
            };
        *self = listening.unwrap_or_else(|error| Self::Down(target, format!("{error:#}")));
        true
    }

    pub(super) fn is_live(&self) -> bool {
        matches!(self, Self::Unix(..) | Self::Vsock(..))
    }

    pub(super) fn witness(&self, name: &'static str) -> Witness {
        match self {
            Self::Nowhere => Witness::absent(name, "the VM has no vsock"),
            Self::Unix(path, _) => Witness::live(name, path, "unix"),
            Self::Vsock(cid, _) => Witness::live(name, &format!("cid {cid}"), "vsock"),
            Self::Down(target, why) => Witness::down(name, target, why),
        }
    }
}
