//! `crosswitness doctor`: what the agent would find here, and what it would send.
//!
//! It attaches nothing, mounts nothing, opens no vsock and writes no file.

mod host;
mod sinks;
mod vms;

use crosswitness_evidence::text::{printable, printable_json};
use serde::Serialize;
use serde_json::Value;

use crate::{
    config::{Config, Setting},
    report::table::table,
    vm::status::Described,
};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Health {
    Ok,
    /// The configuration does not need it.
    Unused,
    /// The agent runs, and sees less.
    Warning,
    Failed,
}

#[derive(Serialize)]
struct Check {
    check: &'static str,
    status: Health,
    detail: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    fix: Option<String>,
}

pub(crate) fn settings_table(settings: &[Setting]) -> String {
    let row = |Setting { key, value, from }: &Setting| {
        let text = match value {
            Value::Null => "(not set)".into(),
            Value::Array(items) if items.iter().any(Value::is_object) => {
                let compact = |item: &Value| {
                    let members = item.as_object().into_iter().flatten();
                    let set = members.filter(|(_, value)| {
                        !value.is_null()
                            && value.as_array().is_none_or(|list| !list.is_empty() || key != "vm")
                    });
                    set.map(|(name, value)| format!("{name} = {value}"))
                        .collect::<Vec<_>>()
                        .join("\n  ")
                };
                items.iter().map(compact).collect::<Vec<_>>().join("\n")
            }
            value => value.to_string(),
        };
        vec![key.clone(), printable_json(&text), printable(from, 600)]
    };
    table(&["Setting", "Value", "From"], settings.iter().map(row))
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Diagnosis {
    pub(crate) healthy: bool,
    checks: Vec<Check>,
    /// If not, the VMs are those that one would find, and none of their witnesses is live.
    agent_running: bool,
    vms: Vec<Described>,
    settings: Vec<Setting>,
    sinks: Vec<sinks::Sink>,
}

impl Diagnosis {
    /// If an agent runs, it is its settings that are shown and checked.
    pub(crate) fn new(given: &Config) -> Self {
        let standing = crate::inventory::register::ask_status(&given.state_dir);
        let running = standing
            .as_ref()
            .ok()
            .and_then(|standing| Config::as_described(&standing.settings).ok());
        let (config, no_troubles) = (running.as_ref().unwrap_or(given), Default::default());
        let troubles = standing.as_ref().map_or(&no_troubles, |standing| &standing.troubles);
        let sinks = sinks::examine(config, troubles);
        let mut checks = host::examine(config, standing.as_ref().err());
        checks.extend(
            running.as_ref().map(|running| host::in_step(running, given, troubles.get("reload"))),
        );
        let agent_running = standing.is_ok();
        let vms = standing.map_or_else(|_| vms::find(config), |standing| standing.vms);
        let healthy = checks.iter().all(|check| check.status != Health::Failed)
            && sinks.iter().all(|sink| sink.problem.is_none())
            && vms.iter().all(|vm| vm.obstacles.is_none());
        Self { healthy, checks, agent_running, vms, settings: config.described(), sinks }
    }

    pub(crate) fn text(&self) -> String {
        let checks = self.checks.iter().map(|Check { check, status, detail, fix }| {
            let status = ["ok", "unused", "WARNING", "FAILED"][*status as usize];
            let fix = fix
                .as_ref()
                .map(|fix| format!("\nfix: {}", printable(fix, 600)))
                .unwrap_or_default();
            vec![(*check).into(), status.into(), printable(detail, 600) + &fix]
        });
        let parts = [
            table(&["Check", "Status", "Detail"], checks),
            vms::text(&self.vms, self.agent_running),
            settings_table(&self.settings),
            sinks::text(&self.sinks),
            if self.healthy {
                "Nothing is in the way.\n"
            } else {
                "Something needs fixing; see above.\n"
            }
            .into(),
        ];
        parts.join("\n")
    }
}
