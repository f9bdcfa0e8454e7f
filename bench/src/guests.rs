//! What is measured inside a QEMU guest: the guest program, and the host-wide hooks.

use std::fs;

use anyhow::Result;
use crosswitness_lab::{
    agent::Agent,
    image::Image,
    program,
    qemu::{Guest, Network},
};
use tempfile::TempDir;

use crate::figures::{MIB, Samples, Target};

/// The numbers that follow these words on the console.
fn printed(console: &str, words: &str) -> Samples {
    console.lines().filter_map(|line| line.strip_prefix(words)?.trim().parse().ok()).collect()
}

pub(crate) fn footprint() -> Result<()> {
    let (network, folder) = (Network::new()?, TempDir::new()?);
    let agent = Agent::start(folder.path(), &network.vm_entry("a"))?;
    let guest = Guest::boot(
        &Image::new("6.12")?,
        include_str!("../guest/footprint.sh"),
        &network,
        folder.path(),
    )?;
    let console = guest.finish(600)?;
    let corroborated = agent
        .stop()?
        .verdicts()
        .iter()
        .filter(|verdict| verdict.starts_with("corroborated"))
        .count();
    anyhow::ensure!(corroborated >= 20, "the guest program did not do its work: {console}");
    printed(&console, "resident ").scaled(1024.0 / MIB).report(
        "guest program, resident",
        "MiB",
        Target::AtMost(4.0),
    );
    let size = fs::metadata(program("crosswitness-guest")?)?.len() as f64 / MIB;
    Samples::from_iter([size]).report("guest program, binary", "MiB", Target::AtMost(3.0));
    Ok(())
}

/// What the host-wide hooks cost a process that is no VMM.
pub(crate) fn bystanders() -> Result<()> {
    let (network, folder, mut image) = (Network::new()?, TempDir::new()?, Image::new("6.12")?);
    image.add_modules("vsock_loopback")?;
    image.add_program(&program("crosswitness")?)?;
    let console =
        Guest::boot(&image, include_str!("../guest/bystanders.sh"), &network, folder.path())?
            .finish(600)?;
    for work in ["exec", "unix-connect", "tcp-connect", "vsock-write"] {
        let [with, without] =
            ["with", "without"].map(|phase| printed(&console, &format!("{phase} {work} ")));
        with.over(&without).report(
            &format!("a bystander's {work}, against no agent"),
            "x",
            Target::None,
        );
    }
    Ok(())
}
