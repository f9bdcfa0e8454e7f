//! `crosswitness-guest gateway`: the services of a vsockd file with no agent behind them. In a
//! guest, that is its bridges.

mod connection;
mod log;

use std::{
    collections::BTreeMap,
    ffi::OsString,
    io::{self, PipeReader},
    os::unix::{fs::FileTypeExt, net::UnixStream},
    path::PathBuf,
    sync::{Arc, Mutex},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use connection::Connection;
pub(crate) use connection::DECLARING_THREAD;
use crosswitness_gateway::{
    file::{self, Door, File, Output},
    metrics::Metrics,
    output,
};
use rustix::event::{PollFd, PollFlags, poll};
use serde_json::json;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::{files, signals::Signals};

const MAX_CONNECTIONS: usize = 1024;
/// The CID that most VMMs with hybrid vsock give their guest.
const HYBRID_CID: u32 = 3;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A vsockd YAML file. SIGHUP reads it again
    #[arg(long, value_name = "FILE", default_value = "/etc/vsockd/vsockd.yaml")]
    config: PathBuf,
    /// Serve /metrics here, whatever the file says
    #[arg(long, value_name = "ADDR")]
    metrics_addr: Option<String>,
    /// [default: text on a terminal, else json]
    #[arg(long, value_parser = ["json", "text", "auto"])]
    log_format: Option<String>,
    /// Log each connection
    #[arg(long)]
    debug: bool,
    /// On a host: serve the guest behind this hybrid vsock socket, as CID 3, and not AF_VSOCK
    #[arg(long, value_name = "PATH")]
    hybrid: Option<PathBuf>,
}

/// vsockd's flags have one dash, as in `-config`.
pub(crate) fn with_double_dashes(mut words: Vec<OsString>) -> Vec<OsString> {
    if words.get(1).is_some_and(|command| command == "gateway" || command == "supervise") {
        for word in &mut words {
            let name = word.to_str().and_then(|word| word.split('=').next());
            if matches!(
                name,
                Some("-config" | "-metrics-addr" | "-log-format" | "-debug" | "-version")
            ) {
                *word = format!("-{}", word.display()).into();
            }
        }
    }
    words
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Tcp(String),
    Vsock(u32),
}

/// What all connections share.
struct Shared {
    arguments: Arguments,
    metrics: Metrics,
    /// It becomes readable when the grace period is over.
    stop: PipeReader,
    /// To the host's agent, for declarations.
    channel: Mutex<Option<Socket>>,
}

#[derive(Default)]
struct Settings {
    file: File,
    doors: BTreeMap<String, Door>,
    listeners: BTreeMap<Place, Arc<Socket>>,
}

impl Arguments {
    fn listen(&self, place: &Place) -> io::Result<Socket> {
        let (domain, address) = match (place, &self.hybrid) {
            (Place::Tcp(address), _) => return file::listen(address).map(Into::into),
            (Place::Vsock(port), None) => (Domain::VSOCK, SockAddr::vsock(u32::MAX, *port)),
            (Place::Vsock(port), Some(base)) => {
                let path = PathBuf::from(format!("{}_{port}", base.display()));
                if path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket())
                    && UnixStream::connect(&path).is_err()
                {
                    std::fs::remove_file(&path)?;
                }
                (Domain::UNIX, SockAddr::unix(path)?)
            }
        };
        let socket = Socket::new(domain, Type::STREAM.nonblocking(), None)?;
        socket.bind(&address).and_then(|()| socket.listen(4096)).map(|()| socket)
    }

    /// It takes over the listeners that it can, and changes nothing if it fails.
    fn load(&self, old: &Settings) -> Result<Settings> {
        let mut file = files::read(&self.config, File::parse)?;
        if let Some(bind) = self.metrics_addr.clone().filter(|bind| !bind.is_empty()) {
            file.metrics = Some(file::Metrics { bind, vsock_port: 0 });
        }
        let lists = file
            .vsock_to_tcp
            .iter()
            .map(|bridge| &bridge.vms)
            .chain(file.log_relay.iter().map(|relay| &relay.vms));
        let names_vms =
            file.guests().iter().any(|(_, vm)| vm.is_some()) || lists.flatten().count() != 0;
        let wants_evidence = file.log_relay.iter().any(|relay| relay.output == Output::Evidence);
        ensure!(
            !names_vms && !wants_evidence,
            "{}: vm, vms and output: evidence need the agent's gateway.file",
            self.config.display()
        );
        for relay in file.log_relay.iter().filter(|relay| relay.output == Output::File) {
            output::open(Some(&relay.path))
                .with_context(|| format!("cannot write {}", relay.path.display()))?;
        }
        let debug = match std::env::var("VSOCKD_LOG_LEVEL")
            .ok()
            .filter(|level| !level.is_empty())
            .or(file.log_level.clone())
            .as_deref()
        {
            None | Some("" | "info") => self.debug,
            Some("debug") => true,
            Some(_) => bail!("VSOCKD_LOG_LEVEL is info or debug"),
        };
        let (doors, mut listeners): (BTreeMap<_, _>, _) =
            (file.doors().into_iter().collect(), BTreeMap::new());
        for place in doors.keys().cloned().map(Place::Tcp).chain(file.ports().map(Place::Vsock)) {
            let listener = old
                .listeners
                .get(&place)
                .cloned()
                .map_or_else(|| self.listen(&place).map(Arc::new), Ok);
            let name = match &place {
                Place::Tcp(address) => address.clone(),
                Place::Vsock(port) => format!("vsock port {port}"),
            };
            listeners.insert(place, listener.with_context(|| format!("cannot listen on {name}"))?);
        }
        log::configure(self.log_format.as_deref().or(file.log_format.as_deref()), debug);
        Ok(Settings { file, doors, listeners })
    }
}

pub(crate) fn run(arguments: Arguments) -> Result<()> {
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let _ = rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: files.maximum, ..files },
    );
    let (signals, (stop, going), mut settings) =
        (Signals::listen()?, io::pipe()?, arguments.load(&Settings::default())?);
    let shared = Arc::new(Shared {
        arguments,
        metrics: Metrics::default(),
        stop,
        channel: Mutex::default(),
    });
    // For each listener and each guest on it, what its connections hold clones of.
    let mut tickets = BTreeMap::<(Place, Option<u32>), Arc<()>>::new();
    log::write("INFO", "ready", json!({"listeners": settings.listeners.len()}));
    loop {
        let mut interest: Vec<_> = settings
            .listeners
            .values()
            .map(|listener| PollFd::new(listener, PollFlags::IN))
            .collect();
        interest.push(signals.interest());
        let _ = poll(&mut interest, None);
        match signals.take() {
            (true, _) => break,
            (_, true) => {
                let loaded = shared.arguments.load(&settings).map(|new| settings = new);
                shared.metrics.reloaded(loaded.is_ok());
                match loaded {
                    Ok(()) => log::write("INFO", "reloaded", json!({})),
                    Err(error) => log::write(
                        "ERROR",
                        "the running settings stay",
                        json!({"err": format!("{error:#}")}),
                    ),
                }
            }
            _ => {}
        }
        for (place, listener) in &settings.listeners {
            let (socket, peer) = match listener.accept() {
                Ok(accepted) => accepted,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
                Err(_) => {
                    thread::sleep(Duration::from_millis(10));
                    continue;
                }
            };
            let cid = peer
                .as_vsock_address()
                .map(|(cid, _)| cid)
                .or(peer.is_unix().then_some(HYBRID_CID));
            tickets.retain(|_, ticket| Arc::strong_count(ticket) > 1);
            let ticket = tickets.entry((place.clone(), cid)).or_default();
            let has_room = Arc::strong_count(ticket)
                <= settings
                    .file
                    .max_connections
                    .map_or(MAX_CONNECTIONS, |most| most.get() as usize);
            if let Some(connection) = Connection::of(&shared, &settings, place, &socket, cid) {
                connection.start(socket, has_room.then(|| ticket.clone()));
            }
        }
    }
    let grace = settings.file.shutdown_grace.unwrap_or(file::SHUTDOWN_GRACE);
    drop(settings);
    log::write("INFO", "stopping", json!({"open": Arc::strong_count(&shared) - 1}));
    let wait = |time: Duration| {
        let deadline = Instant::now() + time;
        while Arc::strong_count(&shared) > 1 && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(10));
        }
    };
    wait(grace);
    drop(going);
    wait(Duration::from_secs(2));
    Ok(())
}
