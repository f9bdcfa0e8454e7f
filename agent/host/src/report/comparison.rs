//! Adds events up into a summary of each VM, and groups its verdicts.

use std::{
    collections::{BTreeMap, HashMap},
    hash::{BuildHasher, RandomState},
};

use crosswitness_evidence::{
    seal::EventId,
    text::printable,
    verdict::{Connection, Judgement, Verdict},
};
use jiff::Timestamp;
use serde::Serialize;

use super::{
    count,
    fact::{Closing, Detail, Fact},
    filter::Filter,
    recent::Recent,
    row::{self, Row},
    timeline::{Lane, Timeline},
};
use crate::join::requests::Passage;

/// Groups past this many are counted in the summary and not listed. Findings have their own.
const MAX_ROWS: usize = 20_000;
const MAX_DEEDS: usize = 200;
const CITED_PER_ROW: usize = 10;
/// A verdict and its flow's closing meet if no more flows than this come between them.
const OPEN_FLOWS: usize = 100_000;

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct VmSummary {
    pub(super) vm: String,
    /// As `namespace/name`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) pod: Option<String>,
    pub(super) declarations: u64,
    pub(super) verdicts: BTreeMap<Verdict, u64>,
    /// In a replay: the verdicts that the agent gave.
    #[serde(skip_serializing_if = "Option::is_none")]
    recorded: Option<BTreeMap<Verdict, u64>>,
    pub(super) findings: u64,
    /// `loss` events.
    losses: u64,
    /// It was `degraded` at some time.
    degraded: bool,
    silenced: bool,
    /// What its VMM did that it should not have, and how often.
    pub(super) vmm_findings: BTreeMap<String, u64>,
    #[serde(skip)]
    pub(super) timeline: Timeline,
}

impl VmSummary {
    pub(super) fn verdict_cells(&self) -> [String; 5] {
        Verdict::ALL.map(|verdict| {
            match (self.verdicts[&verdict], self.recorded.as_ref().map(|all| all[&verdict])) {
                (now, Some(recorded)) if now != recorded => format!("{now} ({recorded})"),
                (now, _) => now.to_string(),
            }
        })
    }

    pub(super) fn note_cell(&self) -> String {
        let deeds: u64 = self.vmm_findings.values().sum();
        let notes = [
            self.pod.as_ref().map(|pod| format!("pod {}", printable(pod, 120))),
            (deeds != 0).then(|| count(deeds, "VMM finding")),
            self.silenced.then(|| "fell silent".into()),
            self.degraded.then(|| "was degraded".into()),
            (self.losses != 0).then(|| count(self.losses, "loss event")),
        ];
        notes.into_iter().flatten().collect::<Vec<String>>().join(", ")
    }
}

/// Whichever of a flow's verdict and its closing came first.
enum Half {
    Row(u32),
    Traffic([u64; 2]),
}

pub(crate) struct Comparison {
    filter: Filter,
    replays: bool,
    pub(super) vms: BTreeMap<String, VmSummary>,
    rows: Vec<Row>,
    /// For what is not a finding, and for what is: rows by two hashes of what they have in common.
    index: [HashMap<[u64; 2], usize>; 2],
    hashers: [RandomState; 2],
    pub(super) unlisted: u64,
    halves: Recent<EventId, Half, OPEN_FLOWS>,
    /// Whether any event is of a VM that was asked for, at any time.
    pub(crate) has_vm: bool,
    /// Recording was switched off at some time.
    pub(super) was_off: bool,
}

impl Comparison {
    /// If it `replays`, recorded verdicts are only counted, and [`Self::judge`] gives the others.
    pub(crate) fn new(filter: Filter, replays: bool) -> Self {
        let (vms, rows, index, hashers, halves) = Default::default();
        Self {
            filter,
            replays,
            vms,
            rows,
            index,
            hashers,
            unlisted: 0,
            halves,
            has_vm: false,
            was_off: false,
        }
    }

    pub(crate) fn filter(&self) -> &Filter {
        &self.filter
    }

    pub(super) fn findings(&self) -> u64 {
        self.vms.values().map(|vm| vm.findings).sum()
    }

    /// By VM, with its findings first, and else in the order of their first verdicts.
    pub(super) fn sorted_rows(&self) -> Vec<&Row> {
        let mut rows: Vec<&Row> = self.rows.iter().collect();
        rows.sort_by_key(|row| (&row.vm, !row.finding));
        rows
    }

    /// Sentences on what the report leaves out.
    pub(super) fn caveats(&self) -> Vec<String> {
        let unlisted =
            format!("{} in the summary but not listed.", count(self.unlisted, "more verdict"));
        let off = "Recording was switched off for a part of this log.".into();
        [(self.unlisted != 0).then_some(unlisted), self.was_off.then_some(off)]
            .into_iter()
            .flatten()
            .collect()
    }

    fn vm(&mut self, id: &str, time: Option<Timestamp>) -> Option<&mut VmSummary> {
        let known = self.vms.contains_key(id);
        self.has_vm |= known || self.filter.takes_vm(id);
        if !self.filter.takes_time(time) || !(known || self.filter.takes_vm(id)) {
            return None;
        }
        if !known {
            let verdicts: BTreeMap<_, _> = Verdict::ALL.map(|verdict| (verdict, 0)).into();
            let recorded = self.replays.then(|| verdicts.clone());
            self.vms.insert(
                id.into(),
                VmSummary { vm: id.into(), verdicts, recorded, ..VmSummary::default() },
            );
        }
        self.vms.get_mut(id)
    }

    pub(crate) fn add(&mut self, Fact { line, position, time, detail, passage }: &Fact) {
        self.was_off |= matches!(detail, Detail::Agent(news) if news.recording == "off");
        let Some(id) = position.vm() else { return };
        let wanted = match detail {
            Detail::Verdict(judgement) if !self.replays => {
                return self.judge(id, *time, Some(&line.id), judgement, passage.as_deref());
            }
            Detail::Verdict(judgement) => self.filter.takes_verdict(judgement),
            Detail::Deed(deed) => self.filter.takes_deed(deed),
            // Even after `--until`: the bytes belong to a verdict from before.
            Detail::Closing(Closing { opening, tx_bytes, rx_bytes })
                if self.filter.takes_vm(id) =>
            {
                self.meet(*opening, Half::Traffic([*tx_bytes, *rx_bytes]));
                true
            }
            _ => true,
        };
        let Some(vm) = self.vm(id, *time) else { return };
        let lane = match detail {
            _ if !wanted => None,
            Detail::Verdict(judgement) => {
                *vm.recorded.get_or_insert_default().entry(judgement.verdict).or_default() += 1;
                None
            }
            Detail::Deed(deed) => {
                let text = deed.text();
                let listed =
                    vm.vmm_findings.len() < MAX_DEEDS || vm.vmm_findings.contains_key(&text);
                *vm.vmm_findings.entry(if listed { text } else { "...".into() }).or_default() += 1;
                vm.findings += 1;
                Some(Lane::Vmm)
            }
            Detail::Declaration => {
                vm.declarations += 1;
                None
            }
            Detail::Vm(news) => {
                let pod =
                    news.kubernetes.as_ref().map(|pod| format!("{}/{}", pod.namespace, pod.pod));
                vm.pod = pod.or(vm.pod.take());
                vm.degraded |= news.state == "degraded";
                (news.state == "degraded").then_some(Lane::Degraded)
            }
            Detail::Loss(_) => {
                vm.losses += 1;
                Some(Lane::Loss)
            }
            Detail::Silence(_) => {
                vm.silenced = true;
                Some(Lane::Silence)
            }
            _ => None,
        };
        vm.timeline.add(*time, lane);
    }

    /// `event` is the verdict's own id.
    pub(crate) fn judge<Id: Copy + Into<Option<EventId>>>(
        &mut self,
        id: &str,
        time: Option<Timestamp>,
        event: Option<&str>,
        judgement: &Judgement<Id>,
        passage: Option<&Passage>,
    ) {
        let (wanted, finding) =
            (self.filter.takes_verdict(judgement), judgement.verdict.is_finding(judgement.reason));
        let Some(vm) = self.vm(id, time).filter(|_| wanted) else { return };
        *vm.verdicts.entry(judgement.verdict).or_default() += 1;
        vm.findings += u64::from(finding);
        vm.timeline.add(time, Some(Lane::Verdict(judgement.verdict)));
        if self.filter.findings && !finding {
            return;
        }
        let Judgement { verdict, reason, process, context, bytes, names, .. } = judgement;
        let sides = row::sides(judgement).map(|side| {
            side.map(|Connection { dst_addr, dst_port, proto, .. }| (dst_addr, dst_port, proto))
        });
        let process = process.as_ref().map(|process| (&process.comm, &process.exe));
        let common =
            (id, verdict, reason, sides, process, context, bytes.is_some(), names, passage);
        let key = self.hashers.each_ref().map(|hasher| hasher.hash_one(common));
        let index = &mut self.index[usize::from(finding)];
        if index.len() == MAX_ROWS && !index.contains_key(&key) {
            self.unlisted += 1;
            return;
        }
        let number = *index.entry(key).or_insert_with(|| {
            self.rows.push(Row::new(id, judgement, passage));
            self.rows.len() - 1
        });
        let row = &mut self.rows[number];
        (row.count, row.first_time, row.last_time) = (row.count + 1, row.first_time.or(time), time);
        if row.events.len() < CITED_PER_ROW {
            row.events.extend(event.map(|event| event.chars().take(80).collect()));
        }
        // A second verdict on a flow has the counts that it is about in its note.
        if let Some(flow) =
            judgement.witnessed.first().and_then(|flow| (*flow).into()).filter(|_| bytes.is_none())
        {
            self.meet(flow, Half::Row(number as u32));
        }
    }

    fn meet(&mut self, flow: EventId, half: Half) {
        match (self.halves.remove(&flow), half) {
            (Some(Half::Row(row)), Half::Traffic(bytes))
            | (Some(Half::Traffic(bytes)), Half::Row(row)) => {
                self.rows[row as usize].add_traffic(bytes);
            }
            (earlier, half) => self.halves.insert(flow, earlier.unwrap_or(half)),
        }
    }
}
