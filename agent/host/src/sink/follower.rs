//! One sink's thread: reads the log from its cursor on, and delivers what its cap allows.

use std::{
    io,
    path::PathBuf,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant, SystemTime},
};

use crosswitness_evidence::{
    data::Data,
    event::{Class, Kind},
    seal::Draft,
    text::printable,
    withheld,
};

use super::{
    cursor::{Cursor, CursorFile},
    output::{Delivery, Output},
};
use crate::{
    http::Readiness,
    log::{
        Log, Recorder, Tip,
        reader::{Reader, Step, seq_of},
        store::Store,
    },
    loss::{Loss, Stage},
    metrics::METRICS,
};

const RETRY: Duration = Duration::from_millis(500);
/// What is kept of the buffer that a backlog needed.
const IDLE_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    Deliver(Class),
    /// It can be taken back until the thread has seen it.
    Retire,
    Retired,
}

/// What the thread and the agent share.
pub(super) struct Control {
    order: Mutex<Order>,
    /// The same destination, with the settings of the last reload.
    successor: Mutex<Option<Box<dyn Output>>>,
    pub(super) next_seq: AtomicU64,
}

impl Control {
    pub(super) fn order(&self) -> MutexGuard<'_, Order> {
        self.order.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn successor(&self) -> MutexGuard<'_, Option<Box<dyn Output>>> {
        self.successor.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `None` once the sink is to stop, which it then must.
    fn cap(&self) -> Option<Class> {
        let mut order = self.order();
        let Order::Deliver(cap) = *order else {
            *order = Order::Retired;
            return None;
        };
        Some(cap)
    }
}

pub(super) struct Follower {
    name: String,
    output: Box<dyn Output>,
    cursor: Cursor,
    saved: CursorFile,
    store: Store,
    tip: Arc<Tip>,
    recorder: Recorder,
    pub(super) control: Arc<Control>,
    troubles: Readiness,
    last_delivery: SystemTime,
    /// Lines up to here have been reported as missing.
    reported: u64,
    backoff: Duration,
}

impl Follower {
    pub(super) fn new(
        name: String,
        output: Box<dyn Output>,
        saved: CursorFile,
        cap: Class,
        log: &Log,
        troubles: Readiness,
    ) -> Self {
        let cursor = saved.load(&log.head.stream);
        let control = Control {
            order: Mutex::new(Order::Deliver(cap)),
            successor: Mutex::default(),
            next_seq: cursor.next_seq.into(),
        };
        Self {
            name,
            output,
            cursor,
            saved,
            store: log.store.clone(),
            tip: log.tip.clone(),
            recorder: log.recorder.clone(),
            control: control.into(),
            last_delivery: SystemTime::now(),
            troubles,
            reported: 0,
            backoff: RETRY,
        }
    }

    pub(super) fn run(mut self) {
        let mut told = None;
        while let Some(Err(error)) = self.control.cap().map(|_| self.follow()) {
            METRICS.sink_errors.with_label_values(&[&self.name]).inc();
            self.troubles.set(&self.name, Some(error.to_string()));
            let failure = Some((self.cursor.next_seq, error.to_string()));
            if std::mem::replace(&mut told, failure) != told {
                tracing::error!(
                    "sink {}: {error}; trying again, and losing nothing meanwhile",
                    self.name
                );
            }
            // At random, so that a fleet does not come back all at once.
            let wait =
                self.backoff.mul_f32(0.5 + fastrand::f32() / 2.0).max(self.output.asked_to_wait());
            self.backoff = (self.backoff * 2).min(self.output.pace().longest_backoff).max(RETRY);
            self.pause(Instant::now() + wait);
        }
        self.troubles.set(&self.name, None);
    }

    /// The log's closing ends it early, and so does a reload.
    fn pause(&self, until: Instant) {
        let was_closed = self.tip.get().closed;
        while let Some(left) = until.checked_duration_since(Instant::now())
            && self.tip.get().closed == was_closed
            && *self.control.order() != Order::Retire
            && self.control.successor().is_none()
        {
            self.tip.wait_for_close(was_closed, left);
        }
    }

    fn follow(&mut self) -> io::Result<()> {
        let successor = self.control.successor().take();
        successor.into_iter().for_each(|output| self.output = output);
        self.output.open(&mut self.cursor)?;
        let mut reader = Reader::new(self.store.clone(), self.cursor.next_seq);
        let (mut lines, mut due) = (Vec::new(), Instant::now());
        loop {
            self.control.next_seq.store(self.cursor.next_seq, Ordering::Relaxed);
            let successor = self.control.successor().take();
            if let Some(output) = successor {
                self.output = output;
                self.output.open(&mut self.cursor)?;
            }
            let (durable, pace) = (self.tip.get(), self.output.pace());
            let mut caught_up = false;
            while lines.len() < pace.bytes && !caught_up {
                match reader.read(durable, &mut lines)? {
                    Step::Lines => {}
                    Step::CaughtUp => caught_up = true,
                    Step::Missing { first, last, aside } => self.report_missing(first, last, aside),
                }
            }
            // The cap is read after the lines, so none that follows a reload gets the old one.
            let Some(cap) = self.control.cap() else { break };
            match self.output.portion(&lines) {
                0 if durable.closed => break,
                0 => {
                    lines.shrink_to(IDLE_BYTES);
                    self.tip.wait_past(durable, Duration::from_secs(60));
                    if !self.tip.get().closed {
                        self.pause(due);
                    }
                }
                length if self.deliver(&lines[..length], cap)? => {
                    lines.drain(..length);
                    due = Instant::now() + pace.interval;
                }
                _ => {}
            }
        }
        self.output.close().and_then(|()| self.saved.sync())
    }

    /// Returns whether the cursor has passed them.
    fn deliver(&mut self, lines: &[u8], cap: Class) -> io::Result<bool> {
        let mut capped = Vec::new();
        if cap < Class::S3 {
            withheld::cap(lines, cap, &mut capped);
        }
        let delivery =
            self.output.deliver(if cap < Class::S3 { &capped } else { lines }, &mut self.cursor)?;
        let last = lines.rsplit(|byte| *byte == b'\n').find_map(seq_of);
        match delivery {
            Delivery::Done => {}
            Delivery::Again => return Ok(false),
            // It could no longer be put on record, so the next start tries again.
            Delivery::Refused(_, why) if self.tip.get().closed => {
                return Err(io::Error::other(why));
            }
            Delivery::Refused(count, why) => {
                let (first, why) =
                    (lines.split(|byte| *byte == b'\n').find_map(seq_of), printable(&why, 300));
                tracing::error!("sink {}: {why}", self.name);
                self.record(
                    self.loss(Stage::REFUSED, count, first.zip(last).unwrap_or_default())
                        .with("detail", why),
                );
            }
        }
        self.cursor.next_seq = last.map_or(self.cursor.next_seq, |seq| seq + 1);
        if self.backoff > RETRY {
            tracing::info!("sink {} works again", self.name);
        }
        (self.last_delivery, self.backoff) = (SystemTime::now(), RETRY);
        self.saved.save(&self.cursor)?;
        self.troubles.set(&self.name, None);
        Ok(true)
    }

    fn report_missing(&mut self, first: u64, last: u64, aside: Option<PathBuf>) {
        if last > self.reported {
            let first = first.max(std::mem::replace(&mut self.reported, last) + 1);
            let stage = if aside.is_some() { Stage::DAMAGE } else { Stage::SINK };
            let loss = self.loss(stage, last + 1 - first, (first, last));
            self.record(
                loss.with_some("setAside", aside.as_ref().map(|path| path.to_string_lossy())),
            );
        }
    }

    fn loss(&self, stage: Stage, count: u64, (first, last): (u64, u64)) -> Data {
        Loss::since(self.last_delivery, stage, count)
            .report(&format!("sink {}", self.name))
            .with("sink", &self.name)
            .with("firstSeq", first)
            .with("lastSeq", last)
    }

    fn record(&self, loss: Data) {
        self.recorder.note(Draft::new(Kind::Loss, loss));
    }
}
