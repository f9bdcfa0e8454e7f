//! `crosswitness export`.

use std::io::{self, BufWriter};

use anyhow::{Context, Result, ensure};
use crosswitness_evidence::{envelope::Line, extract::Extractor};

use super::{Outcome, count, input::Inputs};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The VM's id
    #[arg(long, value_name = "ID")]
    vm: String,
    #[command(flatten)]
    inputs: Inputs,
}

pub(super) fn run(arguments: &Arguments) -> Result<Outcome> {
    let mut extractor = Extractor::new(&arguments.vm, BufWriter::new(io::stdout().lock()));
    arguments.inputs.each_record(|record, name, number| {
        ensure!(
            !record.starts_with(b"{\"extract\""),
            "{name} is an extract already; export from the whole log"
        );
        let line = Line::parse(record)
            .with_context(|| format!("{name}: line {number} is not an event"))?;
        Ok(extractor.push(&line)?)
    })?;
    let (events, uncovered) = extractor.finish()?;
    if uncovered != 0 {
        eprintln!("left out {} that no checkpoint covers yet", count(uncovered as u64, "event"));
    }
    ensure!(events != 0, "no checkpoint covers an event of VM {:?}", arguments.vm);
    eprintln!("exported {}", count(events, "event"));
    Ok(Outcome::Clean)
}
