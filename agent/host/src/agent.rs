//! `crosswitness run`: starts the parts, and stops them in an order that loses nothing.

use std::{
    fs::{DirBuilder, File, TryLockError},
    os::unix::fs::DirBuilderExt,
    path::Path,
    rc::Rc,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use crosswitness_evidence::{
    checkpoint::FORMAT,
    data::Data,
    event::Kind,
    seal::{Draft, Signing},
};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    signal::unix::{SignalKind, signal},
    task::LocalSet,
};

use crate::{
    channel,
    config::Config,
    files,
    http::{self, Readiness},
    inventory::Inventory,
    log::{Log, Recorder},
    signing,
    sink::{self, Sink},
    vm::aftermath::Aftermath,
    witness::{self, Witnesses, netns::Namespaces},
};

/// How long the VMs, and then the log, may take over their last events.
const STOP_LIMIT: Duration = Duration::from_secs(13);

/// What all VMs share.
pub(crate) struct Host {
    pub(crate) config: Config,
    pub(crate) recorder: Recorder,
    pub(crate) readiness: Readiness,
    pub(crate) namespaces: Namespaces,
    pub(crate) witnesses: Witnesses,
    pub(crate) vsock: channel::vsock::Listener,
    pub(crate) aftermath: Aftermath,
}

pub(crate) fn run(config_path: &Path) -> Result<()> {
    let config = Config::load(config_path)?;
    // Each VM takes a handful of descriptors, and each of its connections another.
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime
        .enable_all()
        .max_blocking_threads(16)
        .thread_keep_alive(Duration::from_secs(1))
        .build()?;
    let outcome = LocalSet::new().block_on(&runtime, serve(config, config_path));
    // A look at a VMM that is stuck must not keep us from exiting.
    runtime.shutdown_background();
    outcome
}

async fn serve(config: Config, config_path: &Path) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // logrotate's scripts send it. The file sink notices a rotation by itself.
    let _hangup = signal(SignalKind::hangup())?;
    let needs_taps = config.discovery.enabled || config.vms.iter().any(|vm| !vm.taps.is_empty());
    if needs_taps {
        witness::check_privileges()?;
    }
    let _lock = lock(&config.state_dir)?;
    let signing = signing::choose(&config)?;
    config.sinks.iter().try_for_each(|sink| sink::check(sink, &config, config_path))?;
    let readiness = Readiness::default();
    for spec in &config.vms {
        readiness.set(&format!("vm {}", spec.id), Some("starting".into()));
    }
    readiness.set("agent", Some("starting".into()));
    http::serve(config.http.listen, readiness.clone()).await?;

    let started = start_event(&signing, config_path);
    let exported = |stream: &str| sink::exported(&config.state_dir, stream);
    let first = |crashed: bool| Draft::new(Kind::Agent, started.with("afterCrash", crashed));
    let log =
        Log::open(&config.state_dir, config.log, signing, exported, first, readiness.clone())?;
    let sinks = config.sinks.iter().map(|sink| Sink::start(sink, &config.state_dir, &log));
    let sinks = sinks.collect::<Result<Vec<_>>>()?;
    let host = Rc::new(Host {
        recorder: log.recorder.clone(),
        readiness,
        namespaces: Namespaces::default(),
        witnesses: Witnesses::new(&config, &log.head.stream),
        vsock: Default::default(),
        aftermath: Aftermath::read(&log.store, &log.head, log.crashed, &config),
        config,
    });
    tracing::info!("recording stream {} in {}", log.head.stream, log.store.folder().display());

    let outcome = async {
        if needs_taps {
            host.witnesses.taps.get()?;
        } else if !log.head.runs.is_empty() {
            // For what the last agent may have left pinned.
            let _ = host.witnesses.taps.get();
        }
        if host.config.discovery.enabled {
            host.witnesses.prepare();
        }
        let mut inventory = Inventory::start(host.clone())?;
        host.readiness.set("agent", None);
        let outcome = tokio::select! {
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
            error = inventory.run() => Err(error),
        };
        tracing::info!("stopping");
        host.readiness.set("agent", Some("stopping".into()));
        anyhow::Ok((tokio::time::timeout(STOP_LIMIT, inventory.stop()).await.is_ok(), outcome))
    };
    let (finished, outcome) = outcome.await.unwrap_or_else(|error| (true, Err(error)));
    if !finished {
        bail!("the last events could not be written to {}", log.store.folder().display());
    }
    host.witnesses.taps.loaded().inspect(|taps| taps.remove_unused_pins());
    let stopped = Data::new()
        .with("state", "stopped")
        .with_some("error", outcome.as_ref().err().map(|error| format!("{error:#}")));
    log.close(Draft::new(Kind::Agent, stopped), STOP_LIMIT)?;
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
