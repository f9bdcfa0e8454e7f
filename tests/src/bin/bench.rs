//! `cargo xtask bench`: how soon a new VM is witnessed, and what host-wide hooks cost bystanders.
#![forbid(unsafe_code)]

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crosswitness_lab::{
    agent::Agent,
    image::Image,
    netns::Netns,
    program,
    qemu::{Guest, Network},
    standin::StandIn,
    wait_for,
};
use tempfile::TempDir;

const STARTS: usize = 50;
const TARGET: Duration = Duration::from_millis(250);

fn main() -> Result<()> {
    discovery()?;
    bystanders()
}

/// From before the VMM is spawned until the agent reports its TAP and its channel as live.
fn discovery() -> Result<()> {
    let (folder, netns) = (TempDir::new()?, Netns::new()?);
    let agent = Agent::start(folder.path(), "[discovery]\nids = ['bench-*']")?;
    let mut times = Vec::new();
    for index in 0..STARTS {
        let (id, began) = (format!("bench-{index}"), Instant::now());
        let mut vmm = StandIn::start(
            &format!("firecracker --id {id} --no-api"),
            folder.path(),
            &netns,
            None,
        )?;
        vmm.order(&format!("listen {id}.sock\ntap tap{index}"))?;
        let live = |line: &str| {
            line.contains(&id)
                && line.contains(r#""hook":"unix""#)
                && line.contains(r#""witness":"tap""#)
                && !line.contains("no TAP")
        };
        wait_for(&id, 30, || {
            Ok(std::fs::read_to_string(agent.folder.join("events.jsonl"))?
                .lines()
                .rev()
                .any(live)
                .then_some(()))
        })?;
        times.push(began.elapsed());
    }
    times.sort();
    println!("a new VM is witnessed, and that is in the sink ({STARTS} starts, /proc polled):");
    for (name, time) in [("median", times[STARTS / 2]), ("slowest", times[STARTS - 1])] {
        println!(
            "  {name:8}{time:8.0?}  {:.2} of the {TARGET:?} target",
            time.div_duration_f64(TARGET)
        );
    }
    agent.stop().map(drop)
}

/// Host-wide hooks are attached only inside a guest.
fn bystanders() -> Result<()> {
    let (network, folder, mut image) = (Network::new()?, TempDir::new()?, Image::new("6.12")?);
    image.add_modules("vsock_loopback")?;
    image.add_program(&program("crosswitness")?)?;
    let console =
        Guest::boot(&image, include_str!("../../guest/bystanders.sh"), &network, folder.path())?
            .finish(600)?;
    println!(
        "an unrelated process, with the agent running against without (emulated guest, medians):"
    );
    for work in ["exec", "unix-connect", "tcp-connect", "vsock-write"] {
        let median = |phase: &str| {
            let times = console
                .lines()
                .filter_map(|line| line.strip_prefix(&format!("{phase} {work} "))?.parse().ok());
            let mut times: Vec<u64> = times.collect();
            times.sort_unstable();
            times.get(times.len() / 2).map(|time| *time as f64).with_context(|| console.clone())
        };
        println!("  {work:14}{:.2}x", median("with")? / median("without")?);
    }
    Ok(())
}
