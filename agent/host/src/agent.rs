//! `crosswitness run`: starts the parts, and stops them in an order that loses nothing.

use std::{
    cell::OnceCell,
    collections::BTreeMap,
    fs::{DirBuilder, File, TryLockError},
    os::unix::fs::DirBuilderExt,
    path::Path,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use crosswitness_evidence::{
    checkpoint::FORMAT,
    data::Data,
    event::Kind,
    seal::{AGENT_STOPPED, Draft, Run, RunState, Signing},
};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::watch,
    task::{JoinSet, LocalSet},
};

use crate::{
    config::Config,
    files,
    http::{self, Readiness},
    log::{Log, Recorder},
    signing,
    sink::{self, Sink},
    vm::{self, Orders},
    witness::{self, netns::Namespaces, tap::TapWitness},
};

/// How long the VMs, and then the log, may take over their last events.
const STOP_LIMIT: Duration = Duration::from_secs(13);

/// What all VMs share.
pub(crate) struct Host {
    pub(crate) config: Config,
    pub(crate) recorder: Recorder,
    pub(crate) readiness: Readiness,
    pub(crate) namespaces: Namespaces,
    /// The runs that the last agent was still watching.
    pub(crate) earlier_runs: BTreeMap<Arc<Run>, RunState>,
    taps: OnceCell<Rc<TapWitness>>,
}

impl Host {
    pub(crate) fn taps(&self) -> Result<&TapWitness> {
        self.taps.get().map(Rc::as_ref).ok_or_else(|| anyhow!("the TAP witness is not loaded"))
    }
}

pub(crate) fn run(config_path: &Path) -> Result<()> {
    let config = Config::load(config_path)?;
    // Each VM takes a handful of descriptors, and each of its connections another.
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    LocalSet::new().block_on(&runtime, serve(config, config_path))
}

async fn serve(config: Config, config_path: &Path) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // logrotate's scripts send it. The file sink notices a rotation by itself.
    let _hangup = signal(SignalKind::hangup())?;
    let needs_taps = config.vms.iter().any(|vm| !vm.taps.is_empty());
    if needs_taps {
        witness::check_privileges()?;
    }
    let _lock = lock(&config.state_dir)?;
    let signing = signing::choose(&config)?;
    config.sinks.iter().try_for_each(sink::check)?;
    let readiness = Readiness::default();
    for spec in &config.vms {
        readiness.set(&format!("vm {}", spec.id), Some("starting".into()));
    }
    readiness.set("agent", Some("starting".into()));
    http::serve(config.http.listen, readiness.clone()).await?;
    let taps = OnceCell::new();
    if needs_taps {
        let _ = taps.set(TapWitness::load()?);
    }

    let started = start_event(&signing, config_path);
    let exported = |stream: &str| sink::exported(&config.state_dir, stream);
    let first = |crashed: bool| Draft::new(Kind::Agent, started.with("afterCrash", crashed));
    let log =
        Log::open(&config.state_dir, config.log, signing, exported, first, readiness.clone())?;
    let sinks = config.sinks.iter().map(|sink| Sink::start(sink, &config.state_dir, &log));
    let sinks = sinks.collect::<Result<Vec<_>>>()?;
    let host = Rc::new(Host {
        config,
        recorder: log.recorder.clone(),
        readiness,
        namespaces: Namespaces::default(),
        earlier_runs: log.head.runs.clone(),
        taps,
    });

    let mut tasks = JoinSet::new();
    let mut orders = Vec::new();
    for spec in &host.config.vms {
        let (sender, receiver) = watch::channel(Orders { spec: spec.clone(), stop: None });
        tasks.spawn_local(vm::watch(host.clone(), receiver));
        orders.push(sender);
    }
    host.readiness.set("agent", None);
    tracing::info!("recording stream {} in {}", log.head.stream, log.store.folder().display());
    let outcome = tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        // Going on without that VM would be a silent gap.
        Some(Err(panic)) = tasks.join_next() => Err(anyhow!("a VM's task failed: {panic}")),
    };

    tracing::info!("stopping");
    host.readiness.set("agent", Some("stopping".into()));
    orders.iter().for_each(|orders| orders.send_modify(|orders| orders.stop = Some(AGENT_STOPPED)));
    let finished =
        tokio::time::timeout(STOP_LIMIT, async { while tasks.join_next().await.is_some() {} })
            .await;
    if finished.is_err() {
        bail!("the last events could not be written to {}", log.store.folder().display());
    }
    log.close(Draft::new(Kind::Agent, Data::new().with("state", "stopped")), STOP_LIMIT)?;
    sinks.into_iter().for_each(Sink::finish);
    outcome
}

/// Two agents on one state would give one number to two events.
pub(crate) fn lock(state_dir: &Path) -> Result<File> {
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

/// Says which program, with which settings and key, wrote the events that follow.
fn start_event(signing: &Signing, config_path: &Path) -> Data {
    let system = rustix::system::uname();
    let signer = signing.signer.as_ref();
    Data::new()
        .with("state", "started")
        .with("version", env!("CARGO_PKG_VERSION"))
        .with("format", FORMAT)
        .with("node", system.nodename().to_string_lossy())
        .with("kernel", system.release().to_string_lossy())
        .with_some("binaryHash", files::sha256(Path::new("/proc/self/exe")).ok())
        .with_some("configHash", files::sha256(config_path).ok())
        .with("mode", signing.mode)
        .with("algorithm", signer.map_or("off", |signer| signer.algorithm()))
        .with_some("kid", signer.map(|signer| signer.kid()))
        .with_some("publicKey", signer.and_then(|signer| signer.public_key()))
}
