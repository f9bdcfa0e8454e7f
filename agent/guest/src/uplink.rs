//! The connection to the host. It never blocks, and redials for as long as it takes.

use std::{
    collections::VecDeque,
    io::{self, Read},
    path::PathBuf,
    time::Duration,
};

use crosswitness_common::frame::{Frame, PORT, source};
use rustix::event::{PollFd, PollFlags};
use socket2::{SockAddr, Socket, Type};

use crate::outbox::{Outbox, encode};

pub(crate) const HOST_CID: u32 = 2;
const REDIAL: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(3);
const WRITE_BYTES: usize = 16 << 10;
pub(crate) const NO_SIGNAL: i32 = rustix::net::SendFlags::NOSIGNAL.bits() as i32;

#[derive(Clone, clap::Args)]
pub(crate) struct Destination {
    /// Send to this Unix socket instead of over vsock
    #[arg(long, value_name = "PATH")]
    pub(crate) socket: Option<PathBuf>,
    /// The host's CID; 3 in a Nitro enclave
    #[arg(long, value_name = "CID", default_value_t = HOST_CID)]
    pub(crate) host_cid: u32,
}

impl Destination {
    pub(crate) fn address(&self) -> io::Result<SockAddr> {
        self.on_port(PORT)
    }

    pub(crate) fn on_port(&self, port: u32) -> io::Result<SockAddr> {
        self.socket.as_ref().map_or(Ok(SockAddr::vsock(self.host_cid, port)), SockAddr::unix)
    }

    /// A connection whose writes wait, though not for long.
    pub(crate) fn dial(&self) -> io::Result<Socket> {
        let address = self.address()?;
        let socket = Socket::new(address.domain(), Type::STREAM, None)?;
        socket.set_write_timeout(Some(PATIENCE))?;
        socket.connect(&address).map(|()| socket)
    }
}

/// Starts to connect, without waiting. It has done so once the socket has a peer.
pub(crate) fn begin_dialling(address: &SockAddr) -> io::Result<Socket> {
    let socket = Socket::new(address.domain(), Type::STREAM.nonblocking(), None)?;
    match socket.connect(address) {
        Err(error)
            if error.raw_os_error() != Some(rustix::io::Errno::INPROGRESS.raw_os_error()) =>
        {
            Err(error)
        }
        _ => Ok(socket),
    }
}

impl std::fmt::Display for Destination {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.socket {
            Some(path) => path.display().fmt(f),
            None => write!(f, "the host on vsock port {PORT}"),
        }
    }
}

enum State {
    /// Holds when to dial.
    Away(Duration),
    Dialling(Socket),
    Up(Socket),
}

pub(crate) struct Uplink {
    destination: Destination,
    state: State,
    hello: Frame,
    /// Encoded and not yet written. Its frames stay in the outbox until they are written whole.
    wire: Vec<u8>,
    /// The unwritten size of each frame in `wire`, and whether it is from the outbox.
    sizes: VecDeque<(usize, bool)>,
    complained: bool,
}

impl Uplink {
    pub(crate) fn new(destination: Destination, hello: Frame, first_dial: Duration) -> Self {
        Self {
            destination,
            state: State::Away(first_dial),
            hello,
            wire: Vec::new(),
            sizes: VecDeque::new(),
            complained: false,
        }
    }

    pub(crate) fn is_up(&self) -> bool {
        matches!(self.state, State::Up(_))
    }

    pub(crate) fn next_dial(&self) -> Option<Duration> {
        if let State::Away(at) = self.state { Some(at) } else { None }
    }

    pub(crate) fn interest(&self) -> Option<PollFd<'_>> {
        match &self.state {
            State::Away(_) => None,
            State::Up(socket) if self.wire.is_empty() => Some(PollFd::new(socket, PollFlags::IN)),
            State::Up(socket) | State::Dialling(socket) => {
                Some(PollFd::new(socket, PollFlags::IN | PollFlags::OUT))
            }
        }
    }

    /// Does what can be done without waiting. Returns whether the host is back after an absence.
    pub(crate) fn drive(&mut self, now: Duration, outbox: &mut Outbox) -> bool {
        if let Err(error) = self.connect(now, outbox).and_then(|()| self.send(outbox)) {
            if !std::mem::replace(&mut self.complained, true) {
                crate::say(&format!(
                    "cannot reach {}: {error}; buffering and redialling",
                    self.destination
                ));
            }
            self.state = State::Away(now + REDIAL);
            self.wire.clear();
            self.sizes.clear();
        }
        self.is_up() && std::mem::take(&mut self.complained)
    }

    fn connect(&mut self, now: Duration, outbox: &mut Outbox) -> io::Result<()> {
        if self.next_dial().is_some_and(|at| at <= now) {
            self.state = State::Dialling(begin_dialling(&self.destination.address()?)?);
        }
        let State::Dialling(socket) = &self.state else { return Ok(()) };
        if let Some(error) = socket.take_error()? {
            return Err(error);
        }
        if socket.peer_addr().is_ok() {
            self.state = State::Up(socket.try_clone()?);
            self.hello.guest_monotonic_ns = now.as_nanos() as u64;
            encode(&self.hello, None, &mut self.wire);
            self.sizes.push_back((self.wire.len(), false));
            for frame in outbox
                .frames
                .iter_mut()
                .map(|(frame, _)| frame)
                .filter(|frame| self.complained && frame.probe_source == source::CONNECT)
            {
                frame.buffered = Some(true);
            }
        }
        Ok(())
    }

    fn send(&mut self, outbox: &mut Outbox) -> io::Result<()> {
        let State::Up(socket) = &mut self.state else { return Ok(()) };
        // The host says nothing, so this tells only whether it is still there.
        match socket.read(&mut [0; 256]) {
            Ok(0) => return Err(io::ErrorKind::ConnectionReset.into()),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            _ => {}
        }
        loop {
            if self.wire.is_empty() {
                for (frame, claims) in &outbox.frames {
                    let start = self.wire.len();
                    encode(frame, claims.as_deref(), &mut self.wire);
                    self.sizes.push_back((self.wire.len() - start, true));
                    if self.wire.len() >= WRITE_BYTES {
                        break;
                    }
                }
            }
            if self.wire.is_empty() {
                outbox.frames.shrink_to(64);
                return Ok(());
            }
            let mut written = match socket.send_with_flags(&self.wire, NO_SIGNAL) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
                written => written?,
            };
            self.wire.drain(..written);
            while let Some((size, queued)) = self.sizes.pop_front_if(|(size, _)| *size <= written) {
                written -= size;
                outbox.frames.pop_front_if(|_| queued);
            }
            self.sizes.front_mut().into_iter().for_each(|(size, _)| *size -= written);
        }
    }
}
