//! Judges a recorded log again, with the agent's own join and under other settings.
//!
//! Under the recorded settings it gives the recorded verdicts. Where other settings ask what the
//! agent never read, the answer is taken in the guest's favour.

mod members;
mod run;

use std::{collections::BTreeMap, time::Duration};

use crosswitness_evidence::seal::AGENT_STOPPED;
pub(crate) use members::Members;
use run::Run;

use crate::{
    config::{Config, Expectation, VmSpec},
    join::recorded::{self, State},
    report::{
        comparison::Comparison,
        count,
        fact::{Detail, Fact},
    },
    vm::VM_EXITED,
};

/// Runs that are open at once, over all hosts in the input.
const MAX_RUNS: usize = 16_384;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Expect {
    /// Every connection, from the start
    Net,
    /// What its guest promised, and no more
    Promised,
    /// Nothing, whatever its guest promised
    None,
}

pub(crate) struct Overrides {
    pub(crate) window: Option<Duration>,
    pub(crate) expect: Option<Expect>,
    pub(crate) config: Option<Config>,
}

/// The overrides as they apply to one VM.
struct Tuning {
    window: Option<Duration>,
    expect: Option<Expect>,
    spec: VmSpec,
}

impl Overrides {
    fn of(&self, id: &str) -> Tuning {
        let bare = VmSpec { id: id.into(), ..VmSpec::default() };
        let Some(config) = &self.config else {
            return Tuning { window: self.window, expect: self.expect, spec: bare };
        };
        let spec =
            config.vms.iter().find(|vm| vm.id == id).cloned().unwrap_or(bare).under(&config.rules);
        let window = (config.origins.of("join.window") != "default").then_some(config.join.window);
        let expects = if spec.expects(Expectation::Net) { Expect::Net } else { Expect::Promised };
        Tuning {
            window: self.window.or(window),
            expect: self.expect.or(spec.expect.as_ref().map(|_| expects)),
            spec,
        }
    }
}

impl Tuning {
    fn apply(&self, state: &mut State) {
        state.window_ms = self.window.map_or(state.window_ms, recorded::millis);
        if let Some(expect) = self.expect {
            state.expected_ms = (expect == Expect::Net).then_some(0);
        }
        if self.expect == Some(Expect::None) {
            state.forget_promises();
        }
        if self.spec.mmds.is_some() {
            state.unobservable = self.spec.mmds();
        }
    }
}

pub(crate) struct Replay {
    overrides: Overrides,
    /// By stream, VM and run.
    runs: BTreeMap<[String; 3], Run>,
    /// Recorded verdicts that stand, since what led to them is not in the input.
    kept: u64,
}

impl Replay {
    pub(crate) fn new(overrides: Overrides) -> Self {
        Self { overrides, runs: BTreeMap::new(), kept: 0 }
    }

    pub(crate) fn add(&mut self, fact: &Fact, members: Members, out: &mut Comparison) {
        let stream = fact.position.stream.as_deref().unwrap_or_default();
        if matches!(&fact.detail, Detail::Agent(news) if news.state == "started") {
            // Any join that is still open went with a crash.
            self.runs
                .iter_mut()
                .filter(|([of, ..], _)| of == stream)
                .for_each(|(_, run)| run.crash(out));
        }
        let Some((vm, run)) = fact.position.vm().zip(fact.position.run()) else { return };
        if !out.filter().takes_vm(vm) {
            return;
        }
        let key = [stream, vm, run].map(String::from);
        if self.runs.len() == MAX_RUNS && !self.runs.contains_key(&key) {
            self.runs.pop_first().into_iter().for_each(|(_, mut run)| run.interrupt(true, out));
        }
        let ending = members.ending().map(String::from);
        let run = self.runs.entry(key.clone()).or_insert_with(|| Run::new(self.overrides.of(vm)));
        self.kept += u64::from(!run.add(fact, members, out));
        if let Some(reason) = ending {
            run.interrupt(reason != VM_EXITED, out);
            if reason != AGENT_STOPPED {
                self.runs.remove(&key);
            }
        }
    }

    /// Judges what is left, and returns what the reader should know.
    pub(crate) fn finish(mut self, out: &mut Comparison) -> Option<String> {
        self.runs.values_mut().for_each(|run| run.interrupt(true, out));
        (self.kept != 0).then(|| {
            format!(
                "The input lacks what led to {}; those are as recorded.",
                count(self.kept, "verdict")
            )
        })
    }
}
