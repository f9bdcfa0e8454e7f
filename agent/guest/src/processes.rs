//! Declares processes as they start and exit.

use std::{
    collections::{BTreeMap, HashMap},
    os::fd::AsFd,
    time::Duration,
};

use anyhow::Result;
use aya::{
    Ebpf,
    maps::{Array, MapData, RingBuf},
};
use crosswitness_common::{
    frame::{Frame, source},
    process::{ProcessOffsets, ProcessRecord, change},
};
use crosswitness_kernel::{
    configure, drain, loader, objects, take_map, text,
    tracefs::{self, Format},
};
use rustix::event::{PollFd, PollFlags};

use crate::outbox::Outbox;

const KERNEL_THREADS: u32 = 2;
/// Most forks are followed by an exec, and the two make one declaration.
const EXEC_WAIT: Duration = Duration::from_millis(100);

#[derive(Clone, Default)]
struct Known {
    parent: u32,
    comm: String,
    exe: Option<String>,
}

struct Tracepoints {
    changes: RingBuf<MapData>,
    dropped: Array<MapData, u64>,
    reported: u64,
    _programs: Ebpf,
}

#[derive(Default)]
pub(crate) struct Processes {
    /// Without them, `/proc` is polled.
    tracepoints: Option<Tracepoints>,
    known: HashMap<u32, Known>,
    /// Forked and not yet declared, with the time of the fork.
    forked: BTreeMap<u32, Duration>,
}

impl Tracepoints {
    fn attach() -> Result<Self> {
        let (newtask, exec) =
            (Format::read("task", "task_newtask")?, Format::read("sched", "sched_process_exec")?);
        let mut object = loader().load(objects::GUEST_PROCESSES)?;
        configure(
            &mut object,
            "OFFSETS",
            ProcessOffsets {
                newtask_pid: newtask.offset("pid")?,
                newtask_clone_flags: newtask.offset("clone_flags")?,
                exec_filename: exec.offset("filename")?,
            },
        )?;
        for (category, name) in [
            ("sched", "sched_process_exit"),
            ("sched", "sched_process_exec"),
            ("task", "task_newtask"),
        ] {
            tracefs::attach(&mut object, category, name)?;
        }
        let (changes, dropped) =
            (take_map(&mut object, "CHANGES")?, take_map(&mut object, "DROPPED")?);
        Ok(Self { changes, dropped, reported: 0, _programs: object })
    }
}

impl Processes {
    pub(crate) fn trace(&mut self) -> Result<()> {
        self.tracepoints = Some(Tracepoints::attach()?);
        Ok(())
    }

    pub(crate) fn is_traced(&self) -> bool {
        self.tracepoints.is_some()
    }

    pub(crate) fn interest(&self) -> Option<PollFd<'_>> {
        self.tracepoints
            .as_ref()
            .map(|traced| PollFd::from_borrowed_fd(traced.changes.as_fd(), PollFlags::IN))
    }

    pub(crate) fn next_due(&self) -> Option<Duration> {
        self.forked.values().min().map(|forked| *forked + EXEC_WAIT)
    }

    pub(crate) fn collect(&mut self, now: Duration, outbox: &mut Outbox) -> Result<()> {
        let Some(traced) = &mut self.tracepoints else { return Ok(()) };
        let records: Vec<ProcessRecord> = drain(&mut traced.changes);
        let dropped = traced.dropped.get(&0, 0)?;
        let lost = dropped - std::mem::replace(&mut traced.reported, dropped);
        records.iter().for_each(|record| self.apply(record, outbox));
        let due = self
            .forked
            .iter()
            .filter(|(_, forked)| **forked + EXEC_WAIT <= now)
            .map(|(pid, _)| *pid);
        due.collect::<Vec<_>>().into_iter().for_each(|pid| self.declare_if_forked(pid, outbox));
        if lost != 0 {
            outbox.dropped += lost;
            self.scan(outbox);
        }
        Ok(())
    }

    /// Declares how `/proc` differs from what is known.
    pub(crate) fn scan(&mut self, outbox: &mut Outbox) {
        let Ok(all) = procfs::process::all_processes() else { return };
        let mut present = Vec::new();
        for process in all.flatten() {
            let Ok(stat) = process.stat() else { continue };
            let (pid, parent) = (stat.pid as u32, stat.ppid as u32);
            if pid != KERNEL_THREADS && parent != KERNEL_THREADS && stat.state != 'Z' {
                let new = !self.known.contains_key(&pid);
                let exe = new
                    .then(|| process.exe().ok())
                    .flatten()
                    .map(|path| path.to_string_lossy().into_owned());
                present.push((
                    stat.starttime,
                    pid,
                    new.then_some(Known { parent, comm: stat.comm, exe }),
                ));
            }
        }
        present.sort_by_key(|(_, pid, _)| *pid);
        let gone = self
            .known
            .keys()
            .filter(|pid| present.binary_search_by_key(*pid, |(_, pid, _)| *pid).is_err());
        gone.copied().collect::<Vec<_>>().into_iter().for_each(|pid| self.exit(pid, outbox));
        // Parents before their children.
        present.sort_by_key(|(started, ..)| *started);
        for (_, pid, known) in present {
            if let Some(known) = known {
                self.known.insert(pid, known);
                self.declare(pid, outbox);
            }
        }
    }

    /// For a host that may not have heard of them.
    pub(crate) fn declare_all(&mut self, outbox: &mut Outbox) {
        self.known.clear();
        self.forked.clear();
        self.scan(outbox);
    }

    /// Call it before anything else is said about the process.
    pub(crate) fn declare_if_forked(&mut self, pid: u32, outbox: &mut Outbox) {
        if self.forked.remove(&pid).is_some() {
            self.declare(pid, outbox);
        }
    }

    fn apply(&mut self, record: &ProcessRecord, outbox: &mut Outbox) {
        let (pid, comm) = (record.task.pid, text(&record.task.comm));
        match record.kind {
            change::FORK if pid != KERNEL_THREADS => {
                self.declare_if_forked(pid, outbox);
                let exe = self.known.get(&pid).and_then(|parent| parent.exe.clone());
                self.known.insert(record.child, Known { parent: pid, comm, exe });
                self.forked.insert(record.child, Duration::from_nanos(record.time_ns));
            }
            change::EXEC => {
                self.forked.remove(&pid);
                let known = self.known.entry(pid).or_default();
                // A program that runs itself again, as busybox does, keeps the path that it had.
                let exe = Some(text(&record.path)).filter(|path| path != "/proc/self/exe");
                (known.comm, known.exe) = (comm, exe.or(known.exe.take()));
                self.declare(pid, outbox);
            }
            change::EXIT => {
                self.known.entry(pid).and_modify(|known| known.comm = comm);
                self.exit(pid, outbox);
            }
            _ => {}
        }
    }

    fn declare(&self, pid: u32, outbox: &mut Outbox) {
        if let Some(Known { parent, comm, exe }) = self.known.get(&pid) {
            outbox.push(Frame {
                guest_ppid: Some(*parent),
                exe: exe.clone(),
                ..crate::frame(source::SPAWNED, pid, comm)
            });
        }
    }

    fn exit(&mut self, pid: u32, outbox: &mut Outbox) {
        self.declare_if_forked(pid, outbox);
        if let Some(known) = self.known.remove(&pid) {
            outbox.push(crate::frame(source::EXITED, pid, &known.comm));
        }
    }
}
