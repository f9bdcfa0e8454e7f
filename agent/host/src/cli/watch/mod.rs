//! `crosswitness watch`: verdicts as they are given. It checks no signature.

mod fleet;
mod line;
mod source;

use std::{
    collections::VecDeque,
    io::{self, IsTerminal, Write},
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::Result;
use crosswitness_evidence::{event::Class, text::printable_json};
use jiff::Timestamp;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use source::{Next, Source};

use super::{Outcome, count, input::local_state, server};
use crate::{
    config::ConfigFile,
    report::{fact::Record, filter::Filter},
};

const POLL: Duration = Duration::from_millis(100);
/// Showing events older than this, with more to come, is lagging.
const LAG: Duration = Duration::from_secs(2);
/// A running agent writes a checkpoint every three seconds.
const QUIET: Duration = Duration::from_secs(10);
const MAX_TAIL: u32 = 100_000;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// First show the last N that match [default: 10; with --since, or from a pipe, all]
    #[arg(long, short = 'n', visible_alias = "last", value_name = "N", value_parser = clap::value_parser!(u32).range(..=i64::from(MAX_TAIL)))]
    tail: Option<u32>,
    /// Print each event as it is in the log
    #[arg(long)]
    json: bool,
    /// A state folder, a file sink's file, or - for standard input [default: the local log]
    source: Option<PathBuf>,
    #[command(flatten)]
    config: ConfigFile,
    #[command(flatten)]
    collector: server::Options,
    #[command(flatten)]
    filter: Filter,
}

struct Watcher<'a> {
    arguments: &'a Arguments,
    colour: bool,
    /// Of the last event that was read.
    time: Option<Timestamp>,
    unreadable: u64,
    degraded: line::Degraded,
    withholds_findings: bool,
}

impl Watcher<'_> {
    /// The text for each of these lines that is to be shown.
    fn select(&mut self, lines: &[u8]) -> Vec<String> {
        let mut shown = Vec::new();
        let lines = lines
            .split(|byte| *byte == b'\n')
            .map(|line| line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line));
        for record in lines.map(<[u8]>::trim_ascii).filter(|line| !line.is_empty()) {
            match Record::parse(record) {
                Ok(Record::Event(fact)) => {
                    self.time = fact.time.max(self.time);
                    shown.extend(
                        line::describe(
                            &fact,
                            &self.arguments.filter,
                            self.colour,
                            &mut self.degraded,
                        )
                        .map(|text| {
                            if self.arguments.json { printable_json(fact.line.bytes) } else { text }
                        }),
                    );
                }
                Ok(Record::Withheld(stub))
                    if stub.class <= Class::S1
                        && !std::mem::replace(&mut self.withholds_findings, true) =>
                {
                    eprintln!(
                        "this source withholds events of class {}, so findings may be missing",
                        stub.class.name()
                    );
                }
                Ok(_) => {}
                Err(why) => {
                    self.unreadable += 1;
                    if self.unreadable.is_power_of_two() {
                        eprintln!("passed over {}; the last {why}", count(self.unreadable, "line"));
                    }
                }
            }
        }
        shown
    }

    /// The last `wanted` lines to show of what is there already.
    fn tail(&mut self, source: &mut Source, wanted: usize) -> Result<VecDeque<String>> {
        let mut tail = VecDeque::new();
        source.each_past_part(self.arguments.filter.since, |part| {
            let (mut found, room) = (VecDeque::new(), wanted - tail.len());
            while room != 0
                && let Some(lines) = part()?
            {
                found.extend(self.select(&lines));
                found.drain(..found.len().saturating_sub(room));
            }
            found.append(&mut tail);
            tail = found;
            Ok(tail.len() < wanted)
        })?;
        Ok(tail)
    }
}

/// Returns false once nobody reads.
fn show(lines: impl IntoIterator<Item = String>) -> Result<bool> {
    let text: String = lines.into_iter().map(|line| line + "\n").collect();
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => Ok(written.map(|()| true)?),
    }
}

/// Waits, unless whoever read our output has gone.
fn is_read_after(pause: Duration) -> bool {
    let (out, limit) = (io::stdout(), Timespec::try_from(pause).ok());
    poll(&mut [PollFd::new(&out, PollFlags::empty())], limit.as_ref()) != Ok(1)
}

pub(super) fn run(arguments: &Arguments) -> Result<Outcome> {
    let filter = &arguments.filter;
    filter.check()?;
    let colour = io::stdout().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let mut watcher = Watcher {
        arguments,
        colour,
        time: None,
        unreadable: 0,
        degraded: Default::default(),
        withholds_findings: false,
    };
    if let Some(server) = arguments.collector.open(Some(filter), Some(fleet::RENEWAL))? {
        return fleet::watch(&server, watcher).map(|()| Outcome::Clean);
    }
    let mut source = Source::open(
        &arguments.source.clone().map_or_else(|| local_state(&arguments.config), Ok)?,
    )?;
    let began = Timestamp::now();
    let tail = match (arguments.tail, filter.since) {
        (None, Some(since)) => source.rewind(since).map(|()| VecDeque::new())?,
        (wanted, _) => watcher.tail(&mut source, wanted.unwrap_or(10) as usize)?,
    };
    let (mut reads, mut heard) = (show(tail)?, Some(Instant::now()));
    let mut lag_told: Option<Instant> = None;
    while reads && filter.until.is_none_or(|until| watcher.time < Some(until)) {
        match source.next()? {
            Next::Lines(lines) => {
                let shown = watcher.select(&lines);
                if heard.replace(Instant::now()).is_none() {
                    eprintln!("events are coming again");
                }
                // The past was asked for, so only what came after we began can be late.
                let late = watcher
                    .time
                    .filter(|time| *time > began)
                    .map(|time| Timestamp::now().duration_since(time));
                let late =
                    late.and_then(|late| Duration::try_from(late).ok()).filter(|late| *late > LAG);
                if let Some(late) =
                    late.filter(|_| lag_told.is_none_or(|told| told.elapsed() > QUIET))
                {
                    eprintln!("lagging: {} s behind", late.as_secs());
                    lag_told = Some(Instant::now());
                }
                reads = show(shown)?;
            }
            Next::Missed(what) => eprintln!("missed {what}"),
            Next::CaughtUp => {
                lag_told.take().inspect(|_| eprintln!("caught up"));
                if heard.take_if(|heard| heard.elapsed() > QUIET).is_some() {
                    eprintln!(
                        "nothing has been written for {} s; is the agent running?",
                        QUIET.as_secs()
                    );
                }
                reads = filter.until.is_none_or(|until| {
                    Timestamp::now().duration_since(until).as_secs() < LAG.as_secs() as i64
                });
                reads &= is_read_after(POLL);
            }
            Next::End => break,
        }
    }
    Ok(Outcome::Clean)
}
