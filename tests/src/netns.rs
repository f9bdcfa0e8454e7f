//! A network namespace of our own.

use std::{
    fs::File,
    os::fd::AsFd,
    path::PathBuf,
    process::Command,
    sync::atomic::{AtomicU32, Ordering},
    thread,
};

use anyhow::{Context, Result};
use crosswitness_toolchain::output;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::command;

pub struct Netns {
    name: String,
}

impl Netns {
    /// Only a name so far.
    pub fn planned() -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        Self {
            name: format!(
                "crosswitness-{}-{}",
                std::process::id(),
                COUNT.fetch_add(1, Ordering::Relaxed)
            ),
        }
    }

    pub fn new() -> Result<Self> {
        let netns = Self::planned();
        netns.create()?;
        Ok(netns)
    }

    pub fn create(&self) -> Result<()> {
        output(&mut command(&format!("ip netns add {}", self.name))).context("this needs root")?;
        self.run("ip link set lo up").map(drop)
    }

    pub fn path(&self) -> PathBuf {
        PathBuf::from("/run/netns").join(&self.name)
    }

    pub fn command(&self, line: &str) -> Command {
        command(&format!("ip netns exec {} {line}", self.name))
    }

    /// Runs each line of `script` inside, and returns what the last one printed.
    pub fn run(&self, script: &str) -> Result<String> {
        let lines = script.lines().filter(|line| !line.trim().is_empty());
        self.enter(|| {
            lines.into_iter().try_fold(String::new(), |_, line| output(&mut command(line)))
        })
    }

    /// Sockets that `work` makes stay in the namespace.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let file = File::open(self.path())?;
        thread::scope(|scope| {
            let inside = scope.spawn(|| {
                move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Network))?;
                work()
            });
            inside.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}

impl Drop for Netns {
    fn drop(&mut self) {
        let _ = output(&mut command(&format!("ip netns delete {}", self.name)));
    }
}
