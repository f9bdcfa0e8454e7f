//! `crosswitness compare`, and `replay`, which reports the same way on verdicts of its own.

use std::time::Duration;

use anyhow::{Result, bail};

use super::{Outcome, print, trust::Evidence};
use crate::{
    config::parse_short_time,
    replay::{self, Expect, Overrides, Replay},
    report::{Format, Report, comparison::Comparison, filter::Filter},
};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// How to show the result
    #[arg(long, short = 'o', value_enum, default_value = "table")]
    format: Format,
    /// The same as --format json
    #[arg(long, group = "shorthand", conflicts_with = "format")]
    json: bool,
    /// The same as --format csv
    #[arg(long, group = "shorthand", conflicts_with = "format")]
    csv: bool,
    /// The same as --format html
    #[arg(long, group = "shorthand", conflicts_with = "format")]
    html: bool,
    #[command(flatten)]
    evidence: Evidence,
    #[command(flatten)]
    filter: Filter,
}

#[derive(clap::Args)]
pub(super) struct ReplayArguments {
    /// The join's window [default: as --config sets it, else as recorded]
    #[arg(long, value_name = "TIME", value_parser = parse_short_time)]
    window: Option<Duration>,
    /// What every VM must declare [default: as --config sets it, else as recorded]
    #[arg(long, value_enum)]
    expect: Option<Expect>,
    #[command(flatten)]
    report: Arguments,
}

impl Arguments {
    fn format(&self) -> Format {
        let shorthands =
            [(self.json, Format::Json), (self.csv, Format::Csv), (self.html, Format::Html)];
        shorthands.into_iter().find(|(given, _)| *given).map_or(self.format, |(_, format)| format)
    }
}

pub(super) fn run(arguments: Arguments) -> Result<Outcome> {
    arguments.filter.check()?;
    let server = arguments.evidence.server(Some(&arguments.filter))?;
    let (format, mut comparison) = (arguments.format(), Comparison::new(arguments.filter, false));
    let assurance = arguments.evidence.read(server, |_| (), |fact, ()| comparison.add(&fact))?;
    show(&Report { comparison, assurance, replayed: false }, format)
}

pub(super) fn replay(
    ReplayArguments { window, expect, report: arguments }: ReplayArguments,
) -> Result<Outcome> {
    arguments.filter.check()?;
    let file = &arguments.evidence.inputs.config;
    let config = file.config.is_some().then(|| file.load()).transpose()?;
    let (format, mut comparison) = (arguments.format(), Comparison::new(arguments.filter, true));
    let mut replay = Replay::new(Overrides { window, expect, config });
    let mut assurance = arguments.evidence.read(
        arguments.evidence.server(None)?,
        replay::Members::of,
        |fact, members| {
            replay.add(&fact, members, &mut comparison);
            comparison.add(&fact);
        },
    )?;
    assurance.notes.extend(replay.finish(&mut comparison));
    show(&Report { comparison, assurance, replayed: true }, format)
}

fn show(report: &Report, format: Format) -> Result<Outcome> {
    if let Some(vms) = report.comparison.filter().vms().filter(|_| !report.comparison.has_vm) {
        bail!("the input has no events of VM {vms}");
    }
    print(&report.render(format)?)?;
    if format == Format::Csv {
        eprint!("{}", report.assurance.text());
    }
    Ok(if report.is_clean() { Outcome::Clean } else { Outcome::Finding })
}
