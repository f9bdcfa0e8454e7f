//! Each sink, how far it is behind, and a sample of what it is sent.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use crosswitness_evidence::{
    event::Class,
    text::{printable, printable_json},
    withheld,
};
use serde::Serialize;
use serde_json::value::RawValue;

use super::host::writable;
use crate::{
    config::{self, Config},
    log::{
        reader::{Reader, Step},
        store::Store,
    },
    report::table::table,
    sink,
};

const SAMPLE_LINES: usize = 5;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Sink {
    name: String,
    remote: bool,
    /// None if it may not run.
    cap: Option<Class>,
    #[serde(skip_serializing_if = "Option::is_none")]
    forbidden_by: Option<String>,
    pub(super) problem: Option<String>,
    /// Events that it has not been given, if there is a log.
    behind: Option<u64>,
    /// The next lines exactly as it will get them; if it is not behind, the last that it got.
    sample: Vec<Box<RawValue>>,
}

fn look(sink: &config::Sink, cap: Class, config: &Config) -> Option<(u64, Vec<Box<RawValue>>)> {
    let store = Store::at(&config.state_dir);
    let (durable, oldest) = (store.durable().ok()?, *store.segments().ok()?.first()?);
    let next = sink::position(&config.state_dir, &sink.name(), &store.head()?.stream).max(oldest);
    let behind = durable.next_seq.saturating_sub(next);
    let from =
        if behind == 0 { next.saturating_sub(SAMPLE_LINES as u64).max(oldest) } else { next };
    let (mut reader, mut lines, mut capped) =
        (Reader::onlooker(store, from), Vec::new(), Vec::new());
    while reader.next_seq() < from + SAMPLE_LINES as u64
        && !matches!(reader.read(durable, &mut lines).ok()?, Step::CaughtUp)
    {}
    withheld::cap(&lines, cap, &mut capped);
    let sample =
        capped.split(|byte| *byte == b'\n').flat_map(serde_json::from_slice).take(SAMPLE_LINES);
    Some((behind, sample.collect()))
}

/// `troubles` are the running agent's.
pub(super) fn examine(config: &Config, troubles: &BTreeMap<String, String>) -> Vec<Sink> {
    let usable = |sink: &config::Sink| -> Result<()> {
        sink::check(sink, config)?;
        sink.path.as_deref().map(writable).transpose()?;
        sink::check_files(sink, &config.node())?;
        troubles.get(&sink.name()).map_or(Ok(()), |error| bail!("{error}"))
    };
    let examine = |sink: &config::Sink| {
        let cap = sink.cap(&config.export);
        let (behind, sample) = cap.and_then(|cap| look(sink, cap, config)).unzip();
        Sink {
            name: sink.name(),
            remote: sink.remote,
            cap,
            forbidden_by: cap.is_none().then(|| config.origins.of("export.remote").into()),
            problem: cap.and_then(|_| usable(sink).err()).map(|error| format!("{error:#}")),
            behind,
            sample: sample.unwrap_or_default(),
        }
    };
    config.sinks.iter().map(examine).collect()
}

pub(super) fn text(sinks: &[Sink]) -> String {
    let row = |sink: &Sink| {
        let state = match (&sink.problem, &sink.forbidden_by, sink.behind) {
            (Some(problem), ..) => format!("FAILED: {problem}"),
            (_, Some(origin), _) => format!("off: {origin} forbids remote export"),
            (.., Some(behind)) => format!("{} behind", crate::report::count(behind, "event")),
            _ => "no log to read yet".into(),
        };
        let place = if sink.remote { "yes" } else { "no" };
        vec![
            printable(&sink.name, 600),
            place.into(),
            sink.cap.map_or("-", Class::name).into(),
            printable(&state, 600),
        ]
    };
    let mut text = table(&["Sink", "Leaves the host", "Cap", "State"], sinks.iter().map(row));
    let leaving: Vec<&Sink> =
        sinks.iter().filter(|sink| sink.remote && sink.cap.is_some()).collect();
    if leaving.is_empty() {
        text += "\nNothing leaves the host: no remote sink is on.\n";
    }
    for sink in leaving.into_iter().filter(|sink| !sink.sample.is_empty()) {
        let what = if sink.behind == Some(0) {
            "Nothing waits. The last to leave"
        } else {
            "Next to leave"
        };
        text += &format!("\n{what} through {}:\n", printable(&sink.name, 600));
        text.extend(sink.sample.iter().map(|line| printable_json(line.get()) + "\n"));
    }
    text
}
