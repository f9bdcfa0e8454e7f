//! One VM on a real TAP, and an agent with its default settings but for those given.

use std::path::Path;

use anyhow::{Context, Result};
use crosswitness_lab::{agent::Agent, channel::Channel, netns::Netns, tap::Tap};
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::usage;

/// One VM plays a whole host's worth of them, so it gets their shares.
pub(crate) const UNLIMITED: &str =
    "[limits]\nframes_per_second = 100000000\nlog_per_hour = '1TiB'\nflows = 131072\n";
pub(crate) const BATCH: &str = "[signing]\nmode = 'batch'\n";

pub(crate) struct Site {
    pub(crate) agent: Agent,
    pub(crate) tap: Tap,
    pub(crate) netns: Netns,
    pub(crate) folder: TempDir,
}

impl Site {
    /// It has a file sink only if `tables` say so.
    pub(crate) fn new(tables: &str, variables: &[(&str, &str)]) -> Result<Self> {
        let (netns, folder) = (Netns::new()?, TempDir::new()?);
        let tap = Tap::new(&netns, "tap0")?;
        let vm = format!(
            "[[vm]]\nid = 'build-17'\nnetns = {:?}\ntaps = ['tap0']\nvsock_uds = 'v'\nexpect = ['net']",
            netns.path()
        );
        Agent::configure_without_sink(folder.path(), &format!("{tables}{vm}"))?;
        Ok(Self { agent: Agent::spawn(folder.path(), variables)?.ready()?, tap, netns, folder })
    }

    pub(crate) fn path(&self) -> &Path {
        self.folder.path()
    }

    pub(crate) fn dial(&self) -> Result<Channel> {
        Channel::dial(&self.path().join("v"))
    }

    /// Stops the agent, and returns its time in all.
    pub(crate) fn stop(&mut self) -> Result<f64> {
        self.agent.process.signal(Signal::TERM)?;
        usage::cpu_seconds_at_exit(&mut self.agent.process)
    }

    /// The data of the VM's summary, once the agent has stopped.
    pub(crate) fn summary(&self) -> Result<Value> {
        let mut last = crosswitness_lab::command("sh -c");
        last.arg("ls state/log/v1/0* | tail -n 2 | xargs zstdcat -f | grep -F v1.summary");
        let line = crosswitness_lab::agent::succeed(last.current_dir(self.path()))?;
        Ok(serde_json::from_str::<Value>(&line).context("no summary")?["event"]["data"].take())
    }
}
