//! New connections: witnessed, declared, joined and sealed.

use std::{
    fs::File,
    io::{Read, Write},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use crosswitness_lab::{
    channel::connect_frame,
    packets::{syn, tcp, udp},
};

use crate::{
    declarations,
    figures::{MIB, Samples, Target},
    site::{BATCH, Site, UNLIMITED},
    usage,
};

const ROUNDS: usize = 3;
/// Together, 40,000 a second at most.
const BURST: u32 = 200;
const PAUSE: Duration = Duration::from_millis(5);
const CORROBORATED: &str = r#"verdicts_total{reason="",verdict="corroborated"}"#;

/// Makes and declares connections, and waits for their verdicts. Each is reset at once, or `stays`.
pub(crate) fn make(site: &Site, count: u32, stays: bool) -> Result<()> {
    let (channel, mut next) = (site.dial()?, Instant::now());
    for first in (0..count).step_by(BURST as usize) {
        let mut frames = Vec::new();
        for index in first..first + BURST {
            let (port, to) = (
                1024 + (index % 60_000) as u16,
                format!("198.51.100.{}", 1 + index % 7 + 7 * (index / 60_000)),
            );
            site.tap.send(&syn(port, &to, 443))?;
            if !stays {
                site.tap.send(&tcp(port, &to, 443, "R", 2, &[]))?;
            }
            frames.extend(connect_frame("tcp", port, &to, 443));
        }
        channel.send(&frames)?;
        next = (next + PAUSE).max(Instant::now());
        thread::sleep(next.saturating_duration_since(Instant::now()));
    }
    site.agent.wait_for_metric(CORROBORATED, |verdicts| verdicts >= Some(count.into()))
}

/// The agent's CPU seconds for each connection, from its opening to its closing, and its memory.
fn cost(count: u32, stays: bool) -> Result<(f64, f64)> {
    let mut site = Site::new(&format!("{UNLIMITED}{BATCH}"), &[])?;
    let at_start = usage::cpu_seconds(&site.agent.process)?;
    make(&site, count, stays)?;
    let memory = usage::resident(&site.agent.process)?;
    let (seconds, summary) = (site.stop()? - at_start, site.summary()?);
    let whole = summary["verdicts"] == serde_json::json!({"corroborated": count})
        && summary["traffic"]["flows"] == count;
    ensure!(
        whole && summary["traffic"]["txPackets"] == count * if stays { 1 } else { 2 },
        "of {count} connections: {summary}"
    );
    Ok((seconds / f64::from(count), memory))
}

pub(crate) fn run() -> Result<()> {
    let [mut theirs, mut ours, mut time, mut memory, mut held]: [Samples; 5] = Default::default();
    for _ in 0..ROUNDS {
        theirs.push(declarations::cellos_ed25519()?);
        ours.push(1.0 / cost(150_000, false)?.0);
        let (few, many) = (cost(10_000, true)?, cost(100_000, true)?);
        time.push(10.0 * many.0 / few.0);
        memory.push(many.1 / few.1);
        held.push(many.1 / MIB);
    }
    ours.scaled(1e-3).report("connections, each four events", "k/CPU-s", Target::None);
    ours.over(&theirs).report(
        "connections, against CellOS's Ed25519 events",
        "x",
        Target::AtLeast(3.0),
    );
    held.report("resident, with 100,000 open flows", "MiB", Target::None);
    time.report("ten times the open flows: CPU", "x", Target::AtMost(10.0));
    memory.report("ten times the open flows: resident", "x", Target::AtMost(10.0));
    Ok(())
}

/// From a packet until its verdict is in a file sink, with the default settings.
pub(crate) fn delay() -> Result<()> {
    let site = Site::new("[[sink]]\ntype = 'file'\npath = 'out'\n", &[])?;
    let (channel, mut sink) = (site.dial()?, File::open(site.path().join("out"))?);
    for (name, declares, ports) in [
        ("corroborated", true, 1000..1200),
        ("undeclared, with a window of 2 s", false, 2000..2005),
    ] {
        let mut delays = Samples::default();
        for port in ports {
            let (began, mut text) = (Instant::now(), Vec::new());
            site.tap.send(&udp(port, "198.51.100.1", 443, b"x"))?;
            if declares {
                (&channel.0).write_all(&connect_frame("udp", port, "198.51.100.1", 443))?;
            }
            while !String::from_utf8_lossy(&text).contains("v1.verdict") {
                ensure!(began.elapsed().as_secs() < 30, "no verdict came");
                thread::sleep(Duration::from_micros(200));
                sink.read_to_end(&mut text)?;
            }
            delays.push(began.elapsed().as_secs_f64() * 1e3);
        }
        delays.report(&format!("packet to verdict: {name}"), "ms", Target::None);
    }
    Ok(())
}
