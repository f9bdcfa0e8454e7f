//! The evidence log: the one source of truth, from which every sink reads.
//!
//! Invariants:
//! - A line is published only after `fdatasync`, so no reader sees what a crash could take back.
//! - Lines are only ever appended. A segment is named for its first seq and ends in a checkpoint.
//! - Nothing is dropped on the way in. When the disk is slow or full, those who record wait.
//! - A segment is deleted only after a signed event says so.

pub(crate) mod reader;
mod recovery;
mod retention;
pub(crate) mod store;
mod writer;

use std::{
    path::Path,
    sync::{Arc, Condvar, Mutex, PoisonError, mpsc},
    thread::{self, JoinHandle},
    time::Duration,
};

use anyhow::{Result, bail};
use crosswitness_evidence::{
    event::Kind,
    seal::{Draft, Drafts, Head, Signing},
};
use store::Store;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use writer::Writer;

use crate::{config, http::Readiness};

/// The most data that may be recorded and not yet on disk.
const QUEUE_BYTES: usize = 2 << 20;
const KEPT_BACK_BYTES: usize = 256 << 10;

enum Message {
    Record(Drafts, Option<OwnedSemaphorePermit>),
    /// New settings, and the first event under them.
    Reconfigure(Box<Signing>, config::Log, Draft),
    /// Asks for the head, once all that came before is on disk.
    Flush(oneshot::Sender<Head>),
    /// Holds the last event.
    Stop(Draft),
}

/// Hands events to the log. Those who wait for room are served in turn.
#[derive(Clone)]
pub(crate) struct Recorder {
    queue: mpsc::Sender<Message>,
    room: Arc<Semaphore>,
    kept_back: Arc<Mutex<Drafts>>,
}

impl Recorder {
    /// Heartbeats alone are kept back, for other events or the next [`Self::hand_over`]. Idle
    /// guests would otherwise keep the writer and the disk awake.
    pub(crate) async fn record(&self, drafts: Drafts) {
        let is_heartbeat =
            |kind: &Kind| matches!(kind, Kind::Declaration(name) if name == "agent_heartbeat");
        if drafts.kinds().all(is_heartbeat) && self.queued_bytes() < KEPT_BACK_BYTES {
            let mut kept = self.kept_back.lock().unwrap_or_else(PoisonError::into_inner);
            if kept.size() + drafts.size() < KEPT_BACK_BYTES {
                return kept.append(drafts);
            }
        }
        let bytes = drafts.size().min(QUEUE_BYTES);
        let permit = self.room.clone().acquire_many_owned(bytes as u32).await.ok();
        self.hand_over();
        // The writer is gone only after the final checkpoint.
        let _ = self.queue.send(Message::Record(drafts, permit));
    }

    /// Passes on what was kept back.
    pub(crate) fn hand_over(&self) {
        let kept =
            std::mem::take(&mut *self.kept_back.lock().unwrap_or_else(PoisonError::into_inner));
        if !kept.is_empty() {
            // It counts against the queue if it can, so that no more is kept while the disk is stuck.
            let permit = self.room.clone().try_acquire_many_owned(kept.size() as u32).ok();
            let _ = self.queue.send(Message::Record(kept, permit));
        }
    }

    pub(crate) fn queued_bytes(&self) -> usize {
        QUEUE_BYTES - self.room.available_permits()
    }

    /// Does not wait for room, so it is only for events that are rare by nature.
    pub(crate) fn note(&self, draft: Draft) {
        let mut drafts = Drafts::default();
        drafts.push(draft);
        let _ = self.queue.send(Message::Record(drafts, None));
    }
}

/// How much of the log is on disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Durable {
    pub(crate) segment: u64,
    pub(crate) length: u64,
    pub(crate) next_seq: u64,
    /// The final checkpoint is written.
    pub(crate) closed: bool,
}

#[derive(Default)]
pub(crate) struct Tip {
    durable: Mutex<Durable>,
    moved: Condvar,
    woken: Condvar,
}

impl Tip {
    fn set(&self, durable: Durable) {
        *self.durable.lock().unwrap_or_else(PoisonError::into_inner) = durable;
        self.moved.notify_all();
        if durable.closed {
            self.woken.notify_all();
        }
    }

    pub(crate) fn get(&self) -> Durable {
        *self.durable.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Ends every wait, with nothing new to read.
    pub(crate) fn wake(&self) {
        self.moved.notify_all();
        self.woken.notify_all();
    }

    /// For one that does not care for new lines. May return early.
    pub(crate) fn wait_for_close(&self, was_closed: bool, limit: Duration) {
        let durable = self.durable.lock().unwrap_or_else(PoisonError::into_inner);
        if durable.closed == was_closed {
            drop(self.woken.wait_timeout(durable, limit));
        }
    }

    /// May return early.
    pub(crate) fn wait_past(&self, seen: Durable, limit: Duration) {
        let durable = self.durable.lock().unwrap_or_else(PoisonError::into_inner);
        if *durable == seen {
            drop(self.moved.wait_timeout(durable, limit));
        }
    }
}

pub(crate) struct Log {
    pub(crate) store: Store,
    pub(crate) tip: Arc<Tip>,
    pub(crate) recorder: Recorder,
    /// As the last agent left it, or as of the last [`Self::flush`].
    pub(crate) head: Head,
    /// Whether that agent stopped without a final checkpoint.
    pub(crate) crashed: bool,
    writer: JoinHandle<()>,
}

impl Log {
    /// Recovers the log and starts writing. No seq below `exported` is used again. `first` makes
    /// the event that opens this agent's part of the stream, given whether the last one crashed.
    pub(crate) fn open(
        state_dir: &Path,
        settings: config::Log,
        signing: Signing,
        exported: impl Fn(&str) -> u64,
        first: impl FnOnce(bool) -> Draft,
        readiness: Readiness,
    ) -> Result<Self> {
        let store = Store::create(state_dir)?;
        let recovered = recovery::recover(&store, signing, exported)?;
        let (head, crashed) = (recovered.sealer.head().clone(), recovered.crashed);
        let tip = Arc::new(Tip::default());
        let mut writer = Writer::new(store.clone(), settings, recovered, tip.clone(), readiness)?;
        let first = first(crashed);
        let (queue, messages) = mpsc::channel();
        let writer = thread::Builder::new()
            .name("log".into())
            .spawn(move || writer.run(first, &messages))?;
        let recorder = Recorder {
            queue,
            room: Arc::new(Semaphore::new(QUEUE_BYTES)),
            kept_back: Arc::default(),
        };
        Ok(Self { store, tip, recorder, head, crashed, writer })
    }

    pub(crate) fn reconfigure(&self, signing: Signing, settings: config::Log, first: Draft) {
        let _ = self.recorder.queue.send(Message::Reconfigure(signing.into(), settings, first));
    }

    /// Waits until all that was recorded is on disk, and makes `head` say where that is.
    pub(crate) async fn flush(&mut self) -> Result<()> {
        let (reply, head) = oneshot::channel();
        let _ = self.recorder.queue.send(Message::Flush(reply));
        (self.head, self.crashed) = (head.await?, false);
        Ok(())
    }

    /// Writes `last` and the final checkpoint.
    pub(crate) fn close(self, last: Draft, limit: Duration) -> Result<()> {
        let _ = self.recorder.queue.send(Message::Stop(last));
        let deadline = std::time::Instant::now() + limit;
        while !self.tip.get().closed {
            if std::time::Instant::now() > deadline
                || (self.writer.is_finished() && !self.tip.get().closed)
            {
                bail!("the last events could not be written to {}", self.store.folder().display());
            }
            self.tip.wait_past(self.tip.get(), Duration::from_millis(20));
        }
        // What remains is to finish compressing a segment.
        let _ = self.writer.join();
        Ok(())
    }
}
