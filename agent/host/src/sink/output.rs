//! Where a sink's lines go, as its follower sees that.

use std::{
    io::{self, IsTerminal, Write},
    time::Duration,
};

use crosswitness_evidence::text::printable_json;

use super::{cursor::Cursor, file::FileOutput, remote::Remote};
use crate::config;

pub(super) enum Delivery {
    Done,
    /// Nothing was delivered, and the next portion will be smaller.
    Again,
    /// This many of the lines will never get there.
    Refused(u64, String),
}

/// How an output is fed.
pub(super) struct Pace {
    /// It is offered this much at once, if the log has it.
    pub(super) bytes: usize,
    /// The least time between deliveries, unless it is behind.
    pub(super) interval: Duration,
    pub(super) longest_backoff: Duration,
}

pub(super) trait Output: Send {
    /// Gets ready to deliver, first or after a failure. May move the cursor to where the
    /// destination shows that it really is.
    fn open(&mut self, cursor: &mut Cursor) -> io::Result<()>;
    /// Delivers whole lines.
    fn deliver(&mut self, lines: &[u8], cursor: &mut Cursor) -> io::Result<Delivery>;
    fn close(&mut self) -> io::Result<()>;

    fn pace(&self) -> Pace {
        Pace { bytes: 1, interval: Duration::ZERO, longest_backoff: Duration::ZERO }
    }

    /// How many bytes of these lines it takes next. With 0 it waits for more.
    fn portion(&self, lines: &[u8]) -> usize {
        lines.len()
    }

    /// How long the destination has asked to be left alone, with its last failure.
    fn asked_to_wait(&mut self) -> Duration {
        Duration::ZERO
    }
}

/// It touches nothing until it is opened.
pub(super) fn of(sink: &config::Sink, node: &str) -> Box<dyn Output> {
    match (&sink.path, &sink.url) {
        (Some(path), _) => Box::new(FileOutput::new(path)),
        (_, Some(_)) => Box::new(Remote::new(sink, node)),
        _ => Box::new(Stdout),
    }
}

struct Stdout;

impl Output for Stdout {
    fn open(&mut self, _: &mut Cursor) -> io::Result<()> {
        Ok(())
    }

    fn deliver(&mut self, lines: &[u8], _: &mut Cursor) -> io::Result<Delivery> {
        match io::stdout().is_terminal() {
            true => io::stdout()
                .write_all(printable_json(&String::from_utf8_lossy(lines)).as_bytes())?,
            false => io::stdout().write_all(lines)?,
        }
        Ok(Delivery::Done)
    }

    fn close(&mut self) -> io::Result<()> {
        io::stdout().flush()
    }
}
