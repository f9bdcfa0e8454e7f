//! Real TAPs, real guests and a real agent, for the demo and the black-box scenarios.
//!
//! All traffic stays in network namespaces that are made here, have no route out, and are
//! removed again. The machine's own vsock is never opened: guests reach a Unix socket.

pub mod agent;
pub mod browser;
pub mod channel;
pub mod demo;
pub mod fleet;
pub mod image;
pub mod mount;
pub mod netns;
pub mod origin;
pub mod packets;
pub mod peers;
pub mod qemu;
pub mod standin;
pub mod tap;
pub mod thief;

use std::{
    io::{Read, Write},
    net::TcpStream,
    path::{Path, PathBuf},
    process::{Child, Command},
    sync::atomic::{AtomicU16, Ordering},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use crosswitness_toolchain::{GUEST_TARGET, search_path};
use rustix::{
    process::{Pid, Signal, kill_process},
    time::{ClockId, clock_gettime},
};

/// Set inside a QEMU guest that runs the scenarios, where the programs are in `/usr/bin`.
pub const IN_GUEST: &str = "CROSSWITNESS_LAB_GUEST";

pub fn in_guest() -> bool {
    std::env::var_os(IN_GUEST).is_some()
}

/// One of the workspace's programs, as `cargo xtask` built it.
pub fn program(name: &str) -> Result<PathBuf> {
    let this = std::env::current_exe()?;
    let profile =
        this.ancestors().skip(1).find(|folder| !folder.ends_with("deps")).context("no folder")?;
    let path = match name {
        _ if in_guest() => Path::new("/usr/bin").join(name),
        "crosswitness-guest" => profile.with_file_name(GUEST_TARGET).join("guest").join(name),
        _ => profile.join(name),
    };
    if !path.is_file() {
        bail!("{} is not built; run this through `cargo xtask`", path.display());
    }
    Ok(path)
}

/// A command from a line of words that need no quoting.
pub fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words).env("PATH", search_path());
    command
}

/// A loopback port for a server that cannot choose its own, or is started more than once. It is
/// below those that the kernel gives to sockets, so none can take it in between.
pub fn steady_port() -> Result<u16> {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let next = |_| {
        12_000
            + (std::process::id() % 100 * 200) as u16
            + TAKEN.fetch_add(1, Ordering::Relaxed) % 200
    };
    (0..200)
        .map(next)
        .find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .context("no port is free")
}

/// The status and the body.
pub fn get(address: &str, path: &str) -> Result<(u16, String)> {
    let (mut stream, mut reply) = (TcpStream::connect(address)?, String::new());
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
    stream.read_to_string(&mut reply)?;
    let (head, body) = reply.split_once("\r\n\r\n").context("no HTTP reply")?;
    Ok((head.split(' ').nth(1).unwrap_or_default().parse()?, body.into()))
}

/// Polls until `probe` has an answer. The limit only keeps a failure from hanging.
pub fn wait_for<T>(
    what: &str,
    seconds: u64,
    mut probe: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    let deadline = Instant::now() + Duration::from_secs(seconds);
    let mut pause = Duration::from_millis(2);
    loop {
        let began = busy_time();
        if let Some(answer) = probe()? {
            return Ok(answer);
        }
        if Instant::now() > deadline {
            bail!("gave up after {seconds} s of waiting for {what}");
        }
        // A costly probe must leave the processor to what it is waiting for. One that only
        // waited for a slow answer cost nothing, and sleeping after it would make us late.
        thread::sleep(pause.max((busy_time() - began) * 3).min(Duration::from_secs(1)));
        pause = (pause * 2).min(Duration::from_millis(50));
    }
}

fn busy_time() -> Duration {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// A process that we started. It does not outlive this value.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        Ok(Self(
            command.spawn().with_context(|| format!("cannot start {:?}", command.get_program()))?,
        ))
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.0), signal)?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
