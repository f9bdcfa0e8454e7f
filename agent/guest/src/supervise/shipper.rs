//! The connection to the host's log relay. It never blocks, and redials for as long as it takes.

use std::{
    io::{self, Read},
    net::Shutdown,
    time::Duration,
};

use crosswitness_kernel::monotonic;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::{SockAddr, Socket};

use super::ring::Ring;
use crate::uplink::{NO_SIGNAL, begin_dialling};

const REDIAL: Duration = Duration::from_millis(200);
const SLOWEST_REDIAL: Duration = Duration::from_secs(2);
const WRITE_BYTES: usize = 32 << 10;
/// Writes in one turn, after which the children get theirs.
const WRITES: usize = 16;
const LAST_WORDS: Duration = Duration::from_secs(5);

pub(super) struct Shipper {
    address: SockAddr,
    socket: Option<Socket>,
    next_dial: Duration,
    pause: Duration,
    /// Whole lines, of which so much has been written.
    wire: Vec<u8>,
    written: usize,
}

impl Shipper {
    pub(super) fn new(address: SockAddr) -> Self {
        Self {
            address,
            socket: None,
            next_dial: Duration::ZERO,
            pause: REDIAL,
            wire: Vec::new(),
            written: 0,
        }
    }

    fn has_more(&self, ring: &Ring) -> bool {
        self.written < self.wire.len() || ring.owed() != 0
    }

    pub(super) fn next_dial(&self) -> Option<Duration> {
        self.socket.is_none().then_some(self.next_dial)
    }

    pub(super) fn interest(&self, ring: &Ring) -> Option<PollFd<'_>> {
        let flags =
            if self.has_more(ring) { PollFlags::IN | PollFlags::OUT } else { PollFlags::IN };
        self.socket.as_ref().map(|socket| PollFd::new(socket, flags))
    }

    pub(super) fn drive(&mut self, now: Duration, ring: &mut Ring) {
        let Err(error) = self.send(now, ring) else { return };
        if self.pause == REDIAL {
            crate::say(&format!(
                "cannot reach the host's log relay: {error}; buffering and redialling"
            ));
        }
        (self.socket, self.next_dial, self.pause) =
            (None, now + self.pause, SLOWEST_REDIAL.min(self.pause * 2));
        // The line that was cut short is sent again, whole.
        self.written = self.wire[..self.written]
            .iter()
            .rposition(|byte| *byte == b'\n')
            .map_or(0, |end| end + 1);
    }

    fn send(&mut self, now: Duration, ring: &mut Ring) -> io::Result<()> {
        if self.next_dial().is_some_and(|at| at <= now) {
            self.socket = Some(begin_dialling(&self.address)?);
        }
        let Some(mut socket) = self.socket.as_ref() else { return Ok(()) };
        socket.take_error()?.map_or(Ok(()), Err)?;
        // The host says nothing, so this tells only whether it is there.
        match socket.read(&mut [0; 64]) {
            Ok(0) => return Err(io::ErrorKind::ConnectionReset.into()),
            Err(error) if error.kind() == io::ErrorKind::NotConnected => return Ok(()),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            _ => {}
        }
        for _ in 0..WRITES {
            if self.written == self.wire.len() {
                self.wire.clear();
                self.written = 0;
                ring.take(&mut self.wire, WRITE_BYTES);
            }
            match (!self.wire.is_empty())
                .then(|| socket.send_with_flags(&self.wire[self.written..], NO_SIGNAL))
            {
                Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => break,
                Some(count) => (self.written, self.pause) = (self.written + count?, REDIAL),
                None => break,
            }
        }
        Ok(())
    }

    /// Sends the rest, and waits for the host to close, since power may be cut when we return.
    pub(super) fn finish(mut self, ring: &mut Ring) {
        let mut deadline = monotonic() + LAST_WORDS;
        let (latest, pause) =
            (deadline + 5 * LAST_WORDS, Timespec::try_from(Duration::from_millis(20)).ok());
        self.next_dial = Duration::ZERO;
        while self.has_more(ring) && monotonic() < deadline.min(latest) {
            let before = ring.owed();
            self.drive(monotonic(), ring);
            if ring.owed() < before {
                deadline = monotonic() + LAST_WORDS;
            }
            let _ = poll(self.interest(ring).as_mut_slice(), pause.as_ref());
        }
        if self.has_more(ring) {
            let unsent =
                self.wire[self.written..].iter().filter(|byte| **byte == b'\n').count() as u64;
            crate::say(&format!("{} records never reached the host", ring.owed() + unsent));
        } else if let Some(socket) =
            self.socket.filter(|socket| socket.shutdown(Shutdown::Write).is_ok())
        {
            let _ = poll(
                &mut [PollFd::new(&socket, PollFlags::IN)],
                Timespec::try_from(Duration::from_secs(1)).ok().as_ref(),
            );
        }
    }
}
