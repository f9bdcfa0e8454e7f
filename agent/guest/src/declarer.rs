//! `crosswitness-guest run`: one thread that waits for the kernel and for the host.

use std::{
    io::{self, Read, Write},
    process::{Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use crosswitness_common::frame::{Frame, NET, source};
use crosswitness_kernel::{brief, monotonic};
use rustix::event::{PollFd, Timespec};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::{
    app::Apps,
    network::Network,
    outbox::Outbox,
    polled_network::PolledNetwork,
    processes::Processes,
    say,
    uplink::{Destination, HOST_CID, Uplink},
    vsock::Vsock,
};

const NAME: &str = "crosswitness-guest";
const POLL: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// The host holds us to the hello from a moment before it, so the hooks must be older than that.
const HELLO_DELAY: Duration = Duration::from_millis(150);
const LAST_WORDS: Duration = Duration::from_secs(1);
/// A declaration that is later than the host's window counts as none, so we go ahead of the workload.
const NICENESS: i32 = -15;
/// Set for the background process, which says on standard output when it is ready.
const DETACHED: &str = "CROSSWITNESS_GUEST_DETACHED";

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Go into the background once every new connection is sure to be declared
    #[arg(long)]
    detach: bool,
    /// An interface that leads to the host; may be repeated [default: all Ethernet hardware]
    #[arg(long, value_name = "NAME")]
    interface: Vec<String>,
    /// Use no eBPF: poll /proc, and do not promise to declare every connection
    #[arg(long)]
    poll: bool,
    /// Milliseconds between heartbeats
    #[arg(long, value_name = "MS", default_value_t = 3000, value_parser = clap::value_parser!(u64).range(10..=3_600_000))]
    heartbeat_ms: u64,
    /// Take applications' events on this Unix socket, as lines of JSON
    #[arg(long, value_name = "PATH")]
    app_socket: Option<std::path::PathBuf>,
    #[command(flatten)]
    destination: Destination,
}

enum Connections {
    Traced(Box<Network>),
    Polled(PolledNetwork),
}

struct Declarer {
    connections: Connections,
    vsock: Option<Vsock>,
    processes: Processes,
    apps: Option<Apps>,
    outbox: Outbox,
    uplink: Uplink,
    heartbeat: Duration,
    last_heartbeat: Duration,
    reported_drops: u64,
    next_poll: Duration,
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let detached = std::env::var_os(DETACHED).is_some();
    if arguments.detach && !detached {
        return detach();
    }
    arguments.destination.address().with_context(|| arguments.destination.to_string())?;
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register(signal, stop.clone())?;
    }
    let _ = rustix::process::setpriority_process(None, NICENESS);
    let mut declarer = Declarer::start(arguments);
    declarer.apps = arguments.app_socket.as_deref().map(Apps::listen).transpose()?;
    crosswitness_kernel::release_freed_memory();
    if detached {
        let _ = rustix::process::setsid();
        io::stdout().write_all(b"\n").and_then(|()| io::stdout().flush())?;
    }
    if std::env::var_os(crate::supervise::SUPERVISED).is_some() {
        say("ready");
    }
    while !stop.load(Ordering::Relaxed) {
        declarer.turn()?;
        declarer.wait();
    }
    declarer.finish()
}

fn detach() -> Result<()> {
    let mut command = Command::new(
        std::env::current_exe().context("cannot find this program; is /proc mounted?")?,
    );
    command
        .args(std::env::args_os().skip(1))
        .env(DETACHED, "1")
        .stdin(Stdio::null())
        .stdout(Stdio::piped());
    let mut ready = command.spawn()?.stdout.context("no pipe")?;
    ensure!(ready.read(&mut [0])? == 1, "the background process did not start");
    Ok(())
}

impl Declarer {
    fn start(arguments: &Arguments) -> Self {
        let mut processes = Processes::default();
        if !arguments.poll
            && let Err(error) = processes.trace()
        {
            say(&format!("polling for processes, so short ones are missed: {}", brief(&error)));
        }
        let complain = |error: &anyhow::Error| {
            say(&format!("polling for connections, and not promising them: {}", brief(error)))
        };
        let traced = (!arguments.poll)
            .then(|| Network::attach(&arguments.interface).inspect_err(complain).ok())
            .flatten();
        let complain = |error: &anyhow::Error| {
            say(&format!("not declaring vsock connections: {}", brief(error)))
        };
        // The tracepoint's program knows the host only by its usual CID.
        let vsock = traced
            .as_ref()
            .filter(|_| arguments.destination.host_cid == HOST_CID)
            .and_then(|_| Vsock::attach().inspect_err(complain).ok());
        let hello = Frame {
            omits_vsock: (traced.is_some() && vsock.is_none()).then_some(true),
            declares: Some(traced.iter().map(|_| NET.into()).collect()),
            heartbeat_ms: Some(arguments.heartbeat_ms),
            ..crate::frame(source::HELLO, std::process::id(), NAME)
        };
        let mut outbox = Outbox::default();
        processes.scan(&mut outbox);
        Self {
            connections: match traced {
                Some(network) => Connections::Traced(network.into()),
                None => Connections::Polled(PolledNetwork::new(&arguments.interface)),
            },
            vsock,
            processes,
            apps: None,
            outbox,
            uplink: Uplink::new(arguments.destination.clone(), hello, monotonic() + HELLO_DELAY),
            heartbeat: Duration::from_millis(arguments.heartbeat_ms),
            last_heartbeat: monotonic(),
            reported_drops: 0,
            next_poll: Duration::ZERO,
        }
    }

    fn turn(&mut self) -> Result<()> {
        let now = monotonic();
        let polls = now >= self.next_poll;
        if polls {
            self.next_poll = now + POLL;
        }
        // Connections are read first and declared last, so that their processes come before them.
        let mut connections = match &mut self.connections {
            Connections::Traced(network) => network.collect(now, &mut self.outbox)?,
            Connections::Polled(network) if polls => network.collect(),
            Connections::Polled(_) => Vec::new(),
        };
        if let Some(vsock) = &mut self.vsock {
            connections.extend(vsock.collect(&mut self.outbox)?);
        }
        self.processes.collect(now, &mut self.outbox)?;
        if polls && !self.processes.is_traced() {
            self.processes.scan(&mut self.outbox);
        }
        for frame in connections {
            self.processes.declare_if_forked(frame.guest_pid, &mut self.outbox);
            self.outbox.push(frame);
        }
        self.apps.iter_mut().for_each(|apps| apps.collect(now, &mut self.outbox));
        if self.next_heartbeat().is_some_and(|due| due <= now) {
            (self.last_heartbeat, self.reported_drops) = (now, self.outbox.dropped);
            let heartbeat = crate::frame(source::HEARTBEAT, std::process::id(), NAME);
            self.outbox
                .frames
                .push_back((Frame { dropped: Some(self.outbox.dropped), ..heartbeat }, None));
        }
        if self.uplink.drive(now, &mut self.outbox) {
            if let Connections::Traced(network) = &self.connections {
                network.still_open().for_each(|frame| self.outbox.push(frame));
            }
            self.processes.declare_all(&mut self.outbox);
            self.uplink.drive(now, &mut self.outbox);
        }
        Ok(())
    }

    /// None while the last one still waits, so that a host that does not read costs no memory.
    fn next_heartbeat(&self) -> Option<Duration> {
        let waiting = || self.outbox.frames.iter().rev().any(|(frame, _)| frame.dropped.is_some());
        let interval = if self.outbox.dropped == self.reported_drops {
            self.heartbeat
        } else {
            POLL.min(self.heartbeat)
        };
        (self.uplink.is_up() && !waiting()).then_some(self.last_heartbeat + interval)
    }

    fn wait(&self) {
        let mut interest: Vec<PollFd> =
            self.uplink.interest().into_iter().chain(self.processes.interest()).collect();
        interest.extend(self.vsock.iter().map(Vsock::interest));
        interest.extend(self.apps.iter().flat_map(Apps::interest));
        let mut polls =
            !self.processes.is_traced() || self.apps.as_ref().is_some_and(Apps::is_resting);
        match &self.connections {
            Connections::Traced(network) => interest.extend(network.interest()),
            Connections::Polled(_) => polls = true,
        }
        let due = [
            self.next_heartbeat(),
            self.uplink.next_dial(),
            self.processes.next_due(),
            polls.then_some(self.next_poll),
        ];
        let now = monotonic();
        let wait = due
            .into_iter()
            .flatten()
            .map(|due| due.saturating_sub(now))
            .fold(LONGEST_WAIT, Duration::min);
        // A signal ends the wait early, which is what it is for.
        let _ = rustix::event::poll(&mut interest, Timespec::try_from(wait).ok().as_ref());
    }

    fn finish(mut self) -> Result<()> {
        self.turn()?;
        if let Connections::Traced(network) = &self.connections {
            network.last_words().for_each(|frame| self.outbox.push(frame));
        }
        let deadline = monotonic() + LAST_WORDS;
        while !self.outbox.frames.is_empty() && monotonic() < deadline {
            self.uplink.drive(monotonic(), &mut self.outbox);
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }
}
