//! One supervised process through its starts and ends.

use std::{
    collections::VecDeque,
    io,
    os::unix::process::CommandExt,
    process::{Command, Stdio},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process_group};

use super::{
    SUPERVISED,
    pipe::Pipe,
    ring::{Body, Ring},
    settings::{Process, Restart},
};

const RESTART_DELAY: Duration = Duration::from_millis(100);
const READY_TIME: Duration = Duration::from_secs(60);
const STOP_TIME: Duration = Duration::from_secs(10);
/// Process 1 is given none.
const USUAL_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// Holds the earliest time to start.
    Due(Duration),
    /// It is killed at `limit`, by which it must be ready or, once `is_stopping`, be gone.
    Running {
        pid: Pid,
        limit: Option<Duration>,
        is_stopping: bool,
    },
    Finished,
    GivenUp,
}

pub(super) struct Child {
    pub(super) settings: Process,
    pub(super) state: State,
    /// Those after it need not wait for it any more.
    pub(super) has_been_ready: bool,
    restarts: VecDeque<Duration>,
}

fn home_of(user: u32) -> String {
    let users = std::fs::read_to_string("/etc/passwd").unwrap_or_default();
    let is_theirs = |line: &&str| line.split(':').nth(2) == Some(&user.to_string());
    users.lines().find(is_theirs).and_then(|line| line.split(':').nth(5)).unwrap_or("/").into()
}

impl Child {
    pub(super) fn new(settings: Process) -> Self {
        Self {
            settings,
            state: State::Due(Duration::ZERO),
            has_been_ready: false,
            restarts: VecDeque::new(),
        }
    }

    pub(super) fn pid(&self) -> Option<Pid> {
        if let State::Running { pid, .. } = self.state { Some(pid) } else { None }
    }

    pub(super) fn is_over(&self) -> bool {
        matches!(self.state, State::Finished | State::GivenUp)
    }

    fn spawn(&self) -> io::Result<(Pid, [Pipe; 2])> {
        let Process { name, command, args, env, user, ready, .. } = &self.settings;
        let mut command = Command::new(command);
        command
            .envs(std::env::var_os("PATH").is_none().then_some(("PATH", USUAL_PATH)))
            .envs(user.map(|user| ("HOME", home_of(user))))
            .env(SUPERVISED, "1")
            .envs(env);
        // In a group of its own, so that we decide the order in which it hears of a stop.
        command.args(args).stdin(Stdio::null()).process_group(0);
        user.map(|user| command.uid(user).gid(user));
        let ((out, theirs), (errors, others)) = (io::pipe()?, io::pipe()?);
        // Or it could not open /dev/stdout.
        for pipe in [&theirs, &others].into_iter().filter(|_| user.is_some()) {
            std::os::unix::fs::fchown(pipe, *user, *user)?;
        }
        let child = command.stdout(theirs).stderr(others).spawn()?;
        let pipe = |from: io::PipeReader, stream| {
            Pipe::new(from.into(), name, child.id(), stream, ready.clone())
        };
        Ok((Pid::from_child(&child), [pipe(out, "stdout")?, pipe(errors, "stderr")?]))
    }

    pub(super) fn start(&mut self, now: Duration, pipes: &mut Vec<Pipe>, ring: &mut Ring) {
        match self.spawn() {
            Ok((pid, new)) => {
                self.state = State::Running {
                    pid,
                    limit: self.settings.ready.as_ref().map(|_| now + READY_TIME),
                    is_stopping: false,
                };
                self.has_been_ready |= self.settings.ready.is_none();
                ring.push(&self.settings.name, new[0].pid, "-", Body::Start);
                pipes.extend(new);
            }
            Err(error) => {
                ring.say(&format!(
                    "cannot start {}: {}: {error}",
                    self.settings.name, self.settings.command
                ));
                self.ended(now, false, false, ring);
            }
        }
    }

    pub(super) fn note_ready(&mut self) {
        if let State::Running { limit, is_stopping: false, .. } = &mut self.state {
            (*limit, self.has_been_ready) = (None, true);
        }
    }

    pub(super) fn signal(&self, signal: Signal) {
        // It may have left the group that we gave it.
        self.pid().map(|pid| {
            kill_process_group(pid, signal).or_else(|_| rustix::process::kill_process(pid, signal))
        });
    }

    pub(super) fn stop(&mut self, now: Duration) {
        if let State::Running { pid, is_stopping: false, .. } = self.state {
            self.signal(Signal::TERM);
            self.state = State::Running {
                pid,
                limit: Some(now + self.settings.stop_timeout.unwrap_or(STOP_TIME)),
                is_stopping: true,
            };
        }
    }

    pub(super) fn enforce_limit(&mut self, now: Duration, ring: &mut Ring) {
        if let State::Running { limit, is_stopping, .. } = &mut self.state
            && limit.take_if(|limit| *limit <= now).is_some()
        {
            ring.say(&format!(
                "killing {}, which {}",
                self.settings.name,
                if *is_stopping { "did not stop in time" } else { "never became ready" }
            ));
            self.signal(Signal::KILL);
        }
    }

    /// Once all `is_ending`, nothing is started again.
    pub(super) fn ended(
        &mut self,
        now: Duration,
        succeeded: bool,
        is_ending: bool,
        ring: &mut Ring,
    ) {
        let Process { name, restart, max_restarts, restart_window, .. } = &self.settings;
        let wants_restart = !is_ending
            && (*restart == Restart::Always || *restart == Restart::OnFailure && !succeeded);
        self.restarts.retain(|at| now - *at < *restart_window);
        self.state = match (wants_restart, self.restarts.len() < *max_restarts) {
            (true, true) => {
                self.restarts.push_back(now);
                ring.say(&format!(
                    "restarting {name}, attempt {} of {max_restarts}",
                    self.restarts.len()
                ));
                State::Due(now + RESTART_DELAY)
            }
            (false, _) if succeeded => State::Finished,
            _ => State::GivenUp,
        };
        if self.state == State::GivenUp && !is_ending {
            ring.say(&format!("giving up on {name}"));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::supervise::settings::Settings;

    #[test]
    fn only_restarts_within_the_window_count_against_the_budget() {
        let text = "log_port: 1\nprocesses: [{name: a, role: task, command: a, max_restarts: 2, restart_window: 60s}]";
        let Settings { mut processes, buffer, tags, .. } = Settings::parse(text).unwrap();
        let (mut child, mut ring) = (Child::new(processes.remove(0)), Ring::new(buffer, tags));
        let given_up = [0, 50, 100, 150, 200, 201].map(|second| {
            child.ended(Duration::from_secs(second), false, false, &mut ring);
            child.is_over()
        });
        assert_eq!(given_up, [false, false, false, false, false, true]);
    }
}
