//! Sinks. Each is a thread with a cursor over the log, so a slow one holds up nothing else.

mod cursor;
mod file;
mod follower;
mod output;
mod remote;

use std::{
    collections::{BTreeMap, VecDeque},
    path::Path,
    sync::{Arc, atomic::Ordering},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use crosswitness_evidence::event::Class;
use cursor::CursorFile;
pub(crate) use cursor::{exported, position};
use follower::{Control, Follower, Order};
pub(crate) use remote::check_files;

use crate::{
    config::{self, Config},
    files::real,
    http::Readiness,
    log::Log,
    metrics::METRICS,
    signing::{KEY_FILE, VERIFY_KEYS_FILE},
};

const STATE_FILES: [&str; 7] =
    [KEY_FILE, VERIFY_KEYS_FILE, "log", "cursors", "lock", "control.sock", "registered.json"];
const MAX_MARKS: usize = 1024;
/// At a stop, a sink that gets nowhere for this long is left for the next start.
const PATIENCE: Duration = Duration::from_secs(2);

/// Fails for a sink that would write over another, or over one of the agent's own files. It touches nothing.
pub(crate) fn check(sink: &config::Sink, config: &Config) -> Result<()> {
    let Some(path) = &sink.path else { return Ok(()) };
    ensure!(!path.is_dir(), "{} is a folder; check the sink's path", path.display());
    let same = config
        .sinks
        .iter()
        .filter_map(|other| other.path.as_deref())
        .filter(|other| real(other) == real(path));
    ensure!(same.count() == 1, "two sinks write to {}", real(path).display());
    check_apart(path, config).map_err(|error| anyhow::anyhow!("{error}; check the sink's path"))
}

fn check_apart(path: &Path, config: &Config) -> Result<()> {
    let state = STATE_FILES.map(|name| real(&config.state_dir).join(name));
    let given = config.origins.files.iter().chain(&config.signing.key_file);
    let given = given.chain(config.sinks.iter().flat_map(config::Sink::inputs));
    let mut own = state.into_iter().chain(given.map(|path| real(path)));
    ensure!(
        !own.any(|own| real(path).starts_with(own)),
        "{} is one of the agent's own files",
        path.display()
    );
    Ok(())
}

/// Fails if guests would be writing into evidence, or into anything else of the agent's.
pub(crate) fn check_guests_file(path: &Path, config: &Config) -> Result<()> {
    let mut sinks = config.sinks.iter().filter_map(|sink| sink.path.as_deref());
    ensure!(sinks.all(|sink| real(sink) != real(path)), "{} is a sink's file", path.display());
    check_apart(path, config)
}

/// Sinks that are known to be able to start.
pub(crate) struct Plan(BTreeMap<String, Planned>);

struct Planned {
    output: Box<dyn output::Output>,
    /// It has settings that may have changed while its name has not.
    is_remote: bool,
    cap: Class,
    saved: CursorFile,
}

impl Plan {
    /// Fails for a sink that could never work.
    pub(crate) fn new(config: &Config) -> Result<Self> {
        config.sinks.iter().try_for_each(|sink| check(sink, config))?;
        let mut planned = BTreeMap::new();
        for sink in &config.sinks {
            let name = sink.name();
            let Some(cap) = sink.cap(&config.export) else {
                let origin = config.origins.of("export.remote");
                tracing::warn!("sink {name} is off: {origin} forbids remote export");
                continue;
            };
            let writable = sink.path.as_deref().map_or(Ok(()), file::check);
            writable.with_context(|| format!("cannot write to {name}; check the sink's path"))?;
            let saved = CursorFile::open(&config.state_dir, &name)
                .with_context(|| format!("cannot open the cursor of sink {name}"))?;
            let (output, is_remote) = (output::of(sink, &config.node()), sink.url.is_some());
            planned.insert(name, Planned { output, is_remote, cap, saved });
        }
        Ok(Self(planned))
    }
}

struct Running {
    control: Arc<Control>,
    thread: JoinHandle<()>,
    /// Where the log ended at some times, for those that the sink has not reached.
    marks: VecDeque<(u64, Instant)>,
}

impl Running {
    fn is_wanted(&self) -> bool {
        matches!(*self.control.order(), Order::Deliver(_))
    }
}

pub(crate) struct Sinks(BTreeMap<String, Running>, Readiness);

impl Sinks {
    /// A failing sink says why in `troubles`, under its name.
    pub(crate) fn new(troubles: Readiness) -> Self {
        Self(BTreeMap::new(), troubles)
    }

    /// Starts, retires and changes the caps of sinks. One that stays is not interrupted.
    pub(crate) fn apply(&mut self, Plan(mut planned): Plan, log: &Log) {
        self.0.retain(|name, running| {
            let mut order = running.control.order();
            if *order == Order::Retired {
                return false;
            }
            let wanted = planned.remove(name);
            *order = wanted.as_ref().map_or(Order::Retire, |wanted| Order::Deliver(wanted.cap));
            *running.control.successor() =
                wanted.filter(|wanted| wanted.is_remote).map(|wanted| wanted.output);
            if *order == Order::Retire {
                METRICS.forget_sink(name);
            }
            true
        });
        log.tip.wake();
        for (name, Planned { output, cap, saved, .. }) in planned {
            let follower = Follower::new(name.clone(), output, saved, cap, log, self.1.clone());
            let (control, errors) =
                (follower.control.clone(), METRICS.sink_errors.with_label_values(&[&name]));
            match thread::Builder::new().name("sink".into()).spawn(|| follower.run()) {
                Ok(thread) => {
                    drop(self.0.insert(name, Running { control, thread, marks: VecDeque::new() }))
                }
                Err(error) => {
                    errors.inc();
                    tracing::error!("sink {name} cannot start: {error}; reload to try again");
                }
            }
        }
    }

    /// Sets the lag metrics. A sink that is stuck could not do that itself.
    pub(crate) fn measure(&mut self, log: &Log) {
        let end = log.tip.get().next_seq;
        for (name, running) in self.0.iter_mut().filter(|(_, running)| running.is_wanted()) {
            let (reached, marks) =
                (running.control.next_seq.load(Ordering::Relaxed), &mut running.marks);
            if marks.len() == MAX_MARKS {
                *marks = marks.iter().copied().step_by(2).collect();
            }
            marks.push_back((end, Instant::now()));
            while marks.pop_front_if(|(seq, _)| *seq <= reached).is_some() {}
            let late = marks.front().map_or(Duration::ZERO, |(_, since)| since.elapsed());
            METRICS.sink_lag.with_label_values(&[name]).set(late.as_secs() as i64);
            METRICS
                .sink_backlog
                .with_label_values(&[name])
                .set(end.saturating_sub(reached.max(1)) as i64);
        }
    }

    /// Waits for the rest of a closed log to be delivered.
    pub(crate) fn finish(self) {
        for (name, running) in self.0.into_iter().filter(|(_, running)| running.is_wanted()) {
            let mut progress = (0, Instant::now());
            while !running.thread.is_finished() {
                let reached = running.control.next_seq.load(Ordering::Relaxed);
                if reached != progress.0 {
                    progress = (reached, Instant::now());
                } else if progress.1.elapsed() > PATIENCE {
                    tracing::warn!("sink {name} is behind; it gets the rest at the next start");
                    break;
                }
                thread::sleep(Duration::from_millis(5));
            }
        }
    }
}
