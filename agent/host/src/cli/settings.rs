//! `crosswitness config` and `doctor`.

use std::path::PathBuf;

use anyhow::Result;
use crosswitness_evidence::text::printable_json;
use serde::Serialize;

use super::{Outcome, count, print};
use crate::{
    config::{Config, Sources},
    doctor::{self, Diagnosis},
    files,
    signing::{self, Source},
    sink,
};

#[derive(clap::Args)]
pub(super) struct Shown {
    #[command(flatten)]
    sources: Sources,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Check a configuration, with no privilege and no running agent. It changes nothing
    #[command(after_help = "Exit status: 0 valid, 1 not valid, 2 could not run.")]
    Check {
        /// The same as --config
        #[arg(value_name = "FILE", conflicts_with = "config")]
        path: Option<PathBuf>,
        #[command(flatten)]
        sources: Sources,
    },
    /// Show each setting, and where it came from
    Show(Shown),
}

fn json(value: impl Serialize) -> Result<String> {
    Ok(printable_json(&serde_json::to_string(&value)?) + "\n")
}

pub(super) fn run(command: Command) -> Result<Outcome> {
    match command {
        Command::Check { path, mut sources } => {
            sources.file.config = path.or(sources.file.config);
            check(&sources)
        }
        Command::Show(Shown { sources, json: as_json }) => {
            let settings = sources.load()?.described();
            print(&if as_json { json(&settings)? } else { doctor::settings_table(&settings) })?;
            Ok(Outcome::Clean)
        }
    }
}

pub(super) fn doctor(arguments: &Shown) -> Result<Outcome> {
    let diagnosis = Diagnosis::new(&arguments.sources.load()?);
    print(&if arguments.json { json(&diagnosis)? } else { diagnosis.text() })?;
    Ok(if diagnosis.healthy { Outcome::Clean } else { Outcome::Finding })
}

/// Returns what is allowed, and still worth a word.
fn examine(config: &Config) -> Result<Vec<String>> {
    let mut notes: Vec<String> = config
        .origins
        .unknown
        .iter()
        .map(|name| format!("{name} is no setting, and is ignored"))
        .collect();
    match signing::source(config)? {
        Source::File(path, algorithm) if std::fs::File::open(&path).is_ok() => {
            signing::read_key(&path, algorithm, config.signing.kid.as_deref())?;
        }
        // The file may be checked on another machine than it is for.
        Source::File(path, _) => {
            notes.push(format!("signing.key_file {} cannot be read here", path.display()))
        }
        Source::Off => notes.push("signing is off".into()),
        _ => {}
    }
    for sink in &config.sinks {
        sink::check(sink, config)?;
        let origin = config.origins.of("export.remote");
        notes.extend(
            sink.cap(&config.export)
                .is_none()
                .then(|| format!("sink {} is off: {origin} forbids remote export", sink.name())),
        );
    }
    for output in config.log_outputs() {
        let crate::config::LogOutput::File(path) = output else { continue };
        sink::check_guests_file(&path, config)?;
    }
    notes.extend(config.unknown_to_gateway().iter().map(|id| {
        format!("gateway.file names the VM {id:?}, which has no entry; it must be discovered or registered")
    }));
    notes.extend(
        (!config.records())
            .then(|| format!("recording is off, by {}", config.origins.of("recording"))),
    );
    Ok(notes)
}

fn check(sources: &Sources) -> Result<Outcome> {
    let path = sources.file.require()?;
    files::read_text(&path)?;
    match sources.load().and_then(|config| Ok((examine(&config)?, config))) {
        Ok((notes, config)) => {
            let [vms, rules, sinks] = [
                (config.vms.len(), "VM"),
                (config.rules.len(), "rule"),
                (config.sinks.len(), "sink"),
            ]
            .map(|(number, noun)| count(number as u64, noun));
            let notes: String = notes.iter().map(|note| format!("note: {note}\n")).collect();
            print(&format!("{notes}{} is valid: {vms}, {rules}, {sinks}\n", path.display()))?;
            Ok(Outcome::Clean)
        }
        Err(error) => {
            super::complain(&error);
            Ok(Outcome::Finding)
        }
    }
}
