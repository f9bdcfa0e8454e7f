//! `crosswitness verify`.

use std::fmt::Write as _;

use anyhow::{Context, Result};
use crosswitness_evidence::{
    event::Class,
    verify::{Report, Verifier},
};

use super::{
    Outcome, count,
    input::{Input, Inputs},
    print,
    progress::Progress,
    trust::{Keys, describe_fault, describe_withheld},
};

const FAULTS_SHOWN: usize = 50;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    keys: Keys,
    /// Accept stubs in place of events of these classes, as a sink with a cap sends
    #[arg(long, value_name = "CLASS", value_delimiter = ',', ignore_case = true,
        value_parser = super::one_of(Class::ALL, Class::name))]
    allow_withheld: Vec<Class>,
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
    let keys = arguments.keys.read()?;
    let keys =
        keys.context("no keys; give --keys, such as verify-keys.json from the agent's state_dir")?;
    let inputs = arguments.inputs.list()?;
    let (mut verifier, mut progress) = (Verifier::new(&keys), Progress::new());
    for input in &inputs {
        input.each_chunk(arguments.allow_open && input.is_log(), |chunk| {
            progress.show(verifier.push(chunk));
            Ok(())
        })?;
        verifier.end_input();
    }
    drop(progress);
    let report = verifier.finish();
    let passes = report.passes_without(&arguments.allow_withheld, arguments.allow_open);
    if arguments.json {
        let names: Vec<&str> = inputs.iter().map(|input| &*input.name).collect();
        let mut json = serde_json::to_value(&report)?;
        (json["verified"], json["inputs"]) = (passes.into(), names.into());
        print(&format!("{json}\n"))?;
    } else {
        print(&describe(&report, &inputs, arguments, passes)?)?;
    }
    Ok(if passes { Outcome::Clean } else { Outcome::Finding })
}

fn describe(
    report: &Report,
    inputs: &[Input],
    arguments: &Arguments,
    passes: bool,
) -> Result<String> {
    let mut text = String::new();
    for fault in report.faults.iter().take(FAULTS_SHOWN) {
        writeln!(text, "{}", describe_fault(fault, inputs))?;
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
    if !report.withheld.is_empty() {
        writeln!(text, "withheld: {}", describe_withheld(&report.withheld))?;
    }
    let refused = report.withheld.keys().any(|class| !arguments.allow_withheld.contains(class));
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
        () if refused => {
            let classes: Vec<&str> = report.withheld.keys().map(|class| class.name()).collect();
            writeln!(
                text,
                "NOT VERIFIED: no fault in {events}, but others are withheld; --allow-withheld {} accepts that",
                classes.join(",")
            )
        }
        () => writeln!(
            text,
            "NOT VERIFIED: no fault in {events}, but an open end; --allow-open accepts that"
        ),
    }?;
    Ok(text)
}
