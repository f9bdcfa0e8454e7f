//! A stand-in for a VMM that no package carries: a process with that VMM's name and arguments,
//! which holds a real TAP and real sockets, and does what it is told.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    os::{fd::AsFd, unix::process::CommandExt},
    path::{Path, PathBuf},
    process::{ChildStdout, Command, Stdio},
    sync::atomic::{AtomicU32, Ordering},
};

use anyhow::{Context, Result, ensure};
use rustix::thread::move_into_link_name_space;

use crate::{Process, netns::Netns, program, wait_for};

/// A cgroup of our own, in the v2 tree.
pub struct Cgroup {
    pub path: PathBuf,
    top: PathBuf,
}

impl Cgroup {
    /// `below` is a path inside the new cgroup, or empty.
    pub fn new(below: &str) -> Result<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let mounts = fs::read_to_string("/proc/mounts")?;
        let root = mounts
            .lines()
            .find(|line| line.contains(" cgroup2 "))
            .and_then(|line| line.split(' ').nth(1));
        let name = format!(
            "crosswitness-{}-{}",
            std::process::id(),
            COUNT.fetch_add(1, Ordering::Relaxed)
        );
        let top = Path::new(root.context("cgroup v2 is not mounted")?).join(name);
        let path: PathBuf = top.join(below).components().collect();
        fs::create_dir_all(&path)?;
        Ok(Self { path, top })
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        for folder in self.path.ancestors().take_while(|folder| folder.starts_with(&self.top)) {
            let _ = wait_for("the cgroup to empty", 5, || Ok(fs::remove_dir(folder).ok()));
        }
    }
}

pub struct StandIn {
    pub process: Process,
    replies: BufReader<ChildStdout>,
}

impl StandIn {
    /// `line` is the VMM's command line, split at white space. It runs in `folder`.
    pub fn start(
        line: &str,
        folder: &Path,
        netns: &Netns,
        cgroup: Option<&Cgroup>,
    ) -> Result<Self> {
        let mut words = line.split_whitespace();
        let mut command = Command::new(program("standin")?);
        command.arg0(words.next().unwrap_or_default()).args(words).current_dir(folder);
        let namespace = File::open(netns.path())?;
        let members = cgroup
            .map(|cgroup| File::options().write(true).open(cgroup.path.join("cgroup.procs")))
            .transpose()?;
        let prepare = move || {
            move_into_link_name_space(namespace.as_fd(), None)?;
            members.iter().try_for_each(|mut members| members.write_all(b"0"))
        };
        // SAFETY: it makes only system calls, on descriptors that are open already.
        unsafe { command.pre_exec(prepare) };
        let mut process = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()))?;
        let replies = BufReader::new(process.0.stdout.take().context("no pipe")?);
        Ok(Self { process, replies })
    }

    pub fn pid(&self) -> u32 {
        self.process.0.id()
    }

    /// Has it do each line of `orders`. `src/bin/standin.rs` lists them.
    pub fn order(&mut self, orders: &str) -> Result<()> {
        for order in orders.lines().map(str::trim).filter(|order| !order.is_empty()) {
            writeln!(self.process.0.stdin.as_mut().context("no pipe")?, "{order}")?;
            let mut reply = String::new();
            self.replies.read_line(&mut reply)?;
            ensure!(reply == "done\n", "{order}: {reply}");
        }
        Ok(())
    }

    /// Has it pass on a frame of its guest's.
    pub fn send(&mut self, frame: &[u8]) -> Result<()> {
        self.order(&format!("send {}", hex::encode(frame)))
    }
}
