//! Checks that an extract holds every event of each of its VM's runs.

use std::collections::BTreeMap;

use super::{
    entry::{Entry, Role},
    report::{FaultKind, Report},
};
use crate::text::printable;

const MAX_OPEN_RUNS: usize = 4096;

pub(super) struct Runs {
    vm: String,
    /// Each run's last `runSeq`, and whether that event was a summary.
    runs: BTreeMap<String, (u64, bool)>,
}

impl Runs {
    pub(super) fn new(vm: &str) -> Self {
        Self { vm: vm.into(), runs: BTreeMap::new() }
    }

    pub(super) fn observe(&mut self, entry: &Entry, report: &mut Report) {
        if !matches!(entry.role, Role::Event | Role::Retention(_)) {
            return;
        }
        let Some(event) = entry.run.as_ref().filter(|event| event.vm == self.vm) else {
            return report.fault(
                entry.place,
                FaultKind::Inserted,
                "not an event of the extract's VM",
            );
        };
        if self.runs.len() == MAX_OPEN_RUNS {
            self.runs.retain(|_, (_, closed)| !*closed);
        }
        if self.runs.len() == MAX_OPEN_RUNS {
            Self { vm: self.vm.clone(), runs: std::mem::take(&mut self.runs) }.finish(report);
        }
        let run = printable(&event.run, 80);
        let next = event.run_seq;
        match self.runs.insert(run.clone(), (next, event.is_summary)) {
            None | Some((_, true)) if next == 1 => {}
            None => {
                report.open_end(format!("run {run} starts at its event {next}, not at its first"))
            }
            Some((last, _)) if next.wrapping_sub(last) == 1 => {}
            Some((last, _)) => {
                let kind = if next > last { FaultKind::Removed } else { FaultKind::Reordered };
                report.fault(
                    entry.place,
                    kind,
                    format!("run {run} goes from its event {last} to {next}"),
                );
            }
        }
    }

    pub(super) fn finish(self, report: &mut Report) {
        if self.runs.is_empty() {
            report.open_end(format!("the extract of {} has no events", printable(&self.vm, 80)));
        }
        for (run, (last, _)) in self.runs.iter().filter(|(_, (_, closed))| !closed) {
            report.open_end(format!("run {run} has no summary after its event {last}"));
        }
    }
}
