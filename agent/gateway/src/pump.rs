//! Copies both ways. One side's end is passed on as a half-close, and the other way goes on.

use std::{
    net::Shutdown,
    time::{Duration, Instant},
};

use rustix::event::{PollFd, PollFlags};

use crate::{
    body::Body,
    job::{Closing, Ending},
    link::{Link, wait},
};

const FIRST_BYTES: usize = 16 << 10;
const MOST_BYTES: usize = 128 << 10;
/// The longest silence once one side has ended, if the idle timeout is not shorter.
const HALF_CLOSED: Duration = Duration::from_secs(600);
/// Copies between two looks at whether to stop.
const TURNS: usize = 16;

pub(crate) struct Direction {
    buffer: Vec<u8>,
    written: usize,
    body: Body,
    /// Nothing more will be read.
    has_ended: bool,
    is_done: bool,
    total: u64,
}

impl Direction {
    /// `first` is sent before anything is read.
    pub(crate) fn new(first: Vec<u8>, body: Body) -> Self {
        Self {
            buffer: first,
            written: 0,
            has_ended: body.is_over(),
            body,
            is_done: false,
            total: 0,
        }
    }

    /// Returns whether anything happened.
    fn step(&mut self, from: &Link, to: &Link) -> Result<bool, Ending> {
        let mut moved = false;
        if self.written == self.buffer.len() && !self.has_ended {
            let wanted = if self.buffer.len() >= FIRST_BYTES { MOST_BYTES } else { FIRST_BYTES };
            self.buffer.clear();
            self.buffer.reserve_exact(wanted);
            self.written = 0;
            let Some(count) = from.try_read(&mut self.buffer)? else { return Ok(false) };
            let admitted = self.body.admit(&self.buffer)?;
            self.buffer.truncate(admitted);
            (self.has_ended, moved) = (count == 0 || self.body.is_over(), true);
        }
        if self.written < self.buffer.len() {
            match to.try_write(&self.buffer[self.written..]) {
                Ok(None) => {}
                Ok(Some(count)) => {
                    (self.written, self.total, moved) =
                        (self.written + count, self.total + count as u64, true)
                }
                // It may have answered before it closed, and that is still to be passed on.
                Err(_) => (self.written, self.has_ended, moved) = (self.buffer.len(), true, true),
            }
        }
        if self.has_ended
            && self.written == self.buffer.len()
            && !std::mem::replace(&mut self.is_done, true)
        {
            // Some HTTP servers take a half-close after the request for a client that has gone.
            if !self.body.is_over() {
                let _ = to.socket.shutdown(Shutdown::Write);
            }
            moved = true;
        }
        Ok(moved)
    }

    fn interest<'a>(&self, from: &'a Link, to: &'a Link) -> Option<PollFd<'a>> {
        match self.written < self.buffer.len() {
            true => Some(PollFd::new(&to.socket, PollFlags::OUT)),
            false => (!self.is_done).then(|| PollFd::new(&from.socket, PollFlags::IN)),
        }
    }
}

pub(crate) fn pump(client: &Link, server: &Link, mut up: Direction, idle: Duration) -> Closing {
    let (mut down, mut active) = (Direction::new(Vec::new(), Body::Endless), Instant::now());
    let is_tunnel = up.body == Body::Endless;
    let mut copy = || {
        while !(down.is_done && (up.is_done || !is_tunnel)) {
            let mut turns = 0;
            while turns < TURNS && (up.step(client, server)? | down.step(server, client)?) {
                turns += 1;
            }
            if turns != 0 {
                active = Instant::now();
            }
            let sockets = [up.interest(client, server), down.interest(server, client)];
            let mut interest = vec![PollFd::new(&client.stop, PollFlags::IN)];
            interest.extend(sockets.into_iter().flatten());
            let limit = if is_tunnel && (up.is_done || down.is_done) {
                idle.min(HALF_CLOSED)
            } else {
                idle
            };
            if interest.len() > 1 && (is_tunnel || !down.is_done) {
                wait(&mut interest, active.checked_add(limit))?;
            }
        }
        Ok(())
    };
    let ending = copy().err().unwrap_or_default();
    if !is_tunnel {
        client.linger();
    }
    Closing { ending, up: up.total, down: down.total, address: None }
}
