//! `crosswitness policy`: allowlist drafts. Nothing here changes what a running agent allows.

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Result, bail, ensure};
use crosswitness_evidence::{text::printable, text::printable_json, verdict::Verdict};
use crosswitness_gateway::{
    allowlist::{Target, is_guarded},
    job::Decision,
};

use super::{Outcome, count, print, trust::Evidence};
use crate::{
    config::ConfigFile,
    drafts::{Drafts, Entry, Seen, Standing, Step},
    report::{
        Status,
        fact::{Detail, Fact},
        filter::Filter,
        table::table,
    },
};

const MAX_ENTRIES: usize = 5000;
const SHORT_ID: usize = 12;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Propose an entry for each corroborated or denied destination that has none yet
    Suggest(Box<Suggest>),
    /// Show each entry as it stands
    List(Shown),
    /// Approve entries. They hold from the agent's next reload, if gateway.approvals names the file
    Approve(Decided),
    /// Reject entries, also ones that were approved
    Reject(Decided),
    /// Show every step, with who took it and when
    History(Shown),
}

#[derive(clap::Args)]
pub(super) struct Shared {
    /// The file of drafts [default: gateway.approvals, else allowlist.jsonl in the state folder]
    #[arg(long, value_name = "FILE")]
    drafts: Option<PathBuf>,
    /// Print a JSON object for each
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(super) struct Suggest {
    /// Only this run
    #[arg(long, value_name = "ID")]
    run: Option<String>,
    #[command(flatten)]
    shared: Shared,
    #[command(flatten)]
    evidence: Evidence,
    #[command(flatten)]
    filter: Filter,
}

#[derive(clap::Args)]
pub(super) struct Shown {
    #[command(flatten)]
    shared: Shared,
    #[command(flatten)]
    config: ConfigFile,
}

#[derive(clap::Args)]
pub(super) struct Decided {
    /// As `policy list` shows them
    #[arg(value_name = "ID", required = true)]
    ids: Vec<String>,
    /// Why, for the history
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    #[command(flatten)]
    shown: Shown,
}

fn step(standing: Standing, entry: Entry, seen: Seen, reason: Option<String>) -> Step {
    let user = ["SUDO_USER", "USER"].into_iter().find_map(|name| std::env::var(name).ok());
    let by = user.unwrap_or_else(|| format!("uid {}", rustix::process::getuid().as_raw()));
    Step { time: format!("{:.0}", jiff::Timestamp::now()), standing, entry, seen, by, reason }
}

impl Shared {
    fn path(&self, config: &ConfigFile) -> Result<PathBuf> {
        let usual = || {
            config.load().map(|config| {
                config.gateway.approvals.unwrap_or(config.state_dir.join("allowlist.jsonl"))
            })
        };
        self.drafts.clone().map_or_else(usual, Ok)
    }

    fn show<'a>(&self, steps: impl Iterator<Item = &'a Step>) -> Result<Outcome> {
        let mut rows = Vec::new();
        for step @ Step { time, entry, seen, by, reason, .. } in steps {
            let mut json = serde_json::to_value(step)?;
            json["id"] = entry.id().into();
            let cells = [
                &entry.id()[..SHORT_ID],
                json["standing"].as_str().unwrap_or_default(),
                &entry.vm,
                &entry.target.to_string(),
                &entry.program,
            ];
            let more = [
                &*seen.corroborated.to_string(),
                &seen.denied.to_string(),
                time,
                by,
                reason.as_deref().unwrap_or_default(),
            ]
            .map(String::from);
            rows.push((
                printable_json(&json.to_string()) + "\n",
                cells
                    .into_iter()
                    .chain(more.iter().map(String::as_str))
                    .map(|cell| printable(cell, 260))
                    .collect::<Vec<_>>(),
            ));
        }
        let headings = [
            "Id",
            "Standing",
            "VM",
            "Destination",
            "Program",
            "Corroborated",
            "Denied",
            "Since",
            "By",
            "Reason",
        ];
        match (self.json, rows.is_empty()) {
            (false, false) => print(&table(&headings, rows.into_iter().map(|(_, cells)| cells)))?,
            _ => print(&rows.into_iter().map(|(json, _)| json).collect::<String>())?,
        }
        Ok(Outcome::Clean)
    }
}

impl Suggest {
    /// What a verdict proposes, and whether the proxy denied it.
    fn proposal(&self, fact: &Fact) -> Option<(Entry, bool)> {
        let (Detail::Verdict(judgement), Some(vm)) = (&fact.detail, fact.position.vm()) else {
            return None;
        };
        let is_wanted = self.filter.takes_vm(vm)
            && self.filter.takes_time(fact.time)
            && self.filter.takes_verdict(judgement);
        let (connection, decision) =
            (&judgement.connection, fact.passage.as_ref().and_then(|passage| passage.decision));
        let is_denied = decision == Some(Decision::Denied);
        // What the guest lied about is no ground for allowing it.
        let counts = if is_denied {
            !judgement.verdict.is_finding(judgement.reason)
        } else {
            judgement.verdict == Verdict::Corroborated
        };
        let is_ordinary = connection.proto == "tcp"
            && decision != Some(Decision::Guarded)
            && !connection.dst_addr.is_some_and(is_guarded);
        if !(is_wanted && counts && is_ordinary)
            || self.run.as_deref().is_some_and(|run| Some(run) != fact.position.run())
        {
            return None;
        }
        let port = connection.dst_port?.try_into().ok()?;
        let named = judgement
            .names
            .as_ref()
            .and_then(|names| Target::with_usual_port(names.dns.as_ref()?, port));
        let bare =
            || std::net::SocketAddr::new(connection.dst_addr?, port).to_string().parse().ok();
        let target = named
            .filter(|named| named.port() == port && named.address().is_none())
            .or_else(bare)?;
        let program =
            judgement.process.as_ref().map(|process| process.exe.as_ref().unwrap_or(&process.comm));
        Some((
            Entry {
                vm: vm.into(),
                target,
                program: printable(program.map_or("-", String::as_str), 128),
            },
            is_denied,
        ))
    }

    fn run(&self) -> Result<Outcome> {
        self.filter.check()?;
        let (path, mut found) =
            (self.shared.path(&self.evidence.inputs.config)?, BTreeMap::<Entry, Seen>::new());
        let assurance = self.evidence.read(
            self.evidence.server(Some(&self.filter))?,
            |_| (),
            |fact, ()| {
                if let Some((entry, is_denied)) =
                    self.proposal(&fact).filter(|_| found.len() <= MAX_ENTRIES)
                {
                    let seen = found.entry(entry).or_default();
                    *(if is_denied { &mut seen.denied } else { &mut seen.corroborated }) += 1;
                }
            },
        )?;
        ensure!(
            assurance.status != Status::Failed,
            "nothing is drafted from this evidence: {}",
            assurance.text()
        );
        ensure!(
            found.len() <= MAX_ENTRIES,
            "there are over {MAX_ENTRIES} destinations; narrow it with --vm or --since"
        );
        let new = Drafts::extend(&path, |drafts| {
            let known = drafts.current();
            let fresh = found.into_iter().filter(|(entry, _)| !known.contains_key(entry));
            Ok(fresh.map(|(entry, seen)| step(Standing::Suggested, entry, seen, None)).collect())
        })?;
        eprintln!(
            "{}{} in {}; nothing is allowed until it is approved",
            assurance.text(),
            count(new.len() as u64, "new suggestion"),
            path.display()
        );
        self.shared.show(new.iter())
    }
}

impl Decided {
    fn run(&self, standing: Standing) -> Result<Outcome> {
        let Shown { shared, config } = &self.shown;
        let decide = |drafts: &Drafts| {
            let current: Vec<(String, &Step)> =
                drafts.current().into_iter().map(|(entry, step)| (entry.id(), step)).collect();
            let find = |id: &String| match current
                .iter()
                .filter(|(known, _)| id.len() >= 6 && known.starts_with(id))
                .collect::<Vec<_>>()[..]
            {
                [(_, last)] => {
                    Ok(step(standing, last.entry.clone(), last.seen, self.reason.clone()))
                }
                [] => bail!("no entry has the id {id:?}; `crosswitness policy list` shows them"),
                _ => bail!(
                    "several ids start with {id}; `crosswitness policy list --json` shows them whole"
                ),
            };
            self.ids.iter().map(find).collect()
        };
        let path = shared.path(config)?;
        let steps = Drafts::extend(&path, decide)?;
        let approved = Drafts::read(&path)?.approved();
        for Entry { vm, target, .. } in
            steps.iter().map(|step| &step.entry).filter(|_| standing == Standing::Rejected)
        {
            if approved.get(vm).is_some_and(|targets| targets.contains(target)) {
                eprintln!(
                    "{target} stays open to all of {}: it is approved for another program",
                    printable(vm, 260)
                );
            }
        }
        eprintln!(
            "this holds for all of the VM's programs, from the next reload of an agent whose gateway.approvals is {}",
            path.display()
        );
        shared.show(steps.iter())
    }
}

pub(super) fn run(command: Command) -> Result<Outcome> {
    let read = |Shown { shared, config }: &Shown| {
        let path = shared.path(config)?;
        Drafts::read(&path).inspect(|drafts| {
            _ = drafts.steps.is_empty().then(|| eprintln!("{} has no drafts", path.display()))
        })
    };
    match command {
        Command::Suggest(suggest) => suggest.run(),
        Command::Approve(decided) => decided.run(Standing::Approved),
        Command::Reject(decided) => decided.run(Standing::Rejected),
        Command::List(shown) => shown.shared.show(read(&shown)?.current().into_values()),
        Command::History(shown) => shown.shared.show(read(&shown)?.steps.iter()),
    }
}
