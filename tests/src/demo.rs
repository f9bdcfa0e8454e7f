//! The demo's story, which is also a scenario.

use std::path::Path;

use anyhow::Result;

use crate::{
    agent::{Agent, Events},
    image::Image,
    qemu::{Guest, Network},
    wait_for,
};

/// Runs the lying guest under the agent. `narrate` hears what the guest says that it is doing.
pub fn run(series: &str, folder: &Path, narrate: impl FnMut(&str)) -> Result<Events> {
    run_under(series, folder, |tables| Agent::start(folder, tables), narrate)?.stop()
}

/// Likewise, under the agent that `start` makes of these settings. That goes on running.
pub fn run_under(
    series: &str,
    folder: &Path,
    start: impl FnOnce(&str) -> Result<Agent>,
    mut narrate: impl FnMut(&str),
) -> Result<Agent> {
    let (network, image) = (Network::new()?, Image::new(series)?);
    // An emulated guest on a slow machine can take longer than the default to boot.
    let agent = start(&format!("[channel]\nkeepalive = \"60s\"\n\n{}", network.vm_entry("demo")))?;
    let mut guest = Guest::boot(&image, include_str!("../guest/demo.sh"), &network, folder)?;
    let mut told = 0;
    wait_for("the guest to finish", 300, || {
        let stopped = guest.has_stopped()?;
        let console = guest.console();
        for line in console
            .split_inclusive('\n')
            .filter(|line| line.starts_with("guest: ") && line.ends_with('\n'))
            .skip(told)
        {
            narrate(line.trim_end());
            told += 1;
        }
        Ok(stopped.then_some(()))
    })?;
    guest.finish(1)?;
    Ok(agent)
}
