//! SIGHUP. All that can fail is done first, so the new settings hold entirely or not at all.

use std::{collections::BTreeMap, rc::Rc, sync::LazyLock};

use anyhow::{Result, bail};
use crosswitness_evidence::seal::Signing;
use serde_json::Value;
use tokio::task;

use super::{Agent, events};
use crate::{
    config::{Config, Sources},
    gateway::{self, Doors},
    metrics::METRICS,
    signing,
    sink::Plan,
    witness,
};

/// These belong to the process.
const FIXED: [&str; 4] = ["node", "state_dir", "http.listen", "log_format"];
/// Keys that start like this are built into what is attached.
const ATTACHED: [&str; 5] =
    ["gateway.user", "limits.", "witness.", "discovery.enabled", "kubernetes."];

pub(super) enum Applied {
    Nothing,
    Live,
    ByReattaching,
}

struct Prepared {
    config: Config,
    signing: Signing,
    plan: Plan,
    doors: Doors,
    changed: Vec<String>,
}

fn prepare(
    sources: &Sources,
    running: &BTreeMap<String, Value>,
    doors: &Doors,
) -> Result<Prepared> {
    let config = sources.load()?;
    let changed = config.differences_from(running);
    if let Some(key) = changed.iter().find(|key| FIXED.contains(&key.as_str())) {
        bail!("{key} changes only with a restart");
    }
    if config.needs_taps() {
        witness::check_privileges()?;
    }
    Ok(Prepared {
        doors: doors.prepare(&config)?,
        plan: Plan::new(&config)?,
        signing: signing::choose(&config)?,
        config,
        changed,
    })
}

impl Agent {
    pub(super) async fn reload(&mut self) -> Applied {
        // Off the thread that serves the VMs, since a disk may be slow.
        let (sources, running, doors) =
            (self.sources.clone(), self.config.settings(), self.doors.clone());
        let prepared = task::spawn_blocking(move || prepare(&sources, &running, &doors)).await;
        let prepared = prepared.unwrap_or_else(|panic| Err(panic.into()));
        METRICS.reloaded.set(prepared.is_ok().into());
        METRICS
            .reloads
            .with_label_values(&[if prepared.is_ok() { "success" } else { "failure" }])
            .inc();
        LazyLock::get(&gateway::METRICS).inspect(|metrics| metrics.reloaded(prepared.is_ok()));
        self.troubles.set("reload", prepared.as_ref().err().map(|error| format!("{error:#}")));
        match prepared {
            Ok(prepared) => self.apply(prepared),
            Err(error) => {
                tracing::error!("the running settings stay: {error:#}");
                self.log.recorder.note(events::reload_refused(&error));
                Applied::Nothing
            }
        }
    }

    fn apply(
        &mut self,
        Prepared { config, signing, plan, doors, mut changed }: Prepared,
    ) -> Applied {
        if std::mem::replace(&mut self.key, events::Key::of(&signing)) != self.key {
            changed.push("signing key".into());
        }
        if config.gateway.hashes != self.config.gateway.hashes {
            changed.push("gateway files".into());
        }
        self.doors = doors;
        self.sinks.apply(plan, &self.log);
        // logrotate's scripts send the signal too.
        if changed.is_empty() {
            tracing::info!("reloaded; nothing has changed");
            return Applied::Nothing;
        }
        tracing::info!("reloaded; changed: {}", changed.join(", "));
        self.logging.follow(config.recording);
        METRICS.set_recording(config.recording);
        let event = events::reloaded(&config, &signing, &changed);
        self.log.reconfigure(signing, config.log, event);
        let is_attached = |key: &String| ATTACHED.iter().any(|start| key.starts_with(start));
        let reattach = config.records() != self.config.records() || changed.iter().any(is_attached);
        self.config = Rc::new(config);
        if reattach { Applied::ByReattaching } else { Applied::Live }
    }
}
