//! What idle VMs cost. Each is found by discovery, has its own namespace, TAP and cgroup, and
//! sends a heartbeat every three seconds, which is signed with Ed25519 and goes to a file sink.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use crosswitness_lab::{
    agent::Agent,
    channel::frame,
    netns::Netns,
    standin::{Cgroup, StandIn},
    wait_for,
};
use serde_json::json;
use tempfile::TempDir;

use crate::{
    figures::{MIB, Samples, Target},
    usage::{self, Kernel},
};

const HEARTBEAT_MS: u32 = 3000;
/// Each round holds a reading of every VM's probes.
const ROUND: Duration = Duration::from_secs(60);
const SETTLING: Duration = Duration::from_secs(8);

fn boot(index: usize, folder: &TempDir) -> Result<(StandIn, Cgroup, Netns)> {
    let (netns, cgroup) = (Netns::new()?, Cgroup::new("")?);
    let mut vmm = StandIn::start(
        &format!("firecracker --id bench-{index} --no-api"),
        folder.path(),
        &netns,
        Some(&cgroup),
    )?;
    vmm.order(&format!("listen {index}.sock\ntap tap0"))?;
    let beat = hex::encode(frame("agent.heartbeat", json!({"dropped": 0})));
    wait_for("the channel", 60, || {
        Ok(vmm.order(&format!("beat {index}.sock_9001 {beat} {HEARTBEAT_MS}")).ok())
    })?;
    Ok((vmm, cgroup, netns))
}

pub(crate) fn run() -> Result<()> {
    let (folder, before) = (TempDir::new()?, Kernel::now());
    let agent = Agent::start(folder.path(), "[discovery]\nids = ['bench-*']")?;
    let (mut vms, mut cpu, mut memory) = (Vec::new(), Vec::new(), Vec::new());
    for (count, most) in
        [(1, Target::AtMost(32.0)), (50, Target::None), (500, Target::AtMost(128.0))]
    {
        while vms.len() < count {
            vms.push(boot(vms.len(), &folder)?);
        }
        agent.wait_for_metric(r#"vms{state="attached"}"#, |attached| {
            attached == Some(count as f64)
        })?;
        thread::sleep(SETTLING);
        if count > 1 {
            let (began, used) = (Instant::now(), usage::cpu_seconds(&agent.process)?);
            thread::sleep(ROUND);
            let share = 100.0 * (usage::cpu_seconds(&agent.process)? - used)
                / began.elapsed().as_secs_f64();
            cpu.push(Samples::from_iter([share]));
        }
        let (own, kernel) = (usage::resident(&agent.process)? / MIB, before.bytes_since()? / MIB);
        memory.push(Samples::from_iter([own + kernel]));
        memory[memory.len() - 1].report(
            &format!("{count} idle: memory, of it {kernel:.1} in the kernel"),
            "MiB",
            most,
        );
    }
    cpu[1].report("500 idle: CPU", "% of one", Target::AtMost(2.0));
    cpu[1].over(&cpu[0]).report("ten times the VMs: CPU", "x", Target::AtMost(10.0));
    memory[2].over(&memory[1]).report("ten times the VMs: memory", "x", Target::AtMost(10.0));
    ensure!(agent.metric(r#"vms{state="attached"}"#)? == Some(500.0), "a VM was lost");
    Ok(())
}
