//! The processes that a guest has declared, for giving verdicts their ancestry.

use std::collections::BTreeMap;

use crosswitness_evidence::verdict::Process;

const MAX_PROCESSES: usize = 8192;
/// A connection may be declared after its process's exit, so some that exited are kept.
const MAX_EXITED: usize = 1024;
const MAX_ANCESTORS: usize = 8;
const MAX_COMM_BYTES: usize = 64;
const MAX_EXE_BYTES: usize = 256;

struct Known {
    comm: String,
    exe: Option<String>,
    parent: Option<u32>,
    spawned: u64,
    exited: Option<u64>,
}

#[derive(Default)]
pub(crate) struct Processes {
    /// A tree, since pids rise: new ones and old ones each stay together in the CPU's cache.
    by_pid: BTreeMap<u32, Known>,
    /// The living and the exited, each in order of declaration.
    order: [BTreeMap<u64, u32>; 2],
    serial: u64,
}

fn cut(text: &str, limit: usize) -> String {
    text[..text.floor_char_boundary(limit)].into()
}

impl Processes {
    pub(crate) fn spawn(&mut self, pid: u32, comm: &str, parent: Option<u32>, exe: Option<&str>) {
        self.serial += 1;
        // A second declaration of a living process is an exec: its children are still its own.
        let spawned = self.forget(pid).filter(|old| old.exited.is_none() && old.parent == parent);
        let spawned = spawned.map_or(self.serial, |old| old.spawned);
        let exe = exe.map(|exe| cut(exe, MAX_EXE_BYTES));
        self.by_pid.insert(
            pid,
            Known { comm: cut(comm, MAX_COMM_BYTES), exe, parent, spawned, exited: None },
        );
        self.order[0].insert(spawned, pid);
        self.trim(0, MAX_PROCESSES);
    }

    pub(crate) fn exit(&mut self, pid: u32) {
        let Some(known) = self.by_pid.get_mut(&pid).filter(|known| known.exited.is_none()) else {
            return;
        };
        self.serial += 1;
        known.exited = Some(self.serial);
        self.order[0].remove(&known.spawned);
        self.order[1].insert(self.serial, pid);
        self.trim(1, MAX_EXITED);
    }

    pub(crate) fn describe(&self, pid: u32, comm: &str) -> Process {
        let known = self.by_pid.get(&pid);
        let mut ancestry = Vec::new();
        let mut child = known;
        while let Some((pid, parent)) = child.and_then(|child| {
            let parent = self.by_pid.get_key_value(&child.parent?)?;
            // A younger process has only inherited the parent's number.
            (parent.1.spawned < child.spawned && ancestry.len() < MAX_ANCESTORS).then_some(parent)
        }) {
            ancestry.push(Process {
                ancestry: Vec::new(),
                comm: parent.comm.clone(),
                exe: parent.exe.clone(),
                pid: *pid,
            });
            child = Some(parent);
        }
        Process {
            ancestry,
            comm: cut(comm, MAX_COMM_BYTES),
            exe: known.and_then(|known| known.exe.clone()),
            pid,
        }
    }

    fn trim(&mut self, list: usize, limit: usize) {
        if self.order[list].len() > limit
            && let Some((_, pid)) = self.order[list].pop_first()
        {
            self.by_pid.remove(&pid);
        }
    }

    fn forget(&mut self, pid: u32) -> Option<Known> {
        let known = self.by_pid.remove(&pid)?;
        self.order[usize::from(known.exited.is_some())]
            .remove(&known.exited.unwrap_or(known.spawned));
        Some(known)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ancestors(processes: &Processes, pid: u32) -> Vec<String> {
        processes.describe(pid, "x").ancestry.into_iter().map(|process| process.comm).collect()
    }

    #[test]
    fn ancestry_survives_exit_and_exec_but_not_the_reuse_of_a_pid() {
        let mut processes = Processes::default();
        processes.spawn(1, "init", Some(0), None);
        processes.spawn(2, "sh", Some(1), None);
        processes.spawn(3, "curl", Some(2), Some("/bin/curl"));
        processes.spawn(2, "make", Some(1), None);
        processes.exit(3);
        assert_eq!(ancestors(&processes, 3), ["make", "init"]);
        assert_eq!(processes.describe(3, "curl").exe.as_deref(), Some("/bin/curl"));
        processes.exit(2);
        processes.spawn(2, "other", Some(1), None);
        assert!(ancestors(&processes, 3).is_empty());
    }

    #[test]
    fn loops_long_names_and_floods_are_bounded() {
        let mut processes = Processes::default();
        processes.spawn(1, "a", Some(2), None);
        processes.spawn(2, &"é".repeat(1000), Some(1), None);
        assert_eq!(ancestors(&processes, 2), ["a"]);
        for pid in 3..30_000 {
            processes.spawn(pid, "f", Some(pid - 1), None);
            if pid % 2 == 0 {
                processes.exit(pid);
            }
        }
        assert_eq!(processes.by_pid.len(), MAX_PROCESSES + MAX_EXITED);
        assert_eq!(ancestors(&processes, 29_999).len(), MAX_ANCESTORS);
    }
}
