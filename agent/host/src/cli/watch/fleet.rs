//! `watch --server`. It goes on from its cursor after an outage, so it misses nothing.

use std::{
    io::{BufRead, BufReader, Read},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use crosswitness_evidence::text::{MAX_LINE_BYTES, printable, printable_json};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{LAG, QUIET, Watcher, is_read_after, show};
use crate::cli::server::{Finding, Page, Refusal, Server};

/// A connection is used for this long. One that has died in silence is noticed no later.
pub(super) const RENEWAL: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(1);
/// The types that are ever shown.
const TYPES: &str = "verdict,vmm,loss,vm,agent,agent_silenced";
/// How far back a tail looks for events that match.
const TAIL_PAGES: usize = 200;
/// By then, what hosts did before `--until` has come.
const TRANSIT: Duration = Duration::from_secs(5);

#[derive(Deserialize)]
struct Event {
    cursor: String,
    node: String,
    line: Box<RawValue>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Status {
    cursor: String,
    lag_ms: u64,
}

/// A later collector may send other kinds.
#[derive(Deserialize)]
struct Message {
    event: Option<Event>,
    status: Option<Status>,
    finding: Option<Box<RawValue>>,
}

struct Feed<'a> {
    server: &'a Server,
    watcher: Watcher<'a>,
    /// `None` until the collector has said where its events end.
    cursor: Option<String>,
    /// The past was asked for, so lag means nothing before this.
    has_caught_up: bool,
    lag_told: Option<Instant>,
    is_cut_off: bool,
}

impl Feed<'_> {
    fn describe(&mut self, event: &Event) -> Option<String> {
        let text = self.watcher.select(event.line.get().as_bytes()).pop()?;
        let with_node = text.split_once("  ").filter(|_| !self.watcher.arguments.json);
        Some(with_node.map_or(text.clone(), |(time, rest)| {
            format!("{time}  {:12}  {rest}", printable(&event.node, 253))
        }))
    }

    fn describe_finding(&self, finding: &RawValue) -> Result<String> {
        let Finding { time, node, kind, mut detail, resolved } =
            serde_json::from_str(finding.get())?;
        detail.extend(resolved.map(|time| format!(" (resolved at {time})")));
        Ok(match self.watcher.arguments.json {
            true => printable_json(&format!(r#"{{"finding":{finding}}}"#)),
            false => printable(&format!("{time}  {node:12}  {:12}  {kind:12}  {detail}", "-"), 600),
        })
    }

    fn tail(&mut self, end: &str) -> Result<Vec<String>> {
        let (wanted, mut found, mut next) =
            (self.watcher.arguments.tail.unwrap_or(10) as usize, Vec::new(), Some(end.to_owned()));
        for _ in 0..TAIL_PAGES {
            let Some(cursor) = next.filter(|_| found.len() < wanted) else { break };
            let query = [
                ("order", "desc".into()),
                ("type", TYPES.into()),
                ("limit", "500".into()),
                ("cursor", cursor),
            ];
            let page: Page<Event> =
                self.server.json("events", query.into_iter().chain(self.server.since.clone()))?;
            found.extend(page.items.iter().filter_map(|event| self.describe(event)));
            next = page.next;
        }
        self.watcher.degraded = Default::default();
        let standing = self.server.standing()?;
        found
            .into_iter()
            .take(wanted)
            .rev()
            .map(Ok)
            .chain(standing.iter().map(|finding| self.describe_finding(finding)))
            .collect()
    }

    /// Returns whether to go on.
    fn take_status(&mut self, Status { cursor, lag_ms }: Status) -> Result<bool> {
        let tail = if self.cursor.is_none() { self.tail(&cursor)? } else { Vec::new() };
        self.cursor = Some(cursor);
        if std::mem::take(&mut self.is_cut_off) {
            eprintln!("connected again; nothing was missed");
        }
        let lag = Duration::from_millis(lag_ms);
        if lag > LAG
            && self.has_caught_up
            && self.lag_told.is_none_or(|told| told.elapsed() > QUIET)
        {
            eprintln!("lagging: {} s behind", lag.as_secs());
            self.lag_told = Some(Instant::now());
        } else if lag.is_zero() {
            self.has_caught_up = true;
            self.lag_told.take().inspect(|_| eprintln!("caught up"));
        }
        let is_over = self
            .watcher
            .arguments
            .filter
            .until
            .is_some_and(|until| until < Timestamp::now() - TRANSIT);
        Ok(show(tail)? && is_read_after(Duration::ZERO) && !(is_over && lag.is_zero()))
    }

    /// Ends without an error only when there is no more to show.
    fn follow(&mut self) -> Result<()> {
        let place = self.cursor.clone().map(|cursor| ("cursor", cursor));
        let query = [("type", format!("{TYPES},withheld"))]
            .into_iter()
            .chain(place)
            .chain(self.server.since.clone());
        let (mut input, mut line) =
            (BufReader::new(self.server.get("watch", query)?), String::new());
        loop {
            line.clear();
            input.by_ref().take(2 * MAX_LINE_BYTES as u64).read_line(&mut line)?;
            ensure!(line.ends_with('\n'), "the collector has ended the watch");
            let Message { event, status, finding } =
                serde_json::from_str(&line).context("the answer is not a collector's")?;
            let text = finding.map(|finding| self.describe_finding(&finding)).transpose()?;
            let text = text.or_else(|| self.describe(event.as_ref()?));
            self.cursor = event.map(|event| event.cursor).or(self.cursor.take());
            if !show(text)? || !status.map_or(Ok(true), |status| self.take_status(status))? {
                return Ok(());
            }
        }
    }
}

pub(super) fn watch(server: &Server, watcher: Watcher) -> Result<()> {
    let from_the_start = watcher.arguments.tail.is_none() && server.since.is_some();
    let cursor = from_the_start.then(|| "0".into());
    let mut feed = Feed {
        server,
        watcher,
        cursor: cursor.clone(),
        has_caught_up: false,
        lag_told: None,
        is_cut_off: false,
    };
    loop {
        let began = Instant::now();
        match feed.follow() {
            Ok(()) => return Ok(()),
            Err(error) if error.is::<Refusal>() || feed.cursor == cursor => return Err(error),
            Err(_) if began.elapsed() >= RENEWAL && !feed.is_cut_off => {}
            Err(error) => {
                if !std::mem::replace(&mut feed.is_cut_off, true) {
                    eprintln!("{}; trying again", printable(&format!("{error:#}"), 300));
                }
                if !is_read_after(RETRY) {
                    return Ok(());
                }
            }
        }
    }
}
