//! The agent's unprivileged process, and what the two say to each other.
//!
//! For each connection the agent sends descriptors: a socket of its own for talking about it, the
//! connection, and a log relay's file. On that socket go lines of JSON: the job, and then a
//! [`Report`] and an [`Order`] in turn. Its end tells the worker to stop.

use std::{
    fs::{self, File},
    io::{self, IoSlice, IoSliceMut, Write},
    mem::MaybeUninit,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
        unix::net::UnixStream,
    },
    path::PathBuf,
    thread,
    time::{Duration, Instant},
};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    allowlist::Target,
    job::{Asked, Closing, Ending, Job, Keeper, Relayed, Way},
    output,
};

/// Enough for the resolver, which takes the most.
pub const STACK_BYTES: usize = 512 << 10;
/// For a file that keeps its name while its path comes to mean another, as through a link.
const ROTATION_CHECK: Duration = Duration::from_secs(1);

/// The agent believes it only of the one connection.
#[derive(Serialize, Deserialize)]
pub enum Report {
    Asked(Asked),
    Route(Option<Target>),
    /// It has lines to write, and its file may have been rotated away.
    Writing,
    /// With the lines, if there is no file.
    Relayed(Relayed, Option<String>),
    Closed(Closing),
}

#[derive(Serialize, Deserialize)]
pub enum Order {
    Go,
    No(Ending),
    Vsock {
        cid: u32,
        port: u32,
    },
    /// It comes with a connection to the VMM.
    Hybrid {
        port: u32,
    },
}

/// Returns how many bytes went. The descriptors go with the first.
pub fn send(socket: impl AsFd, bytes: &[u8], descriptors: &[BorrowedFd]) -> io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(3))];
    let mut extra = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() {
        extra.push(SendAncillaryMessage::ScmRights(descriptors));
    }
    Ok(sendmsg(socket, &[IoSlice::new(bytes)], &mut extra, SendFlags::NOSIGNAL)?)
}

fn receive(socket: impl AsFd, buffer: &mut [u8], descriptors: &mut Vec<OwnedFd>) -> Option<usize> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(3))];
    let mut extra = RecvAncillaryBuffer::new(&mut space);
    let read =
        || recvmsg(&socket, &mut [IoSliceMut::new(buffer)], &mut extra, RecvFlags::CMSG_CLOEXEC);
    let count = rustix::io::retry_on_intr(read).ok()?.bytes;
    for message in extra.drain() {
        if let RecvAncillaryMessage::ScmRights(given) = message {
            descriptors.extend(given);
        }
    }
    Some(count).filter(|count| *count != 0)
}

struct Agent<'a> {
    socket: &'a UnixStream,
    file: Option<File>,
    /// When the agent last found it in its place, and what it was called.
    checked: Option<(Instant, Option<PathBuf>)>,
}

impl Agent<'_> {
    fn hear<T: DeserializeOwned>(&self) -> Option<(T, Option<OwnedFd>)> {
        let (mut line, mut buffer, mut descriptors) = (Vec::new(), [0; 4096], Vec::new());
        while !line.ends_with(b"\n") {
            let count = receive(self.socket, &mut buffer, &mut descriptors)?;
            line.extend(&buffer[..count]);
        }
        Some((serde_json::from_slice(&line).ok()?, descriptors.pop()))
    }

    fn tell(&mut self, report: &Report) -> io::Result<()> {
        let mut line = serde_json::to_vec(report)?;
        line.push(b'\n');
        self.socket.write_all(&line)
    }

    /// Only the agent can open a new file. One that is stopping gives no more orders, and still
    /// listens.
    fn follow_rotation(&mut self) -> io::Result<()> {
        let name = |file: &File| fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).ok();
        let is_in_place = |file: &File| {
            let checked = self.checked.as_ref();
            checked.is_some_and(|(at, old)| at.elapsed() < ROTATION_CHECK && *old == name(file))
        };
        if self.file.as_ref().is_none_or(is_in_place) {
            return Ok(());
        }
        self.tell(&Report::Writing)?;
        if let Some((Order::Go, Some(file))) = self.hear() {
            self.file = Some(file.into());
        }
        self.checked = Some((Instant::now(), self.file.as_ref().and_then(name)));
        Ok(())
    }
}

impl Keeper for Agent<'_> {
    fn ask(&mut self, asked: Asked) -> bool {
        self.tell(&Report::Asked(asked)).is_ok() && matches!(self.hear(), Some((Order::Go, _)))
    }

    fn route(&mut self, wanted: Option<Target>) -> Result<Way, Ending> {
        match self.tell(&Report::Route(wanted)).ok().and_then(|()| self.hear()) {
            Some((Order::Vsock { cid, port }, _)) => Ok(Way::Vsock { cid, port }),
            Some((Order::Hybrid { port }, Some(socket))) => Ok(Way::Hybrid(socket.into(), port)),
            Some((Order::No(ending), _)) => Err(ending),
            _ => Err(Ending::Stopped),
        }
    }

    fn write(&mut self, lines: &[u8], counts: Relayed) -> io::Result<()> {
        self.follow_rotation()?;
        self.file.as_ref().map(|file| output::append(file, lines)).transpose()?;
        self.tell(&Report::Relayed(
            counts,
            self.file.is_none().then(|| String::from_utf8_lossy(lines).into()),
        ))?;
        self.hear::<Order>();
        Ok(())
    }
}

fn work(descriptors: Vec<OwnedFd>) -> Option<()> {
    let mut given = descriptors.into_iter();
    let (socket, connection) = (UnixStream::from(given.next()?), given.next()?);
    let mut agent = Agent { socket: &socket, file: given.next().map(File::from), checked: None };
    let closing = agent.hear::<Job>()?.0.run(connection.into(), socket.as_fd(), &mut agent);
    agent.tell(&Report::Closed(closing)).ok()
}

/// Returns when the agent has gone. A connection that gets no thread is closed, which the agent sees.
pub fn run(agent: BorrowedFd) {
    let mut descriptors = Vec::new();
    while receive(agent, &mut [0], &mut descriptors).is_some() {
        let given = std::mem::take(&mut descriptors);
        let _ = thread::Builder::new().stack_size(STACK_BYTES).spawn(|| work(given));
    }
}
