//! `crosswitness-guest supervise`: one thread that starts, reaps, reads and ships.
//!
//! Invariants:
//! - No child ever waits for the host.
//! - Sidecars start before tasks, in their order, and stop after them in reverse.
//! - What a process wrote comes before the record of its exit.

mod child;
mod init;
mod pipe;
mod ring;
mod settings;
mod shipper;

use std::{path::PathBuf, process::ExitCode, time::Duration};

use anyhow::Result;
use child::{Child, State};
use crosswitness_kernel::monotonic;
use pipe::Pipe;
use ring::{Body, Ring};
use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    process::{Signal, WaitOptions, kill_process_group, wait},
};
use settings::{OnFailure, Role, Settings};
use shipper::Shipper;

use crate::{files, signals::Signals, uplink::Destination};

/// Set for each child. The declarer then says when it is ready.
pub(crate) const SUPERVISED: &str = "CROSSWITNESS_SUPERVISED";
/// More than a pipe holds.
const LAST_READS: usize = 80;

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 every task succeeded, 1 not, 2 could not run.")]
pub(crate) struct Arguments {
    /// The YAML file
    #[arg(long, value_name = "FILE", default_value = "/etc/supervisor/supervisor.yaml")]
    config: PathBuf,
    /// As process 1, end with a reboot, which is what makes Firecracker exit [default: power off]
    #[arg(long)]
    reboot: bool,
    /// Taken for vsockd's sake: all that the supervisor does is logged anyway
    #[arg(long = "debug")]
    _debug: bool,
    #[command(flatten)]
    destination: Destination,
}

struct Supervisor {
    children: Vec<Child>,
    pipes: Vec<Pipe>,
    ring: Ring,
    is_ending: bool,
    /// One that may not fail has.
    has_failed: bool,
}

impl Supervisor {
    fn begin_ending(&mut self, why: &str) {
        if !std::mem::replace(&mut self.is_ending, true) {
            self.ring.say(&format!("stopping: {why}"));
        }
    }

    fn tasks(&self) -> impl Iterator<Item = &Child> {
        self.children.iter().filter(|child| child.settings.role == Role::Task)
    }

    fn read(&mut self) {
        for pipe in &mut self.pipes {
            let was_awaited = pipe.awaited.is_some();
            pipe.read(&mut self.ring);
            if was_awaited && pipe.awaited.is_none() {
                self.children
                    .iter_mut()
                    .filter(|child| {
                        child.pid().is_some_and(|pid| pid.as_raw_pid() as u32 == pipe.pid)
                    })
                    .for_each(Child::note_ready);
            }
        }
        self.pipes.retain(|pipe| !pipe.has_ended);
    }

    /// Orphans too.
    fn reap(&mut self, now: Duration) {
        while let Ok(Some((pid, status))) = wait(WaitOptions::NOHANG) {
            let Some(child) = self.children.iter_mut().find(|child| child.pid() == Some(pid))
            else {
                continue;
            };
            // What it left behind would hold its ports against its successor.
            let _ = kill_process_group(pid, Signal::KILL);
            let number = pid.as_raw_pid() as u32;
            for pipe in self.pipes.iter_mut().filter(|pipe| pipe.pid == number) {
                (0..LAST_READS).take_while(|_| pipe.read(&mut self.ring)).for_each(drop);
                pipe.cut(true, &mut self.ring);
            }
            let (code, signal) = (
                status.exit_status().unwrap_or(-1),
                status.terminating_signal().and_then(signal_hook::low_level::signal_name),
            );
            self.ring.push(&child.settings.name, number, "-", Body::Exit { code, signal });
            child.ended(now, code == 0, self.is_ending, &mut self.ring);
        }
    }

    /// Starts or stops whatever is next, and returns when to look again.
    fn advance(&mut self, now: Duration) -> Option<Duration> {
        let is_fatal = |child: &Child| {
            child.state == State::GivenUp && child.settings.on_failure == OnFailure::Terminate
        };
        let mut due = None::<Duration>;
        for child in self.children.iter_mut().filter(|_| !self.is_ending) {
            if matches!(child.state, State::Due(at) if at <= now) {
                child.start(now, &mut self.pipes, &mut self.ring);
            }
            if let State::Due(at) = child.state {
                due = Some(due.map_or(at, |due| due.min(at)));
            }
            if is_fatal(child) || !child.has_been_ready && !child.is_over() {
                break;
            }
        }
        if !self.is_ending && self.children.iter().any(is_fatal) {
            self.has_failed = true;
            self.begin_ending("a process that may not fail has failed");
        } else if self.tasks().count() != 0 && self.tasks().all(Child::is_over) {
            self.begin_ending("the tasks are over");
        }
        if self.is_ending {
            let is_task = |child: &&mut Child| child.settings.role == Role::Task;
            let running = self.children.iter_mut().filter(|child| child.pid().is_some());
            let (tasks, sidecars): (Vec<_>, Vec<_>) = running.partition(is_task);
            let next = if tasks.is_empty() {
                sidecars.into_iter().last().into_iter().collect()
            } else {
                tasks
            };
            next.into_iter().for_each(|child| child.stop(now));
        }
        self.children.iter_mut().for_each(|child| child.enforce_limit(now, &mut self.ring));
        let limit = |child: &Child| {
            if let State::Running { limit, .. } = child.state { limit } else { None }
        };
        self.children.iter().filter_map(limit).chain(due).min()
    }
}

fn supervise(arguments: &Arguments) -> Result<bool> {
    let signals = Signals::listen()?;
    let Settings { log_port, log_cid, tags, buffer, processes } =
        files::read(&arguments.config, Settings::parse)?;
    let host = Destination {
        host_cid: log_cid.unwrap_or(arguments.destination.host_cid),
        ..arguments.destination.clone()
    };
    let mut shipper = Shipper::new(host.on_port(log_port)?);
    let children = processes.into_iter().map(Child::new).collect();
    let mut this = Supervisor {
        children,
        pipes: Vec::new(),
        ring: Ring::new(buffer, tags),
        is_ending: false,
        has_failed: false,
    };
    loop {
        let (now, (stop, hangup)) = (monotonic(), signals.take());
        if stop {
            this.begin_ending("told to");
        }
        this.children.iter().filter(|_| hangup).for_each(|child| child.signal(Signal::HUP));
        this.read();
        this.reap(now);
        let due = this.advance(now);
        if this.is_ending && this.children.iter().all(|child| child.pid().is_none()) {
            break;
        }
        shipper.drive(now, &mut this.ring);
        let pipes = this
            .pipes
            .iter()
            .filter(|pipe| !pipe.has_ended)
            .map(|pipe| PollFd::new(&pipe.file, PollFlags::IN));
        let mut interest: Vec<PollFd> =
            pipes.chain([signals.interest()]).chain(shipper.interest(&this.ring)).collect();
        let wait = due
            .into_iter()
            .chain(shipper.next_dial())
            .min()
            .and_then(|due| Timespec::try_from(due.saturating_sub(monotonic())).ok());
        let _ = poll(&mut interest, wait.as_ref());
    }
    let succeeded = !this.has_failed && this.tasks().all(|task| task.state == State::Finished);
    this.ring.say(&format!("exiting with status {}", u8::from(!succeeded)));
    shipper.finish(&mut this.ring);
    Ok(succeeded)
}

pub(crate) fn run(arguments: &Arguments) -> ExitCode {
    let is_machine = init::set_up();
    let outcome = supervise(arguments).inspect_err(|error| crate::say(&format!("{error:#}")));
    if is_machine {
        init::halt(arguments.reboot);
    }
    ExitCode::from(outcome.map_or(2, |succeeded| u8::from(!succeeded)))
}
