//! The rows that a report adds: its lines, and the sums and findings that follow from them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use crosswitness_evidence::ingest::Owner;

use super::{
    assemble::Batch,
    branches::Span,
    entry::{Entry, Fact},
};
use crate::{
    clock::{self, HOUR},
    db::{self, Link, Value, sql},
    findings::{self, Finding, Kind},
};

/// No true count comes near it, and a host that says more cannot make a sum overflow.
const MAX_COUNT: u64 = 1 << 50;

const VMS: &str =
    "vms (deployment, id, tenant, state, run, state_time, first_seen, last_seen, events, findings,
    corroborated, undeclared, unwitnessed, contradicted, unverifiable)";
const ADD_TO_VMS: &str = "ON CONFLICT (deployment, id) DO UPDATE SET
    state = CASE WHEN excluded.state_time >= vms.state_time THEN excluded.state ELSE vms.state END,
    run = CASE WHEN excluded.state_time >= vms.state_time THEN excluded.run ELSE vms.run END,
    state_time = CASE WHEN excluded.state_time >= vms.state_time THEN excluded.state_time ELSE vms.state_time END,
    first_seen = CASE WHEN excluded.first_seen < vms.first_seen THEN excluded.first_seen ELSE vms.first_seen END,
    last_seen = CASE WHEN excluded.last_seen > vms.last_seen THEN excluded.last_seen ELSE vms.last_seen END,
    events = vms.events + excluded.events, findings = vms.findings + excluded.findings,
    corroborated = vms.corroborated + excluded.corroborated, undeclared = vms.undeclared + excluded.undeclared,
    unwitnessed = vms.unwitnessed + excluded.unwitnessed, contradicted = vms.contradicted + excluded.contradicted,
    unverifiable = vms.unverifiable + excluded.unverifiable";
const USAGE: &str =
    "usage (tenant, deployment, vm, hour, flows, tx_bytes, rx_bytes, tx_packets, rx_packets,
    vsock_tx_bytes, vsock_rx_bytes)";
/// An hour that has absurd counts takes no more.
const ADD_TO_USAGE: &str = "ON CONFLICT (tenant, deployment, vm, hour) DO UPDATE SET
    flows = usage.flows + excluded.flows,
    tx_bytes = usage.tx_bytes + excluded.tx_bytes, rx_bytes = usage.rx_bytes + excluded.rx_bytes,
    tx_packets = usage.tx_packets + excluded.tx_packets, rx_packets = usage.rx_packets + excluded.rx_packets,
    vsock_tx_bytes = usage.vsock_tx_bytes + excluded.vsock_tx_bytes,
    vsock_rx_bytes = usage.vsock_rx_bytes + excluded.vsock_rx_bytes
    WHERE usage.tx_bytes + usage.rx_bytes + usage.tx_packets + usage.rx_packets + usage.vsock_tx_bytes
        + usage.vsock_rx_bytes < 1000000000000000000";

#[derive(Default)]
struct Vm {
    /// With its time and its run.
    state: Option<(i64, &'static str, String)>,
    vanished: Vec<String>,
    seen: Option<(i64, i64)>,
    events: u64,
    findings: u64,
    verdicts: [u64; 5],
    /// By the hour.
    usage: BTreeMap<i64, [u64; 7]>,
}

struct Placed {
    branch: i64,
    span: Span,
    bytes: usize,
    times: (i64, i64),
    vms: BTreeSet<String>,
}

#[derive(Default)]
pub(super) struct Rows {
    events: Vec<[Value; 7]>,
    batches: Vec<Placed>,
    vms: BTreeMap<String, Vm>,
    pub(super) findings: Vec<Finding>,
}

impl Vm {
    /// Returns the kind of finding that the event is.
    fn add(&mut self, fact: &Fact, time: i64) -> Option<Kind> {
        self.events += 1;
        self.seen =
            Some(self.seen.map_or((time, time), |(first, last)| (first.min(time), last.max(time))));
        let mut finding = None;
        match *fact {
            Fact::Verdict(verdict, is_finding) => {
                self.verdicts[verdict as usize] += 1;
                finding = is_finding.then(|| Kind::of(verdict));
            }
            Fact::VmmFinding => finding = Some(Kind::Vmm),
            Fact::State(state, ref run) => self.state = Some((time, state, run.clone())),
            Fact::Vanished(ref run) => self.vanished.push(run.clone()),
            Fact::Usage(more) => {
                let sums = self.usage.entry(time - time.rem_euclid(HOUR)).or_default();
                sums.iter_mut()
                    .zip(more)
                    .for_each(|(sum, more)| *sum = sum.saturating_add(more).min(MAX_COUNT));
            }
            _ => {}
        }
        self.findings += u64::from(finding.is_some());
        finding
    }
}

impl Rows {
    /// Of the batches that this report has added to a branch.
    pub(super) fn spans(&self, branch: i64) -> impl Iterator<Item = &Span> {
        self.batches.iter().filter(move |placed| placed.branch == branch).map(|placed| &placed.span)
    }

    pub(super) fn add(&mut self, branch: i64, batch: Batch) {
        let sealed = batch.checkpoint().time.unwrap_or_else(clock::now);
        let mut placed = Placed {
            branch,
            span: Span::of(&batch),
            bytes: 0,
            times: (sealed, sealed),
            vms: BTreeSet::new(),
        };
        for Entry { line, seq, time, kind, id, vm, fact, .. } in batch.entries {
            let time = time.unwrap_or(sealed);
            placed.bytes += line.len() + 1;
            placed.times = (placed.times.0.min(time), placed.times.1.max(time));
            if let Some(vm) = &vm {
                if !placed.vms.contains(vm) {
                    placed.vms.insert(vm.clone());
                    self.vms.entry(vm.clone()).or_default();
                }
                let found = self.vms.get_mut(vm).and_then(|sums| sums.add(&fact, time));
                self.findings.extend(found.map(|kind| Finding {
                    kind,
                    time,
                    branch,
                    seq,
                    vm: Some(vm.clone()),
                    detail: None,
                }));
            }
            self.events.push([
                branch.into(),
                seq.into(),
                time.into(),
                kind.into(),
                id.into(),
                vm.into(),
                line.into(),
            ]);
        }
        self.batches.push(placed);
    }

    /// The bulk of the rows, for which other deployments need not wait.
    pub(super) async fn write_evidence(&mut self, link: &mut Link, owner: &Owner) -> Result<()> {
        link.load(
            "events (branch, seq, time, type, id, vm, line)",
            std::mem::take(&mut self.events),
        )
        .await?;
        let (tenant, deployment) = (Value::from(&owner.tenant), Value::from(&owner.deployment));
        let (mut vms, mut usage) = (Vec::<[Value; 15]>::new(), Vec::<[Value; 11]>::new());
        let mut vanished = Vec::new();
        for (id, vm) in std::mem::take(&mut self.vms) {
            let ((changed, state, run), (first, last)) =
                (vm.state.unwrap_or((0, "unknown", String::new())), vm.seen.unwrap_or_default());
            let names =
                [deployment.clone(), (&id).into(), tenant.clone(), state.into(), run.into()];
            vanished.extend(vm.vanished.into_iter().map(|run| (id.clone(), run)));
            let counts = [vm.events, vm.findings].into_iter().chain(vm.verdicts).map(Value::from);
            vms.push(row(names
                .into_iter()
                .chain([changed, first, last].map(Value::from))
                .chain(counts)));
            for (hour, sums) in vm.usage {
                let key = [tenant.clone(), deployment.clone(), (&id).into(), hour.into()];
                usage.push(row(key.into_iter().chain(sums.map(Value::from))));
            }
        }
        link.insert(VMS, vms, ADD_TO_VMS).await?;
        for (id, run) in vanished {
            let update =
                "UPDATE vms SET state = 'detached' WHERE deployment = ? AND id = ? AND run = ?";
            link.run(sql!(update, &owner.deployment, id, run)).await?;
        }
        link.insert(USAGE, usage, ADD_TO_USAGE).await
    }

    /// The rows that readers page by. Commit at once after it. Returns the findings' kinds.
    pub(super) async fn write_in_order(self, link: &mut Link, owner: &Owner) -> Result<Vec<Kind>> {
        if self.batches.is_empty() {
            return Ok(Vec::new());
        }
        let first = db::take_positions(link, self.batches.len() + self.findings.len()).await?;
        findings::store(link, owner, first + self.batches.len() as i64, &self.findings).await?;
        let (mut batches, mut vms) = (Vec::new(), Vec::new());
        for (Placed { branch, span, bytes, times, vms: ids }, position) in
            self.batches.into_iter().zip(first..)
        {
            vms.extend(ids.into_iter().map(|id| [id.into(), position.into()]));
            batches.push([
                Value::from(position),
                (&owner.tenant).into(),
                (&owner.deployment).into(),
                branch.into(),
                span.first.into(),
                span.last.into(),
                span.hash.into(),
                span.previous.into(),
                bytes.into(),
                times.0.into(),
                times.1.into(),
                clock::now().into(),
            ]);
        }
        let columns = "batches (position, tenant, deployment, branch, first_seq, last_seq, hash, previous, bytes,
            earliest, latest, received)";
        link.load(columns, batches).await?;
        link.load("vm_batches (vm, position)", vms).await?;
        Ok(self.findings.iter().map(|finding| finding.kind).collect())
    }
}

fn row<const N: usize>(mut values: impl Iterator<Item = Value>) -> [Value; N] {
    std::array::from_fn(|_| values.next().expect("each column has its value"))
}
