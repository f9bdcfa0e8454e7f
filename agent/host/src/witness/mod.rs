//! What the host kernel sees. Each hook is found to work by trying it, and one that does not costs
//! only its own witness.

pub(crate) mod cgroup;
pub(crate) mod netns;
mod offloads;
pub(crate) mod pins;
pub(crate) mod subjects;
pub(crate) mod tap;
pub(crate) mod vsock;

use std::{
    cell::RefCell,
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, bail, ensure};
use cgroup::CgroupWitness;
use crosswitness_kernel::{brief, release_freed_memory};
use rustix::thread::{CapabilitySet, capabilities};
use tap::TapWitness;
use vsock::{HybridWitness, VhostWitness};

use crate::config::Config;

/// Fails with the names of the capabilities that witnessing needs and that this process lacks.
pub(crate) fn check_privileges() -> Result<()> {
    let held = capabilities(None)?.effective;
    let needed = [
        (CapabilitySet::SYS_ADMIN, "CAP_SYS_ADMIN (to load eBPF and enter network namespaces)"),
        (CapabilitySet::NET_ADMIN, "CAP_NET_ADMIN (to attach to TAP devices)"),
    ];
    let missing: Vec<&str> = needed
        .into_iter()
        .filter(|(needed, _)| !held.contains(*needed))
        .map(|(_, name)| name)
        .collect();
    if !missing.is_empty() {
        bail!("missing {}; run as root, or in a privileged container", missing.join(" and "));
    }
    Ok(())
}

pub(crate) fn require_host_wide(host_wide: bool) -> Result<()> {
    ensure!(host_wide, "witness.host_wide is false");
    Ok(())
}

type Attempt<T> = Result<Rc<T>, (Instant, String)>;

/// A witness that is loaded when it is first needed.
pub(crate) struct OnDemand<T> {
    load: Box<dyn Fn() -> Result<Rc<T>>>,
    /// How long a failure stands.
    retry: Duration,
    last: RefCell<Option<Attempt<T>>>,
}

impl<T> OnDemand<T> {
    fn new(retry: Duration, load: impl Fn() -> Result<Rc<T>> + 'static) -> Self {
        Self { load: Box::new(load), retry, last: RefCell::new(None) }
    }

    pub(crate) fn get(&self) -> Result<Rc<T>> {
        let mut last = self.last.borrow_mut();
        last.take_if(|last| last.as_ref().is_err_and(|(at, _)| at.elapsed() >= self.retry));
        let attempt = last.get_or_insert_with(|| {
            let loaded = (self.load)().inspect(|_| release_freed_memory());
            loaded.map_err(|error| (Instant::now(), brief(&error)))
        });
        attempt.clone().map_err(|(_, why)| anyhow!(why))
    }

    pub(crate) fn loaded(&self) -> Option<Rc<T>> {
        self.last.borrow().as_ref()?.as_ref().ok().cloned()
    }
}

pub(crate) struct Witnesses {
    pub(crate) taps: OnDemand<TapWitness>,
    pub(crate) cgroups: OnDemand<CgroupWitness>,
    pub(crate) hybrid: OnDemand<HybridWitness>,
    pub(crate) vhost: OnDemand<VhostWitness>,
}

impl Witnesses {
    pub(crate) fn new(config: &Config, stream: &str) -> Self {
        let (host_wide, stream, state_dir) =
            (config.witness.host_wide, stream.to_owned(), config.state_dir.clone());
        let pin_dir = config.witness.pins.then(|| config.witness.pin_dir.clone());
        Self {
            // A load also fails if the process is stopped in the middle of it.
            taps: OnDemand::new(Duration::from_secs(10), move || {
                check_privileges()?;
                TapWitness::load(pin_dir.as_deref(), &stream, &state_dir)
            }),
            cgroups: OnDemand::new(Duration::MAX, move || CgroupWitness::load(host_wide)),
            hybrid: OnDemand::new(Duration::MAX, move || HybridWitness::load(host_wide)),
            // The first VM that needs the module loads it.
            vhost: OnDemand::new(Duration::from_millis(50), move || VhostWitness::load(host_wide)),
        }
    }

    /// Loads the optional ones now, so that the first VM that is found does not wait for them.
    pub(crate) fn prepare(&self) {
        let outcomes = [
            ("cgroup", self.cgroups.get().err()),
            ("hybrid vsock", self.hybrid.get().err()),
            ("vhost-vsock", self.vhost.get().err()),
        ];
        for (witness, error) in outcomes {
            error.inspect(|error| tracing::info!("no {witness} witness for now: {error}"));
        }
    }
}
