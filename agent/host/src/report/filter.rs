//! Which events a report shows. Filters of different kinds must all match; of one kind, any.

use std::net::IpAddr;

use crosswitness_evidence::verdict::{Connection, Judgement, Process, Reason, Verdict};
use globset::{GlobBuilder, GlobMatcher};
use ipnet::IpNet;
use jiff::{Timestamp, civil::DateTime, tz::Offset};

use super::fact::Deed;
use crate::cli::one_of;

/// Matches its own text, and as a glob if it is one.
#[derive(Clone)]
pub(crate) struct Pattern(String, Option<GlobMatcher>);

impl Pattern {
    fn new(text: &str, any_case: bool) -> Self {
        let glob = GlobBuilder::new(text).case_insensitive(any_case).build();
        Self(text.into(), glob.ok().map(|glob| glob.compile_matcher()))
    }

    fn exact(text: &str) -> Result<Self, String> {
        Ok(Self::new(text, false))
    }

    fn domain(text: &str) -> Result<Self, String> {
        Ok(Self::new(text.trim_end_matches('.'), true))
    }

    fn matches(&self, text: &str) -> bool {
        self.0 == text || self.1.as_ref().is_some_and(|glob| glob.is_match(text))
    }
}

fn moment(text: &str) -> Result<Timestamp, &'static str> {
    let in_utc = || Offset::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok();
    let ago = || {
        Timestamp::now()
            .checked_sub(humantime_serde::re::humantime::parse_duration(text).ok()?)
            .ok()
    };
    let moment = text.parse().ok().or_else(in_utc).or_else(ago);
    moment.ok_or("expected 2026-01-31T09:00:00Z, a date in UTC, or how long ago, such as 15m")
}

fn network(text: &str) -> Result<IpNet, &'static str> {
    let address = text.parse().map(|address: IpAddr| address.to_canonical().into());
    address
        .or_else(|_| text.parse())
        .map_err(|_| "expected an address, or a network such as 192.0.2.0/24")
}

#[derive(clap::Args)]
#[command(next_help_heading = "Filters (a repeated one matches any of its values)")]
pub(crate) struct Filter {
    /// The VM's id, or a glob
    #[arg(long, value_name = "ID", value_parser = Pattern::exact)]
    vm: Vec<Pattern>,
    /// Only these verdicts
    #[arg(long, value_delimiter = ',', value_parser = one_of(Verdict::ALL, Verdict::name))]
    verdict: Vec<Verdict>,
    /// `unverifiable` for these reasons, besides any --verdict
    #[arg(long, value_delimiter = ',', value_parser = one_of(Reason::ALL, Reason::name))]
    reason: Vec<Reason>,
    /// List only findings. The summary still counts all verdicts
    #[arg(long)]
    pub(crate) findings: bool,
    /// From this time on: RFC 3339, a date in UTC, or how long ago, such as 15m
    #[arg(long, value_name = "TIME", value_parser = moment)]
    pub(crate) since: Option<Timestamp>,
    /// Before this time
    #[arg(long, value_name = "TIME", value_parser = moment)]
    pub(crate) until: Option<Timestamp>,
    /// The destination's address or network, as declared or as witnessed
    #[arg(long, visible_alias = "cidr", alias = "address", value_name = "CIDR", value_delimiter = ',', value_parser = network)]
    addr: Vec<IpNet>,
    /// The destination's port or the source's
    #[arg(long, value_delimiter = ',')]
    port: Vec<u32>,
    /// The destination's DNS or TLS name, or a glob
    #[arg(long, value_parser = Pattern::domain)]
    name: Vec<Pattern>,
    /// The process's name, program or pid, or a glob
    #[arg(long, value_name = "NAME", value_parser = Pattern::exact)]
    process: Vec<Pattern>,
}

fn any<T>(wanted: &[T], matches: impl Fn(&T) -> bool) -> bool {
    wanted.is_empty() || wanted.iter().any(matches)
}

impl Filter {
    pub(crate) fn check(&self) -> anyhow::Result<()> {
        let ordered = self.since.zip(self.until).is_none_or(|(since, until)| since < until);
        anyhow::ensure!(ordered, "--since is not before --until");
        Ok(())
    }

    /// The ids that were asked for, if any.
    pub(crate) fn vms(&self) -> Option<String> {
        let ids: Vec<String> = self.vm.iter().map(|pattern| format!("{:?}", pattern.0)).collect();
        (!ids.is_empty()).then(|| ids.join(" or "))
    }

    /// The id, if exactly one was asked for and it is no glob.
    pub(crate) fn only_vm(&self) -> Option<&str> {
        let [Pattern(id, _)] = &self.vm[..] else { return None };
        Some(&**id).filter(|id| !id.contains(['*', '?', '[', '{', '\\']))
    }

    /// Whether it asks for certain verdicts, and not just for a VM or a time.
    pub(crate) fn picks_verdicts(&self) -> bool {
        let Self { verdict, reason, addr, port, name, process, .. } = self;
        self.findings
            || verdict.len() + reason.len() + addr.len() + port.len() + name.len() + process.len()
                != 0
    }

    pub(crate) fn takes_vm(&self, id: &str) -> bool {
        any(&self.vm, |pattern| pattern.matches(id))
    }

    pub(crate) fn takes_time(&self, time: Option<Timestamp>) -> bool {
        self.since.is_none_or(|since| time >= Some(since))
            && self.until.is_none_or(|until| time.is_some_and(|time| time < until))
    }

    pub(crate) fn takes_verdict<Id>(&self, judgement: &Judgement<Id>) -> bool {
        let names = || judgement.names.iter().flat_map(|names| [&names.dns, &names.sni]).flatten();
        let sides = [Some(&judgement.connection), judgement.declared_connection.as_ref()];
        let by_reason = self.reason.iter().any(|reason| Some(*reason) == judgement.reason);
        (by_reason
            || self.verdict.contains(&judgement.verdict)
            || (self.verdict.is_empty() && self.reason.is_empty()))
            && any(&self.name, |pattern| {
                names().any(|name| pattern.matches(name.trim_end_matches('.')))
            })
            && sides.into_iter().flatten().any(|side| self.takes_connection(Some(side)))
            && self.takes_process(judgement.process.as_deref())
    }

    pub(crate) fn takes_deed(&self, deed: &Deed) -> bool {
        (self.verdict.is_empty() && self.reason.is_empty() && self.name.is_empty())
            && self.takes_connection(deed.connection.as_ref())
            && self.takes_process(deed.process.as_ref())
    }

    fn takes_connection(&self, side: Option<&Connection>) -> bool {
        let address = side.and_then(|side| side.dst_addr);
        let ports = side.map_or([None; 2], |side| [side.dst_port, side.src_port]);
        any(&self.addr, |network| {
            address.is_some_and(|address| network.contains(&address.to_canonical()))
        }) && any(&self.port, |port| ports.contains(&Some(*port)))
    }

    fn takes_process(&self, process: Option<&Process>) -> bool {
        any(&self.process, |pattern| {
            process.is_some_and(|Process { comm, exe, pid, .. }| {
                let programs =
                    exe.iter().flat_map(|exe| [exe, exe.rsplit('/').next().unwrap_or(exe)]);
                pattern.0.parse() == Ok(*pid)
                    || programs.chain([&**comm]).any(|name| pattern.matches(name))
            })
        })
    }
}
