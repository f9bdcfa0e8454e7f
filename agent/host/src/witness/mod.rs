//! What the host kernel sees.

pub(crate) mod netns;
mod offloads;
pub(crate) mod tap;

use anyhow::{Result, bail};
use rustix::thread::{CapabilitySet, capabilities};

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
