//! `crosswitness export`.

use std::io::{self, BufWriter};

use anyhow::{Result, bail, ensure};
use crosswitness_evidence::{
    envelope::Line,
    extract::{Extractor, is_stub},
    text::printable,
    withheld::Withheld,
};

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
    let inputs = arguments.inputs.list()?;
    for (index, input) in inputs.iter().enumerate() {
        let name = &input.name;
        input.each_chunk(index + 1 == inputs.len(), |chunk| {
            chunk.iter().try_for_each(|(number, record)| match Line::parse(record) {
                Ok(line) => Ok(extractor.push(&line)?),
                Err(_) if is_stub(record) || Withheld::parse(record).is_some() => {
                    bail!("{name} leaves events out; export from the whole log")
                }
                Err(error) => bail!(
                    "{name}: line {number} is not an event: {}",
                    printable(&error.to_string(), 120)
                ),
            })
        })?;
    }
    let (events, uncovered) = extractor.finish()?;
    if uncovered != 0 {
        eprintln!("left out {} that no checkpoint covers yet", count(uncovered as u64, "event"));
    }
    ensure!(events != 0, "no checkpoint covers an event of VM {:?}", arguments.vm);
    eprintln!("exported {}", count(events, "event"));
    Ok(Outcome::Clean)
}
