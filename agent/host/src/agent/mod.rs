//! `crosswitness run`: starts the parts, and stops them in an order that loses nothing.
//!
//! The log, the sinks and the HTTP port last as long as the process. The [`Host`] and its VMs are
//! made again by a reload that changes how VMs are attached.

mod events;
mod reload;
mod signals;

use std::{
    cell::RefCell,
    fs::{DirBuilder, File, TryLockError},
    os::unix::fs::DirBuilderExt,
    path::Path,
    rc::Rc,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use crosswitness_evidence::{
    event::Kind,
    seal::{AGENT_STOPPED, Draft},
};
use reload::Applied;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signals::Signals;
pub(crate) use signals::hold as hold_signals;
use tokio::{
    task::LocalSet,
    time::{self, MissedTickBehavior},
};

use crate::{
    channel,
    config::{Config, Sources},
    gateway::{Doors, Gateway},
    http::{self, Readiness},
    inventory::Inventory,
    log::{Log, Recorder},
    logging::Logging,
    metrics::METRICS,
    pods::Pods,
    pulse::{self, Pulse},
    signing,
    sink::{self, Plan, Sinks},
    vm::{RECORDING_OFF, aftermath::Aftermath},
    witness::{self, Witnesses, netns::Namespaces},
};

/// How long the VMs, and then the log, may take over their last events.
const STOP_LIMIT: Duration = Duration::from_secs(13);

/// What all VMs share.
pub(crate) struct Host {
    config: RefCell<Rc<Config>>,
    pub(crate) recorder: Recorder,
    pub(crate) readiness: Readiness,
    /// What is wrong without making the agent unready: a failing sink, a refused reload.
    pub(crate) troubles: Readiness,
    pub(crate) namespaces: Namespaces,
    pub(crate) witnesses: Witnesses,
    pub(crate) vsock: channel::vsock::Listener,
    pub(crate) gateway: Gateway,
    pub(crate) aftermath: Aftermath,
    pub(crate) pods: Pods,
    pub(crate) pulse: Pulse,
}

impl Host {
    /// A reload replaces all of it at once.
    pub(crate) fn config(&self) -> Rc<Config> {
        self.config.borrow().clone()
    }
}

struct Agent {
    sources: Sources,
    config: Rc<Config>,
    /// Which key signs, so that a reload can tell a new one in the same file.
    key: events::Key,
    logging: Logging,
    readiness: Readiness,
    log: Log,
    sinks: Sinks,
    doors: Doors,
    troubles: Readiness,
    signals: Signals,
}

/// Why the VMs were let go.
enum End {
    Stop(Result<()>),
    Reattach,
    /// Their last events found no room in the log.
    Stuck,
}

pub(crate) fn run(sources: Sources) -> Result<()> {
    sources.file.require()?;
    let config = sources.load()?;
    signals::hold();
    // Each VM takes a handful of descriptors, and each of its connections another.
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime
        .enable_all()
        .max_blocking_threads(16)
        .thread_keep_alive(Duration::from_secs(1))
        .build()?;
    let outcome = runtime.block_on(async {
        let (agent, _lock) = Agent::start(sources, config).await?;
        agent.serve().await
    });
    // A look at a VMM that is stuck must not keep us from exiting.
    runtime.shutdown_background();
    outcome
}

impl Agent {
    async fn start(sources: Sources, config: Config) -> Result<(Self, File)> {
        let signals = Signals::listen()?;
        let logging = Logging::start(config.log_format, config.recording);
        config
            .origins
            .unknown
            .iter()
            .for_each(|name| tracing::warn!("{name} is no setting, and is ignored"));
        if config.needs_taps() {
            witness::check_privileges()?;
        }
        let lock = lock(&config.state_dir)?;
        let (signing, plan) = (signing::choose(&config)?, Plan::new(&config)?);
        let doors = Doors::default().prepare(&config)?;
        let readiness = Readiness::default();
        readiness.set("agent", Some("starting".into()));
        METRICS.set_recording(config.recording);
        http::serve(config.http.listen, readiness.clone()).await?;

        let (key, started) = (events::Key::of(&signing), events::started(&config, &signing));
        let exported = |stream: &str| sink::exported(&config.state_dir, stream);
        let first = |crashed: bool| Draft::new(Kind::Agent, started.with("afterCrash", crashed));
        let log =
            Log::open(&config.state_dir, config.log, signing, exported, first, readiness.clone())?;
        tracing::info!("stream {} is in {}", log.head.stream, log.store.folder().display());
        let troubles = Readiness::default();
        let (mut sinks, config) = (Sinks::new(troubles.clone()), Rc::new(config));
        sinks.apply(plan, &log);
        Ok((
            Self { sources, config, key, logging, readiness, log, sinks, doors, troubles, signals },
            lock,
        ))
    }

    async fn serve(mut self) -> Result<()> {
        let mut first = true;
        let outcome = loop {
            // All that the host's tasks hold goes with the set.
            let end = LocalSet::new().run_until(self.watch(std::mem::take(&mut first))).await;
            match end.unwrap_or_else(|error| End::Stop(Err(error))) {
                End::Stop(outcome) => break outcome,
                End::Reattach if time::timeout(STOP_LIMIT, self.log.flush()).await.is_ok() => {}
                End::Reattach | End::Stuck => {
                    bail!(
                        "the last events could not be written to {}",
                        self.log.store.folder().display()
                    )
                }
            }
        };
        self.log.close(events::stopped(&outcome), STOP_LIMIT)?;
        self.sinks.finish();
        outcome
    }

    /// Only the `first` time is a kernel that refuses our programs a reason to exit.
    fn make_host(&self, first: bool) -> Result<Rc<Host>> {
        let (config, log) = (&self.config, &self.log);
        let node = config.kubernetes.node.as_deref().filter(|_| config.records());
        METRICS.kubernetes.reset();
        let host = Rc::new(Host {
            config: RefCell::new(config.clone()),
            recorder: log.recorder.clone(),
            readiness: self.readiness.clone(),
            troubles: self.troubles.clone(),
            namespaces: Namespaces::default(),
            witnesses: Witnesses::new(config, &log.head.stream),
            vsock: Default::default(),
            gateway: Gateway::new(config),
            pulse: Pulse::default(),
            aftermath: Aftermath::read(&log.store, &log.head, log.crashed, config),
            pods: node.map(Pods::watch).transpose()?.unwrap_or_default(),
        });
        if config.needs_taps() && first {
            host.witnesses.taps.get()?;
        } else if config.needs_taps() || !log.head.runs.is_empty() {
            // For what the last agent may have left pinned.
            let _ = host.witnesses.taps.get();
        }
        if !config.records() {
            tracing::warn!(
                "no VM is witnessed: recording is off ({})",
                config.origins.of("recording")
            );
        } else if config.discovery.enabled {
            host.witnesses.prepare();
        }
        Ok(host)
    }

    /// VMs are witnessed as before meanwhile. Returns when the grace period ends.
    fn begin_draining(&mut self, open: usize) -> time::Instant {
        let grace = self.config.gateway.shutdown_grace();
        tracing::info!("waiting up to {grace:?} for {open} connections through the gateway");
        self.readiness.set("agent", Some("stopping".into()));
        self.doors = Doors::default();
        time::Instant::now() + grace
    }

    async fn watch(&mut self, first: bool) -> Result<End> {
        let host = self.make_host(first)?;
        let mut inventory = Inventory::start(host.clone())?;
        self.doors.open(&host);
        self.readiness.set("agent", None);
        let mut second = time::interval(pulse::INTERVAL);
        second.set_missed_tick_behavior(MissedTickBehavior::Skip);
        // Once we are told to stop: until when the gateway's connections may go on.
        let mut grace = None;
        let end = loop {
            let Signals { terminate, interrupt, hangup } = &mut self.signals;
            let stop = async {
                tokio::select! { _ = terminate.recv() => {} _ = interrupt.recv() => {} }
            };
            tokio::select! {
                () = stop => match (grace, host.gateway.drain()) {
                    (None, open @ 1..) => grace = Some(self.begin_draining(open)),
                    _ => break End::Stop(Ok(())),
                },
                _ = time::timeout_at(grace.unwrap_or_else(time::Instant::now), host.gateway.drained()), if grace.is_some() => {
                    break End::Stop(Ok(()));
                }
                error = inventory.run() => break End::Stop(Err(error)),
                _ = hangup.recv(), if grace.is_none() => match self.reload().await {
                    Applied::Nothing => {}
                    Applied::Live => {
                        host.config.replace(self.config.clone());
                        inventory.reconfigure();
                        self.doors.open(&host);
                    }
                    Applied::ByReattaching => break End::Reattach,
                },
                _ = second.tick() => {
                    host.pulse.beat();
                    host.recorder.hand_over();
                    self.sinks.measure(&self.log);
                    METRICS.log_queue.set(self.log.recorder.queued_bytes() as i64);
                }
            }
        };
        let doing = if matches!(end, End::Reattach) { "attaching again" } else { "stopping" };
        tracing::info!("{doing}");
        self.readiness.set("agent", Some(doing.into()));
        let reason = if self.config.records() { AGENT_STOPPED } else { RECORDING_OFF };
        if time::timeout(STOP_LIMIT, inventory.stop(reason)).await.is_err() {
            return Ok(End::Stuck);
        }
        // Pins that the next host would not look for would count for nobody, for ever.
        let place = |config: &Config| config.witness.pins.then(|| config.witness.pin_dir.clone());
        let moved = place(&host.config()) != place(&self.config);
        host.witnesses.taps.loaded().inspect(|taps| taps.remove_pins(moved));
        Ok(end)
    }
}

/// Two agents on one state would give one number to two events.
fn lock(state_dir: &Path) -> Result<File> {
    let folder = state_dir.display();
    let made = DirBuilder::new().recursive(true).mode(0o755).create(state_dir);
    let file = made.and_then(|()| File::create(state_dir.join("lock")));
    let file = file.with_context(|| format!("cannot write to {folder}; check state_dir"))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => bail!("another agent is using {folder}"),
        Err(TryLockError::Error(error)) => {
            Err(error).with_context(|| format!("cannot lock {folder}"))
        }
    }
}
