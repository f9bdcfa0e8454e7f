//! `crosswitness compare`: reads the verdicts back from evidence.

mod seen;
mod table;

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result, bail, ensure};
use crosswitness_evidence::{
    envelope::Line,
    event::{DECLARATION_PREFIX, Kind},
    extract,
    text::printable,
    verdict::{
        ByteChecks, Connection, Context as Circumstance, Judgement, Names, Process, Reason, Verdict,
    },
};
use serde::{Deserialize, Serialize};

use self::seen::Seen;
use super::{Outcome, input::Inputs, print};

/// Groups past this many are counted in the summary and not listed. Findings have their own.
const MAX_ROWS: usize = 20_000;
const MAX_DEEDS: usize = 200;
const CITED_PER_ROW: usize = 10;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Print one JSON document instead of tables
    #[arg(long)]
    json: bool,
    /// Only this VM
    #[arg(long, value_name = "ID")]
    vm: Option<String>,
    /// In the table, list only findings
    #[arg(long)]
    findings: bool,
    #[command(flatten)]
    inputs: Inputs,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct VmSummary {
    vm: String,
    declarations: u64,
    verdicts: BTreeMap<Verdict, u64>,
    findings: u64,
    /// `loss` events.
    losses: u64,
    /// It was `degraded` at some time.
    degraded: bool,
    silenced: bool,
    /// What its VMM did that it should not have, and how often.
    vmm_findings: BTreeMap<String, u64>,
}

/// Verdicts that differ only in time, source port and pid.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    vm: String,
    verdict: Verdict,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<Reason>,
    finding: bool,
    count: u64,
    first_time: Option<String>,
    last_time: Option<String>,
    /// These four are the first verdict's.
    declared: Option<Connection>,
    witnessed: Option<Connection>,
    #[serde(skip_serializing_if = "Option::is_none")]
    process: Option<Process>,
    #[serde(skip_serializing_if = "Option::is_none")]
    names: Option<Names>,
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes: Option<ByteChecks>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    context: Vec<Circumstance>,
    /// The ids of the first few verdict events.
    events: Vec<String>,
}

type RowKey = (
    String,
    Verdict,
    Option<Reason>,
    [Option<Connection>; 2],
    Option<String>,
    Vec<Circumstance>,
    bool,
    Option<Names>,
);

#[derive(Default)]
struct Comparison {
    vms: BTreeMap<String, VmSummary>,
    rows: Vec<Row>,
    /// For what is not a finding, and for what is.
    index: [HashMap<RowKey, usize>; 2],
    unlisted: u64,
    seen: Seen,
}

pub(super) fn run(arguments: &Arguments) -> Result<Outcome> {
    let mut comparison = Comparison::default();
    let mut events = 0;
    // A line that is still being written is no reason to refuse all the rest.
    let mut cut_short: Option<String> = None;
    arguments.inputs.each_record(|record, name, number| {
        if let Some(place) = cut_short.take() {
            bail!("{place} is not an event: it is cut short");
        }
        let place = || format!("{name}: line {number}");
        match Line::parse(record) {
            Ok(line) => {
                events += 1;
                comparison
                    .add(&line, arguments.vm.as_deref())
                    .with_context(|| format!("{} is not a valid verdict", place()))
            }
            Err(_) if extract::is_stub(record) => {
                comparison.seen.note_extract();
                Ok(())
            }
            Err(error) if error.is_eof() && events != 0 => {
                cut_short = Some(place());
                Ok(())
            }
            Err(error) => {
                bail!("{} is not an event: {}", place(), printable(&error.to_string(), 120))
            }
        }
    })?;
    ensure!(events != 0, "the input has no events");
    if let Some(vm) = &arguments.vm {
        ensure!(!comparison.vms.is_empty(), "the input has no events of VM {vm:?}");
    }
    if let Some(place) = cut_short {
        eprintln!("{place} is cut short, and was left out");
    }
    let findings: u64 = comparison.vms.values().map(|vm| vm.findings).sum();
    comparison.rows.sort_by(|a, b| (&a.vm, !a.finding).cmp(&(&b.vm, !b.finding)));
    if arguments.json {
        let vms: Vec<&VmSummary> = comparison.vms.values().collect();
        let json = serde_json::json!({"findings": findings, "vms": vms, "connections": comparison.rows,
            "unlisted": comparison.unlisted, "missing": comparison.seen.missing(), "verified": false});
        print(&format!("{json}\n"))?;
    } else {
        print(&table::render(&comparison, findings, arguments.findings))?;
    }
    Ok(if findings == 0 { Outcome::Clean } else { Outcome::Finding })
}

#[derive(Deserialize)]
struct State {
    state: String,
}

#[derive(Deserialize)]
struct Deed {
    action: String,
    connection: Option<Connection>,
    path: Option<String>,
    finding: bool,
}

impl Comparison {
    fn add(&mut self, line: &Line, only: Option<&str>) -> Result<()> {
        let position = line.position();
        if !self.seen.is_new(line, &position) {
            return Ok(());
        }
        let Some(id) = position.vm().filter(|id| only.is_none_or(|only| only == *id)) else {
            return Ok(());
        };
        if !self.vms.contains_key(id) {
            let verdicts = Verdict::ALL.map(|verdict| (verdict, 0)).into();
            self.vms
                .insert(id.into(), VmSummary { vm: id.into(), verdicts, ..VmSummary::default() });
        }
        let Some(vm) = self.vms.get_mut(id) else { return Ok(()) };
        let kind = &*line.event_type;
        vm.declarations += u64::from(kind.starts_with(DECLARATION_PREFIX));
        vm.losses += u64::from(Kind::Loss.is(kind));
        vm.silenced |= Kind::AgentSilenced.is(kind);
        vm.degraded |=
            Kind::Vm.is(kind) && line.data().is_ok_and(|State { state }| state == "degraded");
        if Kind::Vmm.is(kind)
            && let Ok(Deed { action, connection, path, finding: true }) = line.data()
        {
            let listed = vm.vmm_findings.len() < MAX_DEEDS;
            let object =
                connection.map(|connection| connection.to_string()).or(path).filter(|_| listed);
            *vm.vmm_findings
                .entry(format!("{action} {}", object.as_deref().unwrap_or("...")))
                .or_default() += 1;
            vm.findings += 1;
        }
        if Kind::Verdict.is(kind) {
            let judgement: Judgement<serde::de::IgnoredAny> =
                line.data().map_err(|error| anyhow::anyhow!(printable(&error.to_string(), 120)))?;
            *vm.verdicts.entry(judgement.verdict).or_default() += 1;
            vm.findings += u64::from(judgement.verdict.is_finding(judgement.reason));
            self.list(id, line, judgement);
        }
        Ok(())
    }

    fn list<Id>(&mut self, vm: &str, line: &Line, judgement: Judgement<Id>) {
        let Judgement { verdict, reason, connection, process, context, bytes, names, .. } =
            judgement;
        let declared = (!judgement.declared.is_empty())
            .then(|| judgement.declared_connection.unwrap_or(connection.clone()));
        let witnessed = (!judgement.witnessed.is_empty()).then_some(connection);
        let portless = |side: &Option<Connection>| {
            side.clone().map(|side| Connection { src_port: None, ..side })
        };
        let comm = process.as_ref().map(|process| process.comm.clone());
        let key = (
            vm.to_owned(),
            verdict,
            reason,
            [&declared, &witnessed].map(portless),
            comm,
            context.clone(),
            bytes.is_some(),
            names.clone(),
        );
        let finding = verdict.is_finding(reason);
        let (index, time) =
            (&mut self.index[usize::from(finding)], line.time.as_deref().map(str::to_owned));
        if index.len() == MAX_ROWS && !index.contains_key(&key) {
            self.unlisted += 1;
            return;
        }
        let number = *index.entry(key).or_insert_with(|| {
            self.rows.push(Row {
                vm: vm.into(),
                verdict,
                reason,
                finding,
                count: 0,
                first_time: time.clone(),
                last_time: None,
                declared,
                witnessed,
                process: process.as_deref().cloned(),
                bytes,
                names,
                context,
                events: Vec::new(),
            });
            self.rows.len() - 1
        });
        let row = &mut self.rows[number];
        (row.count, row.last_time) = (row.count + 1, time);
        if row.events.len() < CITED_PER_ROW {
            row.events.push(line.id.to_string());
        }
    }
}
