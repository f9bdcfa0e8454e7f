//! The guest's side of the story, as it arrives over vsock.
//!
//! Accepting never waits for anything, because a VMM's event loop blocks when our backlog is full.
//! Reading does wait: a VM whose frames are not being taken feels it as backpressure.

mod flat;
pub(crate) mod frames;
pub(crate) mod unix;
pub(crate) mod vsock;

use std::{
    cell::Cell,
    rc::Rc,
    time::{Duration, Instant},
};

use frames::{BadFrame, Cause, Declared};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    net::UnixStream,
    sync::{mpsc, watch},
    task, time,
};
use tokio_vsock::VsockStream;

const FIRST_READ_BYTES: usize = 1 << 10;
const READ_BYTES: usize = 16 << 10;
/// The pause in which a trickle of frames gathers, so that each does not cost a turn of its own.
const GATHER: Duration = Duration::from_millis(1);
const QUEUED_READS: usize = 16;

pub(crate) enum Message {
    Connected,
    /// The frames of one read, and their size.
    Frames(Vec<Result<Declared, BadFrame>>, usize),
    Disconnected,
}

/// Where a listener puts the connections of one VM. This is what gives them their identity.
pub(crate) trait Admit {
    /// `peer` is the process that connected.
    fn unix(&self, stream: UnixStream, peer: Option<i32>);
    fn vsock(&self, stream: VsockStream);
    /// Another process than the VMM has connected.
    fn refuse_stranger(&self) {}
}

#[derive(Default)]
struct Counts {
    open: Cell<u32>,
    over_quota: Cell<u64>,
    strangers: Cell<u64>,
    /// The process that last connected over a Unix socket.
    peer: Cell<Option<i32>>,
}

#[derive(Clone)]
pub(crate) struct Door {
    queue: mpsc::Sender<Message>,
    counts: Rc<Counts>,
    limit: u32,
    closing: watch::Receiver<bool>,
}

pub(crate) struct Inbox {
    pub(crate) queue: mpsc::Receiver<Message>,
    door: Door,
    closing: watch::Sender<bool>,
}

impl Inbox {
    /// `limit` is the most connections at a time.
    pub(crate) fn new(limit: u32) -> Self {
        let (sender, queue) = mpsc::channel(QUEUED_READS);
        let (closing, closed) = watch::channel(false);
        Self {
            queue,
            door: Door { queue: sender, counts: Rc::default(), limit, closing: closed },
            closing,
        }
    }

    pub(crate) fn door(&self) -> Door {
        self.door.clone()
    }

    /// Connections that still have something to deliver.
    pub(crate) fn open(&self) -> u32 {
        self.door.counts.open.get()
    }

    /// Connections closed unread since the last call: over the quota, and from another process.
    pub(crate) fn take_refused(&self) -> (u64, u64) {
        (self.door.counts.over_quota.take(), self.door.counts.strangers.take())
    }

    /// The VMM, as far as its connections tell.
    pub(crate) fn peer(&self) -> Option<i32> {
        self.door.counts.peer.get()
    }

    /// Has each connection deliver what has already arrived, and end.
    pub(crate) fn close(&self) {
        self.closing.send_replace(true);
    }
}

impl Admit for Door {
    fn unix(&self, stream: UnixStream, peer: Option<i32>) {
        self.counts.peer.set(peer.filter(|pid| *pid > 0));
        self.admit(stream);
    }

    fn vsock(&self, stream: VsockStream) {
        self.admit(stream);
    }

    fn refuse_stranger(&self) {
        self.counts.strangers.update(|count| count + 1);
    }
}

impl Door {
    fn admit(&self, stream: impl AsyncRead + std::os::fd::AsFd + Unpin + 'static) {
        if self.counts.open.get() >= self.limit {
            return self.counts.over_quota.update(|count| count + 1);
        }
        self.counts.open.update(|open| open + 1);
        let mut door = self.clone();
        task::spawn_local(async move {
            // An error means that the VM is gone.
            let _ = door.read(stream).await;
            door.counts.open.update(|open| open - 1);
        });
    }

    async fn read(&mut self, mut stream: impl AsyncRead + std::os::fd::AsFd + Unpin) -> Option<()> {
        self.queue.send(Message::Connected).await.ok()?;
        let (mut buffer, mut shut, mut last_read) = (Vec::new(), false, Instant::now());
        let mut wanted = FIRST_READ_BYTES;
        loop {
            // Most connections are idle, and those keep a small buffer.
            buffer.reserve_exact(wanted);
            let mut limited = (&mut stream).take(wanted as u64);
            let count = tokio::select! {
                count = limited.read_buf(&mut buffer) => count.unwrap_or(0),
                () = self.queue.closed() => return None,
                _ = self.closing.wait_for(|closing| *closing), if !shut => {
                    // From here the guest's writes fail, so it keeps them for the next agent.
                    shut = true;
                    let _ = rustix::net::shutdown(&stream, rustix::net::Shutdown::Read);
                    continue;
                }
            };
            let is_full = count == wanted;
            if is_full {
                wanted = READ_BYTES;
            }
            let (mut frames, mut used) = (Vec::with_capacity(count / 100), 0);
            while let Some((frame, size)) = frames::next(&buffer[used..]) {
                frames.push(frame);
                used += size;
            }
            buffer.drain(..used);
            let lost = matches!(frames.last(), Some(Err(BadFrame { cause: Cause::BadLength, .. })));
            frames.extend(frames::at_end(&buffer).filter(|_| count == 0).map(Err));
            // A full read is told of even in mid-frame: the time that we take to read what has
            // already been sent is a backlog of ours, and not the guest's delay.
            if is_full || !frames.is_empty() {
                self.queue.send(Message::Frames(frames, used)).await.ok()?;
            }
            if lost || count == 0 {
                drop(stream);
                return self.queue.send(Message::Disconnected).await.ok();
            }
            // One read at a time, so that a fast guest takes turns with the rest.
            if count < READ_BYTES / 2
                && count != FIRST_READ_BYTES
                && std::mem::replace(&mut last_read, Instant::now()).elapsed() < 4 * GATHER
            {
                time::sleep(GATHER).await;
            } else {
                task::yield_now().await;
            }
        }
    }
}
