//! Sinks. Each is a thread with a cursor over the log, so a slow one holds up nothing else.

mod cursor;
mod file;

use std::{
    io::{self, Write},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, ensure};
use crosswitness_evidence::{event::Kind, seal::Draft};
pub(crate) use cursor::exported;
use cursor::{Cursor, CursorFile};
use file::FileOutput;

use crate::{
    config::{self, Config},
    log::{
        Log, Recorder, Tip,
        reader::{Reader, Step},
        store::Store,
    },
    loss::{Loss, Stage},
    signing::{KEY_FILE, VERIFY_KEYS_FILE},
};

const STATE_FILES: [&str; 7] =
    [KEY_FILE, VERIFY_KEYS_FILE, "log", "cursors", "lock", "control.sock", "registered.json"];
const RETRY: Duration = Duration::from_millis(500);
/// At a stop, a sink that gets nowhere for this long is left for the next start.
const PATIENCE: Duration = Duration::from_secs(2);

trait Output: Send {
    /// Gets ready to deliver, first or after a failure. May move the cursor to where the
    /// destination shows that it really is.
    fn open(&mut self, cursor: &mut Cursor) -> io::Result<()>;
    /// Delivers whole lines.
    fn deliver(&mut self, lines: &[u8], cursor: &mut Cursor) -> io::Result<()>;
    fn close(&mut self) -> io::Result<()>;
}

struct Stdout;

impl Output for Stdout {
    fn open(&mut self, _: &mut Cursor) -> io::Result<()> {
        Ok(())
    }

    fn deliver(&mut self, lines: &[u8], _: &mut Cursor) -> io::Result<()> {
        io::stdout().write_all(lines)
    }

    fn close(&mut self) -> io::Result<()> {
        io::stdout().flush()
    }
}

/// Fails for a sink that could never work, before anything has been recorded.
pub(crate) fn check(sink: &config::Sink, config: &Config, config_path: &Path) -> Result<()> {
    let Some(path) = &sink.path else { return Ok(()) };
    let real = |path: &Path| path.canonicalize().unwrap_or(path.into());
    let state = STATE_FILES.map(|name| real(&config.state_dir).join(name));
    let mut own = state
        .into_iter()
        .chain([config_path].into_iter().chain(config.signing.key_file.as_deref()).map(real));
    ensure!(
        !own.any(|own| real(path).starts_with(own)),
        "{} is one of the agent's own files; check the sink's path",
        path.display()
    );
    file::check(path)
        .with_context(|| format!("cannot write to {}; check the sink's path", path.display()))
}

pub(crate) struct Sink {
    name: String,
    delivered: Arc<AtomicU64>,
    thread: JoinHandle<()>,
}

impl Sink {
    pub(crate) fn start(settings: &config::Sink, state_dir: &Path, log: &Log) -> Result<Self> {
        let (name, output): (String, Box<dyn Output>) = match &settings.path {
            Some(path) => (path.display().to_string(), Box::new(FileOutput::new(path))),
            None => ("stdout".into(), Box::new(Stdout)),
        };
        let (saved, cursor) = CursorFile::open(state_dir, &name, &log.head.stream)
            .with_context(|| format!("cannot open the cursor of sink {name}"))?;
        let delivered = Arc::new(AtomicU64::new(0));
        let follower = Follower {
            name: name.clone(),
            output,
            cursor,
            saved,
            store: log.store.clone(),
            tip: log.tip.clone(),
            recorder: log.recorder.clone(),
            delivered: delivered.clone(),
            last_delivery: SystemTime::now(),
            reported: 0,
        };
        let thread = thread::Builder::new().name("sink".into()).spawn(|| follower.run())?;
        Ok(Self { name, delivered, thread })
    }

    /// Waits for the rest of a closed log to be delivered.
    pub(crate) fn finish(self) {
        let mut progress = (0, Instant::now());
        while !self.thread.is_finished() {
            let delivered = self.delivered.load(Ordering::Relaxed);
            if delivered != progress.0 {
                progress = (delivered, Instant::now());
            } else if progress.1.elapsed() > PATIENCE {
                return tracing::warn!(
                    "sink {} is behind; it gets the rest at the next start",
                    self.name
                );
            }
            thread::sleep(Duration::from_millis(5));
        }
    }
}

struct Follower {
    name: String,
    output: Box<dyn Output>,
    cursor: Cursor,
    saved: CursorFile,
    store: Store,
    tip: Arc<Tip>,
    recorder: Recorder,
    delivered: Arc<AtomicU64>,
    last_delivery: SystemTime,
    /// Lines up to here have been reported as missing.
    reported: u64,
}

impl Follower {
    fn run(mut self) {
        let mut failed_at = None;
        while let Err(error) = self.follow() {
            if failed_at.replace(self.cursor.next_seq) != Some(self.cursor.next_seq) {
                tracing::error!(
                    "sink {}: {error}; trying again, and losing nothing meanwhile",
                    self.name
                );
            }
            thread::sleep(RETRY);
        }
    }

    fn follow(&mut self) -> io::Result<()> {
        self.output.open(&mut self.cursor)?;
        let mut reader = Reader::new(self.store.clone(), self.cursor.next_seq);
        let mut lines = Vec::new();
        loop {
            let durable = self.tip.get();
            lines.clear();
            match reader.read(durable, &mut lines)? {
                Step::Lines => {
                    self.output.deliver(&lines, &mut self.cursor)?;
                    self.cursor.next_seq = reader.next_seq();
                    self.last_delivery = SystemTime::now();
                    self.delivered.fetch_add(1, Ordering::Relaxed);
                    self.saved.save(&self.cursor)?;
                }
                Step::CaughtUp if durable.closed => {
                    return self.output.close().and_then(|()| self.saved.sync());
                }
                Step::CaughtUp => self.tip.wait_past(durable, Duration::from_secs(60)),
                Step::Missing { first, last, aside } if last > self.reported => {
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
                Step::Missing { .. } => {}
            }
        }
    }
}
