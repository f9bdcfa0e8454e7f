//! `crosswitness doctor`: what the agent would find here, and what it would send.
//!
//! It attaches nothing, mounts nothing, opens no vsock and writes no file.

mod host;
mod sinks;
mod vms;

use crosswitness_evidence::text::{printable, printable_json};
use serde::Serialize;
use serde_json::Value;

use crate::{config::Config, report::table::table, vm::status::Described};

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

#[derive(Serialize)]
pub(crate) struct Setting {
    key: String,
    value: Value,
    from: String,
}

pub(crate) fn settings(config: &Config) -> Vec<Setting> {
    let setting = |(key, value): (String, Value)| Setting {
        from: config.origins.of(&key).into(),
        key,
        value,
    };
    config.settings().into_iter().map(setting).collect()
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
    pub(crate) fn new(config: &Config) -> Self {
        let (running, sinks) =
            (crate::inventory::register::ask_status(&config.state_dir), sinks::examine(config));
        let checks = host::examine(config, running.as_ref().err());
        let agent_running = running.is_ok();
        let vms = running.unwrap_or_else(|_| vms::find(config));
        let healthy = checks.iter().all(|check| check.status != Health::Failed)
            && sinks.iter().all(|sink| sink.problem.is_none())
            && vms.iter().all(|vm| vm.obstacles.is_none());
        Self { healthy, checks, agent_running, vms, settings: settings(config), sinks }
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
