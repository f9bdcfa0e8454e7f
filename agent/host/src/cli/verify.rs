//! `crosswitness verify`.

use std::{
    fmt::Write as _,
    io::{self, IsTerminal},
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use crosswitness_evidence::{
    keys::{Environment, VerifyKeys},
    verify::{Report, Verifier},
};

use super::{
    Outcome, count,
    input::{Input, Inputs},
    print,
};
use crate::{files, signing};

const FAULTS_SHOWN: usize = 50;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Ed25519 public keys by id, such as verify-keys.json from the state folder
    #[arg(long, value_name = "KEYS.json")]
    keys: Option<PathBuf>,
    /// HMAC keys by id, in the same form. A key in the CellOS signing variables is used too
    #[arg(long, value_name = "FILE")]
    hmac_keys: Option<PathBuf>,
    /// Accept evidence that lacks its beginning or its end, such as that of a running agent
    #[arg(long)]
    allow_open: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    inputs: Inputs,
}

pub(super) fn run(arguments: &Arguments) -> Result<Outcome> {
    let keys = keys(arguments)?;
    let inputs = arguments.inputs.list()?;
    let mut verifier = Verifier::new(&keys);
    let mut progress = Progress::new();
    for input in &inputs {
        verifier
            .read(input.open()?, |events| progress.show(events))
            .with_context(|| input.cannot_read())?;
    }
    drop(progress);
    let report = verifier.finish();
    let passes = report.passes(arguments.allow_open);
    if arguments.json {
        let names: Vec<&str> = inputs.iter().map(|input| &*input.name).collect();
        let mut json = serde_json::to_value(&report)?;
        (json["verified"], json["inputs"]) = (passes.into(), names.into());
        print(&format!("{json}\n"))?;
    } else {
        print(&describe(&report, &inputs, passes)?)?;
    }
    Ok(if passes { Outcome::Clean } else { Outcome::Finding })
}

fn keys(arguments: &Arguments) -> Result<VerifyKeys> {
    let mut keys =
        arguments.keys.as_deref().map(signing::read_verify_keys).transpose()?.unwrap_or_default();
    if let Some(path) = &arguments.hmac_keys {
        keys.add_hmac_file(&files::read_text(path)?).with_context(|| path.display().to_string())?;
    }
    let mut has_keys = arguments.keys.is_some() || arguments.hmac_keys.is_some();
    // Only a shared secret: which public keys to trust is for the key file alone to say.
    if let Environment::Key(signer) = signing::from_environment()?
        && signer.public_key().is_none()
    {
        keys.add(&signer)?;
        has_keys = true;
    }
    ensure!(has_keys, "no keys; give --keys, such as verify-keys.json from the agent's state_dir");
    Ok(keys)
}

fn describe(report: &Report, inputs: &[Input], passes: bool) -> Result<String> {
    let mut text = String::new();
    for fault in report.faults.iter().take(FAULTS_SHOWN) {
        writeln!(
            text,
            "{}: line {}: {}: {}",
            inputs[fault.place.input].name, fault.place.line, fault.kind, fault.detail
        )?;
    }
    let faults = report.faults.len() as u64 + report.more_faults;
    if faults > FAULTS_SHOWN as u64 {
        writeln!(text, "... and {} more", faults - FAULTS_SHOWN as u64)?;
    }
    for stream in report.streams.iter().take(FAULTS_SHOWN) {
        let checkpoints = count(stream.checkpoints, "checkpoint");
        writeln!(
            text,
            "stream {}: seq {} to {}, {checkpoints}",
            stream.stream, stream.first_seq, stream.last_seq
        )?;
    }
    for vm in &report.extracts {
        writeln!(text, "this is an extract: it shows VM {vm} and says nothing of others")?;
    }
    for why in report.open_ends.iter().take(FAULTS_SHOWN) {
        writeln!(text, "open-ended: {why}")?;
    }
    if report.unproven != 0 {
        writeln!(
            text,
            "not proven: {} that no checkpoint covers",
            count(report.unproven, "unsigned event")
        )?;
    }
    let events = count(report.events, "event");
    match () {
        () if passes => writeln!(text, "verified: {events}, {} signed one by one", report.signed),
        () if report.events == 0 => writeln!(text, "NOT VERIFIED: the input has no events"),
        () if faults != 0 => writeln!(text, "NOT VERIFIED: {} in {events}", count(faults, "fault")),
        () if report.signed == 0 => writeln!(text, "NOT VERIFIED: none of {events} is signed"),
        () => writeln!(
            text,
            "NOT VERIFIED: no fault in {events}, but an open end; --allow-open accepts that"
        ),
    }?;
    Ok(text)
}

/// On a terminal one line that is redrawn, and elsewhere a line now and then.
struct Progress {
    terminal: bool,
    last: Instant,
    shown: bool,
}

impl Progress {
    fn new() -> Self {
        Self { terminal: io::stderr().is_terminal(), last: Instant::now(), shown: false }
    }

    fn show(&mut self, events: u64) {
        if self.last.elapsed() > Duration::from_millis(if self.terminal { 200 } else { 5000 }) {
            eprint!("checked {events} events{}", if self.terminal { '\r' } else { '\n' });
            (self.last, self.shown) = (Instant::now(), true);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.terminal && self.shown {
            eprint!("\x1b[K");
        }
    }
}
