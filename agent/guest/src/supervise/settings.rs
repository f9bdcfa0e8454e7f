//! The supervisor's YAML file, which is that of vsockd's. What is ours alone is marked.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Result, ensure};
use crosswitness_gateway::file::{or_empty, parse_yaml};
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Settings {
    pub(super) log_port: u32,
    pub(super) log_cid: Option<u32>,
    #[serde(default, deserialize_with = "or_empty")]
    pub(super) tags: BTreeMap<String, String>,
    #[serde(default, deserialize_with = "or_empty")]
    pub(super) buffer: Buffer,
    pub(super) processes: Vec<Process>,
}

/// 0 is no limit of that kind.
#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Buffer {
    pub(super) max_bytes: usize,
    pub(super) max_records: usize,
}

impl Default for Buffer {
    fn default() -> Self {
        Self { max_bytes: 8 << 20, max_records: 10_000 }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Process {
    pub(super) name: String,
    pub(super) role: Role,
    pub(super) command: String,
    #[serde(default, deserialize_with = "or_empty")]
    pub(super) args: Vec<String>,
    #[serde(default)]
    pub(super) restart: Restart,
    #[serde(default)]
    pub(super) max_restarts: usize,
    #[serde(default, with = "humantime_serde")]
    pub(super) restart_window: Duration,
    #[serde(default)]
    pub(super) on_failure: OnFailure,
    /// Ours, as are the rest.
    #[serde(default, deserialize_with = "or_empty")]
    pub(super) env: BTreeMap<String, String>,
    /// Its user and its group.
    pub(super) user: Option<u32>,
    /// What comes after it waits for a line of its output that holds this.
    pub(super) ready: Option<String>,
    #[serde(default, with = "humantime_serde")]
    pub(super) stop_timeout: Option<Duration>,
}

/// In the order of starting.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Role {
    Sidecar,
    Task,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Restart {
    No,
    #[default]
    OnFailure,
    Always,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum OnFailure {
    #[default]
    Terminate,
    Continue,
}

impl Settings {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let mut settings: Self = parse_yaml(text)?;
        ensure!((1..u32::MAX).contains(&settings.log_port), "log_port is no vsock port");
        ensure!(
            settings.buffer.max_bytes != 0 || settings.buffer.max_records != 0,
            "the buffer needs max_bytes or max_records"
        );
        ensure!(!settings.processes.is_empty(), "it has no processes");
        for (
            index,
            Process { name, command, restart, max_restarts, restart_window, stop_timeout, .. },
        ) in settings.processes.iter().enumerate()
        {
            ensure!(
                !name.is_empty() && !command.is_empty(),
                "process {} needs a name and a command",
                index + 1
            );
            let is_taken = name == super::ring::SUPERVISOR
                || settings.processes[..index].iter().any(|other| other.name == *name);
            ensure!(!is_taken, "the name {name} is taken");
            ensure!(
                *restart == Restart::No || *max_restarts == 0 || !restart_window.is_zero(),
                "{name}: max_restarts needs a restart_window"
            );
            ensure!(
                stop_timeout.is_none_or(|time| time.as_secs() <= 86_400),
                "{name}: stop_timeout is at most 24h"
            );
        }
        settings.processes.sort_by_key(|process| process.role);
        Ok(settings)
    }
}
