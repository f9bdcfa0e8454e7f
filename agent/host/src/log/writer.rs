//! The thread that seals events and makes them durable, many to one `fdatasync`.

use std::{
    fs::File,
    io,
    os::unix::fs::{FileExt, OpenOptionsExt},
    sync::{
        Arc,
        mpsc::{Receiver, RecvTimeoutError},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result};
use crosswitness_evidence::{
    checkpoint::Cause,
    data::Data,
    event::Kind,
    seal::{Draft, Drafts, Sealer},
    text::printable_json,
};
use tokio::sync::OwnedSemaphorePermit;

use super::{Durable, Message, Tip, recovery::Recovered, retention, store::Store};
use crate::{config, files, http::Readiness, metrics::METRICS};

const GROUP_TIME: Duration = Duration::from_millis(10);
const NAP: Duration = Duration::from_millis(2);
const GROUP_BYTES: usize = 1 << 20;
const BUSY_CHECKPOINT: Duration = Duration::from_secs(1);
const IDLE_CHECKPOINT: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(250);
const RETENTION_CHECK: Duration = Duration::from_secs(60);
const SEGMENT_AGE: Duration = Duration::from_secs(3600);

pub(super) struct Writer {
    store: Store,
    settings: config::Log,
    sealer: Sealer,
    tip: Arc<Tip>,
    readiness: Readiness,
    file: File,
    durable: Durable,
    /// Sealed, and not yet on disk.
    lines: Vec<u8>,
    permits: Vec<OwnedSemaphorePermit>,
    losses: Vec<Draft>,
    last_checkpoint: Instant,
    segment_started: Instant,
    next_retention: Instant,
    compressor: Option<JoinHandle<()>>,
}

fn open_segment(store: &Store, segment: u64) -> io::Result<File> {
    let file = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o640)
        .open(store.plain(segment))?;
    // What a killed agent wrote may still be only in memory.
    file.sync_data()?;
    files::sync_folder(store.folder())?;
    Ok(file)
}

impl Writer {
    pub(super) fn new(
        store: Store,
        settings: config::Log,
        recovered: Recovered,
        tip: Arc<Tip>,
        readiness: Readiness,
    ) -> Result<Self> {
        let Recovered { mut sealer, segment, crashed, losses } = recovered;
        let cannot_write = || format!("cannot write to {}", store.folder().display());
        if segment.is_none() && sealer.open_lines() == 0 {
            store.save_head(sealer.head()).with_context(cannot_write)?;
        }
        let segment = segment.unwrap_or(sealer.head().next_seq);
        let file = open_segment(&store, segment).with_context(cannot_write)?;
        let (length, next_seq) = (file.metadata()?.len(), sealer.head().next_seq);
        let durable = Durable { segment, length, next_seq, closed: false };
        tip.set(durable);
        let mut lines = Vec::new();
        if crashed {
            sealer.checkpoint(Cause::Recovered, &mut lines);
        }
        let now = Instant::now();
        Ok(Self {
            store,
            settings,
            sealer,
            tip,
            readiness,
            file,
            durable,
            lines,
            permits: Vec::new(),
            losses,
            last_checkpoint: now,
            segment_started: now,
            next_retention: now,
            compressor: None,
        })
    }

    pub(super) fn run(&mut self, first: Draft, messages: &Receiver<Message>) {
        for draft in [first].into_iter().chain(std::mem::take(&mut self.losses)) {
            self.seal(draft);
        }
        self.checkpoint(Cause::Periodic);
        self.commit();
        while let Some(stop) = self.gather(messages) {
            if let Some(last) = stop {
                self.seal(last);
                // Nothing may follow the final checkpoint, not even word of a stall.
                while self.commit() {}
                self.checkpoint(Cause::Final);
                self.durable.closed = true;
                self.write_until_it_works();
                break;
            }
            let rotates = self.segment_is_full();
            if rotates || Instant::now() >= self.checkpoint_due() {
                self.checkpoint(Cause::Periodic);
            }
            if !self.commit() && rotates {
                self.rotate();
            }
            if Instant::now() >= self.next_retention {
                self.keep_house();
            }
        }
        self.compressor.take().map(JoinHandle::join);
    }

    /// Seals one group. Returns the last event if there is to be no more, and `None` if the agent
    /// went away without one.
    fn gather(&mut self, messages: &Receiver<Message>) -> Option<Option<Draft>> {
        let mut deadline =
            if self.lines.is_empty() { self.checkpoint_due() } else { Instant::now() };
        while self.lines.len() < GROUP_BYTES && !self.segment_is_full() {
            let left = deadline.saturating_duration_since(Instant::now());
            // With a group under way we nap, which spares each sender the cost of waking us.
            let naps = left < GROUP_TIME && !left.is_zero();
            match messages.recv_timeout(if naps { Duration::ZERO } else { left }) {
                Err(RecvTimeoutError::Timeout) if naps => thread::sleep(left.min(NAP)),
                Ok(Message::Record(drafts, permit)) => {
                    deadline = deadline.min(Instant::now() + GROUP_TIME);
                    self.permits.extend(permit);
                    self.seal_all(drafts);
                }
                Ok(Message::Reconfigure(signing, settings, first)) => {
                    // A batch has one key and one mode, and the next checkpoint says which at once.
                    self.checkpoint(Cause::Periodic);
                    self.sealer.set_signing(*signing);
                    (self.settings, self.next_retention) = (settings, Instant::now());
                    self.seal(first);
                    self.checkpoint(Cause::Periodic);
                    break;
                }
                Ok(Message::Flush(reply)) => {
                    self.commit();
                    let _ = reply.send(self.sealer.head().clone());
                    break;
                }
                Ok(Message::Stop(last)) => return Some(Some(last)),
                Err(RecvTimeoutError::Timeout) => break,
                Err(RecvTimeoutError::Disconnected) => return None,
            }
        }
        Some(None)
    }

    fn seal(&mut self, draft: Draft) {
        let mut drafts = Drafts::default();
        drafts.push(draft);
        self.seal_all(drafts);
    }

    fn seal_all(&mut self, drafts: Drafts) {
        METRICS.events.inc_by(drafts.len() as u64);
        let start = self.lines.len();
        self.sealer.seal_all(drafts, &mut self.lines);
        if tracing::enabled!(tracing::Level::DEBUG) {
            String::from_utf8_lossy(&self.lines[start..])
                .lines()
                .for_each(|line| tracing::debug!("{}", printable_json(line)));
        }
    }

    fn checkpoint(&mut self, cause: Cause) {
        self.sealer.checkpoint(cause, &mut self.lines);
        self.last_checkpoint = Instant::now();
    }

    fn checkpoint_due(&self) -> Instant {
        self.last_checkpoint
            + if self.sealer.open_lines() == 0 { IDLE_CHECKPOINT } else { BUSY_CHECKPOINT }
    }

    fn segment_is_full(&self) -> bool {
        let age = SEGMENT_AGE.min(self.settings.max_age / 4).max(BUSY_CHECKPOINT);
        self.durable.length + self.lines.len() as u64 >= self.settings.segment_size
            || self.segment_started.elapsed() > age
    }

    /// Returns whether the disk stalled, in which case an event that says so waits to be written.
    fn commit(&mut self) -> bool {
        let Some((since, error)) = self.write_until_it_works() else { return false };
        let data = Data::new()
            .with("state", "log_resumed")
            .with("stalledSince", Kind::Agent.time(since))
            .with("error", error.to_string());
        self.seal(Draft::new(Kind::Agent, data));
        true
    }

    /// Returns the first failure and its time, if there was one.
    fn write_until_it_works(&mut self) -> Option<(SystemTime, io::Error)> {
        let mut failure = None;
        // After a failed sync the kernel may drop the pages, so each try writes all again.
        while let Err(error) = self
            .file
            .write_all_at(&self.lines, self.durable.length)
            .and_then(|()| self.file.sync_data())
        {
            if failure.is_none() {
                tracing::error!(
                    "cannot write to {}: {error}; waiting for room",
                    self.store.folder().display()
                );
                self.readiness.set("evidence log", Some(error.to_string()));
                METRICS.log_writable.set(0);
                failure = Some((SystemTime::now(), error));
            }
            thread::sleep(RETRY);
        }
        if failure.is_some() {
            tracing::info!("the evidence log is being written again");
            self.readiness.set("evidence log", None);
        }
        METRICS.log_writable.set(1);
        METRICS
            .log_written
            .set(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64);
        METRICS.log_bytes.inc_by(self.lines.len() as u64);
        self.durable.next_seq = self.sealer.head().next_seq;
        self.durable.length += self.lines.len() as u64;
        self.lines.clear();
        self.permits.clear();
        self.tip.set(self.durable);
        failure
    }

    /// Call it just after a checkpoint is on disk.
    fn rotate(&mut self) {
        let segment = self.sealer.head().next_seq;
        match open_segment(&self.store, segment) {
            Ok(file) => {
                (self.file, self.durable) = (file, Durable { segment, length: 0, ..self.durable })
            }
            Err(error) => {
                tracing::warn!("cannot start a new segment, so the old one grows: {error}");
                let _ = self.store.remove(segment);
                self.settings.segment_size =
                    self.settings.segment_size.max(self.durable.length + GROUP_BYTES as u64);
            }
        }
        self.segment_started = Instant::now();
        self.next_retention = Instant::now();
        self.tip.set(self.durable);
        if self.durable.length == 0
            && let Err(error) = self.store.save_head(self.sealer.head())
        {
            tracing::warn!("cannot save the log's head, so the next start reads more: {error}");
        }
    }

    fn keep_house(&mut self) {
        // The compressor renames what retention measures and deletes, so they take turns.
        if self.compressor.as_ref().is_some_and(|compressor| !compressor.is_finished()) {
            return;
        }
        self.next_retention = Instant::now() + RETENTION_CHECK;
        if let Err(error) = self.retain() {
            tracing::warn!("cannot apply retention to {}: {error}", self.store.folder().display());
        }
        let (store, active) = (self.store.clone(), self.durable.segment);
        let closed = store.segments().unwrap_or_default().into_iter();
        let plain: Vec<u64> = closed.filter(|s| *s < active && store.plain(*s).exists()).collect();
        if plain.is_empty() {
            return;
        }
        let compress = move || {
            if let Err(error) = plain.into_iter().try_for_each(|segment| store.compress(segment)) {
                tracing::warn!("cannot compress a segment, so it stays as it is: {error}");
            }
        };
        self.compressor = thread::Builder::new().name("compress".into()).spawn(compress).ok();
    }

    fn retain(&mut self) -> io::Result<()> {
        retention::expire_set_aside(&self.store, &self.settings);
        let Some(cut) = retention::due(&self.store, &self.settings, self.durable.segment)? else {
            return Ok(());
        };
        let data = Data::new()
            .with("state", "retention")
            .with("cause", cut.cause)
            .with("firstKept", cut.first_kept);
        self.seal(Draft::new(Kind::Agent, data));
        self.checkpoint(Cause::Periodic);
        self.commit();
        cut.segments.into_iter().try_for_each(|segment| self.store.remove(segment))
    }
}
