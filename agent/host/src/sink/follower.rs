//! One sink's thread: reads the log from its cursor on, and delivers what its cap allows.

use std::{
    io,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
    thread,
    time::{Duration, SystemTime},
};

use crosswitness_evidence::{
    event::{Class, Kind},
    seal::Draft,
    withheld,
};

use super::{
    Output,
    cursor::{Cursor, CursorFile},
};
use crate::{
    http::Readiness,
    log::{
        Log, Recorder, Tip,
        reader::{Reader, Step},
        store::Store,
    },
    loss::{Loss, Stage},
    metrics::METRICS,
};

const RETRY: Duration = Duration::from_millis(500);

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
    pub(super) next_seq: AtomicU64,
}

impl Control {
    pub(super) fn order(&self) -> MutexGuard<'_, Order> {
        self.order.lock().unwrap_or_else(PoisonError::into_inner)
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
        let control =
            Control { order: Mutex::new(Order::Deliver(cap)), next_seq: cursor.next_seq.into() };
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
        }
    }

    pub(super) fn run(mut self) {
        let mut failed_at = None;
        while let Some(Err(error)) = self.control.cap().map(|_| self.follow()) {
            METRICS.sink_errors.with_label_values(&[&self.name]).inc();
            self.troubles.set(&self.name, Some(error.to_string()));
            if failed_at.replace(self.cursor.next_seq) != Some(self.cursor.next_seq) {
                tracing::error!(
                    "sink {}: {error}; trying again, and losing nothing meanwhile",
                    self.name
                );
            }
            thread::sleep(RETRY);
        }
        self.troubles.set(&self.name, None);
    }

    fn follow(&mut self) -> io::Result<()> {
        self.output.open(&mut self.cursor)?;
        let mut reader = Reader::new(self.store.clone(), self.cursor.next_seq);
        let (mut lines, mut capped) = (Vec::new(), Vec::new());
        loop {
            self.control.next_seq.store(self.cursor.next_seq, Ordering::Relaxed);
            let durable = self.tip.get();
            lines.clear();
            // The cap is read after the lines, so none that follows a reload gets the old one.
            match (reader.read(durable, &mut lines)?, self.control.cap()) {
                (_, None) => break,
                (Step::Lines, Some(cap)) => {
                    if cap < Class::S3 {
                        capped.clear();
                        withheld::cap(&lines, cap, &mut capped);
                        std::mem::swap(&mut lines, &mut capped);
                    }
                    self.output.deliver(&lines, &mut self.cursor)?;
                    self.cursor.next_seq = reader.next_seq();
                    self.last_delivery = SystemTime::now();
                    self.saved.save(&self.cursor)?;
                    self.troubles.set(&self.name, None);
                }
                (Step::CaughtUp, _) if durable.closed => break,
                (Step::CaughtUp, _) => self.tip.wait_past(durable, Duration::from_secs(60)),
                (Step::Missing { first, last, aside }, _) if last > self.reported => {
                    let first = first.max(std::mem::replace(&mut self.reported, last) + 1);
                    let stage = if aside.is_some() { Stage::DAMAGE } else { Stage::SINK };
                    let data = Loss::since(self.last_delivery, stage, last + 1 - first)
                        .report(&format!("sink {}", self.name))
                        .with("sink", &self.name)
                        .with("firstSeq", first)
                        .with("lastSeq", last)
                        .with_some("setAside", aside.as_ref().map(|path| path.to_string_lossy()));
                    self.recorder.note(Draft::new(Kind::Loss, data));
                }
                (Step::Missing { .. }, _) => {}
            }
        }
        self.output.close().and_then(|()| self.saved.sync())
    }
}
