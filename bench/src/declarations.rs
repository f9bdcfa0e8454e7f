//! Declarations from the socket to the durable log, in events for each second of the process's CPU.

use std::{env, fs, process::Command};

use anyhow::{Result, ensure};
use crosswitness_lab::{
    Process,
    channel::{Channel, frame},
    wait_for,
};
use serde_json::json;
use tempfile::TempDir;

use crate::{
    cellos,
    figures::{Samples, Target},
    site::{BATCH, Site, UNLIMITED},
    usage,
};

const ROUNDS: usize = 5;
const BLOCK: usize = 10_000;
const SECRET: &str = "BwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwc";

type Variables = [(&'static str, &'static str); 3];

const fn signing(algorithm: &'static str, key: &'static str) -> Variables {
    [
        ("CELLOS_HOST_TELEMETRY_SIGN_ALG", algorithm),
        ("CELLOS_HOST_TELEMETRY_SIGN_KID", "bench"),
        (key, SECRET),
    ]
}

const HMAC: Variables = signing("hmac-sha256", "CELLOS_HOST_TELEMETRY_SIGN_HMAC_KEY");
const ED25519: Variables = signing("ed25519", "CELLOS_HOST_TELEMETRY_SIGN_ED25519_SK");

/// Sends blocks of CellOS's own frames, and hangs up.
fn send(channel: Channel, blocks: usize) -> Result<()> {
    let spawned = |pid| {
        frame(
            "process.spawned",
            json!({"guest_pid": pid, "guest_monotonic_ns": 86_400_000_000_000 + pid * 1_234_567}),
        )
    };
    let block: Vec<u8> = (0..BLOCK).flat_map(spawned).collect();
    (0..blocks).try_for_each(|_| channel.send(&block))
}

fn theirs(variables: Variables, blocks: usize) -> Result<f64> {
    let folder = TempDir::new()?;
    let mut process = Process::spawn(
        Command::new(env::current_exe()?).arg(cellos::ROLE).envs(variables).current_dir(&folder),
    )?;
    send(wait_for("CellOS", 30, || Ok(Channel::dial(&folder.path().join("v")).ok()))?, blocks)?;
    let seconds = usage::cpu_seconds_at_exit(&mut process)?;
    let lines = fs::read_to_string(folder.path().join("events.jsonl"))?.lines().count();
    ensure!(lines == blocks * BLOCK, "CellOS wrote {lines} events");
    Ok(lines as f64 / seconds)
}

pub(crate) fn cellos_ed25519() -> Result<f64> {
    theirs(ED25519, 4)
}

fn ours(tables: &str, variables: Variables, blocks: usize) -> Result<f64> {
    let mut site = Site::new(&format!("{UNLIMITED}{tables}"), &variables)?;
    let (events, at_start) = (blocks * BLOCK, usage::cpu_seconds(&site.agent.process)?);
    send(site.dial()?, blocks)?;
    site.agent.wait_for_metric("events_total", |written| written >= Some(events as f64))?;
    let seconds = site.stop()? - at_start;
    ensure!(site.summary()?["declarations"] == events, "a declaration was lost");
    Ok(events as f64 / seconds)
}

pub(crate) fn run() -> Result<()> {
    let [mut their_hmac, mut their_ed25519, mut hmac, mut ed25519, mut batch]: [Samples; 5] =
        Default::default();
    for _ in 0..ROUNDS {
        their_hmac.push(theirs(HMAC, 15)?);
        hmac.push(ours("", HMAC, 50)?);
        their_ed25519.push(cellos_ed25519()?);
        ed25519.push(ours("", ED25519, 4)?);
        batch.push(ours(BATCH, ED25519, 50)?);
    }
    for (name, theirs) in [("HMAC", &their_hmac), ("Ed25519", &their_ed25519)] {
        theirs.scaled(1e-3).report(
            &format!("cellos-host-telemetry, {name}"),
            "k/CPU-s",
            Target::None,
        );
    }
    hmac.over(&their_hmac).report("HMAC, against its HMAC", "x", Target::AtLeast(3.0));
    ed25519.over(&their_ed25519).report(
        "Ed25519 on each event, against its Ed25519",
        "x",
        Target::AtLeast(1.0),
    );
    batch.over(&their_ed25519).report(
        "Ed25519 in batch mode, against its Ed25519",
        "x",
        Target::AtLeast(15.0),
    );
    Ok(())
}
