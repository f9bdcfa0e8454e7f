//! A socket whose every wait has a deadline, and ends when we are told to stop.

use std::{
    os::fd::BorrowedFd,
    time::{Duration, Instant},
};

use rustix::{
    buffer::spare_capacity,
    event::{PollFd, PollFlags, Timespec, poll},
    io::Errno,
    net::{RecvFlags, SendFlags, recv, send},
};
use socket2::Socket;

use crate::job::Ending;

const HEAD_TIME: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 32 << 10;
const LINGER: Duration = Duration::from_secs(1);

pub(crate) struct Link<'a> {
    pub(crate) socket: Socket,
    pub(crate) stop: BorrowedFd<'a>,
}

/// The first of `interest` is what tells us to stop.
pub(crate) fn wait(interest: &mut [PollFd], deadline: Option<Instant>) -> Result<(), Ending> {
    let left = deadline.and_then(|deadline| {
        Timespec::try_from(deadline.saturating_duration_since(Instant::now())).ok()
    });
    match poll(interest, left.as_ref()) {
        Ok(0) => Err(Ending::Idle),
        Ok(_) if !interest[0].revents().is_empty() => Err(Ending::Stopped),
        Ok(_) | Err(Errno::INTR) => Ok(()),
        Err(_) => Err(Ending::Reset),
    }
}

/// `None` if it would have to wait.
fn outcome<T>(result: rustix::io::Result<T>) -> Result<Option<T>, Ending> {
    match result {
        Err(Errno::AGAIN | Errno::INTR) => Ok(None),
        other => other.map(Some).map_err(|_| Ending::Reset),
    }
}

impl<'a> Link<'a> {
    pub(crate) fn new(socket: Socket, stop: BorrowedFd<'a>) -> Result<Self, Ending> {
        socket.set_nonblocking(true).map_err(|_| Ending::Reset)?;
        // Only TCP has these.
        let _ = (socket.set_tcp_nodelay(true), socket.set_keepalive(true));
        Ok(Self { socket, stop })
    }

    pub(crate) fn wait(&self, what: PollFlags, deadline: Option<Instant>) -> Result<(), Ending> {
        wait(
            &mut [PollFd::new(&self.stop, PollFlags::IN), PollFd::new(&self.socket, what)],
            deadline,
        )
    }

    pub(crate) fn is_stopped(&self) -> bool {
        wait(&mut [PollFd::new(&self.stop, PollFlags::IN)], Some(Instant::now()))
            == Err(Ending::Stopped)
    }

    /// Fills the buffer's spare room, of which it must have some.
    pub(crate) fn try_read(&self, buffer: &mut Vec<u8>) -> Result<Option<usize>, Ending> {
        outcome(
            recv(&self.socket, spare_capacity(buffer), RecvFlags::empty()).map(|(count, _)| count),
        )
    }

    pub(crate) fn try_write(&self, bytes: &[u8]) -> Result<Option<usize>, Ending> {
        outcome(send(&self.socket, bytes, SendFlags::NOSIGNAL))
    }

    pub(crate) fn read(
        &self,
        buffer: &mut Vec<u8>,
        deadline: Option<Instant>,
    ) -> Result<usize, Ending> {
        loop {
            match self.try_read(buffer)? {
                Some(count) => return Ok(count),
                None => self.wait(PollFlags::IN, deadline)?,
            }
        }
    }

    pub(crate) fn write_all(&self, mut bytes: &[u8]) -> Result<(), Ending> {
        let deadline = Some(Instant::now() + HEAD_TIME);
        while !bytes.is_empty() {
            match self.try_write(bytes)? {
                Some(count) => bytes = &bytes[count..],
                None => self.wait(PollFlags::OUT, deadline)?,
            }
        }
        Ok(())
    }

    /// Reads until `parse` has an answer. All that was read is left in `bytes`.
    pub(crate) fn read_head<T>(
        &self,
        bytes: &mut Vec<u8>,
        parse: impl Fn(&[u8]) -> Result<Option<T>, Ending>,
    ) -> Result<T, Ending> {
        let deadline = Some(Instant::now() + HEAD_TIME);
        loop {
            bytes.reserve(2048);
            if bytes.len() >= MAX_HEAD_BYTES || self.read(bytes, deadline)? == 0 {
                return Err(Ending::Malformed);
            }
            if let Some(head) = parse(bytes)? {
                return Ok(head);
            }
        }
    }

    /// A whole HTTP answer, after which the connection ends.
    pub(crate) fn answer(&self, status: &str, text: &str) {
        let head = "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\nConnection: close";
        let _ = self.write_all(
            format!("HTTP/1.1 {status}\r\n{head}\r\nContent-Length: {}\r\n\r\n{text}", text.len())
                .as_bytes(),
        );
        self.linger();
    }

    /// Closing with bytes unread would reset the connection, and could take our answer with it.
    pub(crate) fn linger(&self) {
        let _ = self.socket.shutdown(std::net::Shutdown::Write);
        let (mut unread, deadline) = (Vec::with_capacity(16 << 10), Instant::now() + LINGER);
        while Instant::now() < deadline
            && self.read(&mut unread, Some(deadline)).is_ok_and(|count| count != 0)
        {
            unread.clear();
        }
    }
}
