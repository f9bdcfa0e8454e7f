//! The agent's own log, on standard error.

use std::io::{self, IsTerminal};

use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{EnvFilter, Layer, Registry, fmt, prelude::*, reload};

use crate::config::{LogFormat, Recording};

/// We report what goes wrong in these libraries ourselves, and only once.
const USUAL: &str =
    "info,netlink_packet_route=error,netlink_proto=error,kube_client=off,kube_runtime=off";

pub(crate) struct Logging {
    filter: reload::Handle<EnvFilter, Registry>,
    _flushes: WorkerGuard,
}

fn filter(recording: Recording) -> EnvFilter {
    let chosen = std::env::var("RUST_LOG").ok().filter(|levels| !levels.is_empty());
    let more = if recording == Recording::Debug { ",crosswitness=debug" } else { "" };
    EnvFilter::new(chosen.unwrap_or(USUAL.into()) + more)
}

impl Logging {
    pub(crate) fn start(format: LogFormat, recording: Recording) -> Self {
        // On a thread of its own: a blocked standard error must not keep us from accepting.
        let (writer, flushes) =
            NonBlockingBuilder::default().buffered_lines_limit(4096).finish(io::stderr());
        let terminal = io::stderr().is_terminal();
        let lines = fmt::layer().with_target(false).with_writer(writer);
        let lines = match (format, terminal) {
            (LogFormat::Json, _) | (LogFormat::Auto, false) => {
                lines.json().flatten_event(true).boxed()
            }
            _ => lines.with_ansi(terminal).boxed(),
        };
        let (levels, filter) = reload::Layer::new(filter(recording));
        tracing_subscriber::registry().with(levels).with(lines).init();
        Self { filter, _flushes: flushes }
    }

    pub(crate) fn follow(&self, recording: Recording) {
        // It fails only if the subscriber is gone.
        let _ = self.filter.reload(filter(recording));
    }
}
