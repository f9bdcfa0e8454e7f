//! `verify` and `compare` on a log of a million events, against `jq -c .`.

use std::{path::Path, process::Stdio, time::Instant};

use anyhow::{Context, Result, ensure};
use crosswitness_lab::{agent::succeed, command, program};

use crate::{
    connections,
    figures::{Samples, Target},
    site::{BATCH, Site, UNLIMITED},
};

const ROUNDS: usize = 5;

/// Seconds on the clock, and the most MiB resident.
fn measure(line: &str, folder: &Path) -> Result<[f64; 2]> {
    let began = Instant::now();
    let output = command(&format!("time --format %M {line}"))
        .current_dir(folder)
        .stdout(Stdio::null())
        .output()?;
    let (seconds, errors) =
        (began.elapsed().as_secs_f64(), String::from_utf8_lossy(&output.stderr));
    ensure!(output.status.success(), "{line}: {errors}");
    Ok([seconds, errors.lines().last().context("time printed nothing")?.parse::<f64>()? / 1024.0])
}

/// An agent's folder, with its whole log in the file `all`. The start of a long log would not do
/// for a short one: it has the openings of connections whose verdicts come later.
fn log_of(connections: u32) -> Result<Site> {
    let mut site = Site::new(&format!("{UNLIMITED}{BATCH}"), &[])?;
    connections::make(&site, connections, false)?;
    site.stop()?;
    let unpack = "zstdcat -f state/log/v1/0* >all && sync all";
    succeed(command("sh -c").arg(unpack).current_dir(site.path()))?;
    Ok(site)
}

pub(crate) fn run() -> Result<()> {
    let (site, tenth) = (log_of(250_000)?, log_of(25_000)?);
    let keys = "--keys state/verify-keys.json";
    let commands = [
        ("verify", format!("verify --allow-open {keys}")),
        ("compare", "compare".into()),
        ("compare --keys", format!("compare {keys}")),
    ];
    // For each command: its time and memory on all of the log, and on a tenth.
    let (mut jq, mut ours) = (Samples::default(), <[[Samples; 4]; 3]>::default());
    for _ in 0..ROUNDS {
        jq.push(measure("jq -c . all", site.path())?[0]);
        for ((_, arguments), samples) in commands.iter().zip(&mut ours) {
            let on = |site: &Site| {
                measure(
                    &format!("{} {arguments} all", program("crosswitness")?.display()),
                    site.path(),
                )
            };
            samples
                .iter_mut()
                .zip([on(&site)?, on(&tenth)?].concat())
                .for_each(|(samples, value)| samples.push(value));
        }
    }
    jq.report("jq -c . on a million events", "s", Target::None);
    for ((name, _), [time, memory, tenth_time, tenth_memory]) in commands.iter().zip(&ours) {
        jq.over(time).report(&format!("{name}, times as fast"), "x", Target::AtLeast(5.0));
        memory.report(&format!("{name}, resident"), "MiB", Target::AtMost(100.0));
        time.over(tenth_time).report(
            &format!("{name}, ten times the log: time"),
            "x",
            Target::AtMost(10.0),
        );
        memory.over(tenth_memory).report(
            &format!("{name}, ten times the log: resident"),
            "x",
            Target::AtMost(10.0),
        );
    }
    Ok(())
}
