//! How soon a new VM is witnessed.

use std::time::Instant;

use anyhow::Result;
use crosswitness_lab::{agent::Agent, netns::Netns, standin::StandIn, wait_for};
use tempfile::TempDir;

use crate::figures::{Samples, Target};

const STARTS: usize = 50;

/// From before the VMM is spawned until the agent reports its TAP and its channel as live.
pub(crate) fn run() -> Result<()> {
    let (folder, netns) = (TempDir::new()?, Netns::new()?);
    let agent = Agent::start(folder.path(), "[discovery]\nids = ['bench-*']")?;
    let mut times = Samples::default();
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
        times.push(began.elapsed().as_secs_f64() * 1e3);
    }
    times.report("a new VM is witnessed, /proc polled", "ms", Target::AtMost(250.0));
    agent.stop().map(drop)
}
