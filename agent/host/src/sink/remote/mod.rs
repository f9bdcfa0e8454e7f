//! Sinks on other machines, and what is done when one says no.
//!
//! Invariants:
//! - Lines are passed over only if the destination, which works, has refused these very lines.
//!   Whatever else goes wrong is waited out.
//! - Whole batches go together where they fit, so a collector can prove them as they come.

mod collector;
mod http;
mod nats;
mod otlp;
mod otlp_wire;

use std::{
    io,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use crosswitness_evidence::{event::Kind, ingest::Credentials, withheld};
use zeroize::Zeroizing;

use super::{
    cursor::Cursor,
    output::{Delivery, Output, Pace},
};
use crate::{
    config::{Sink, SinkKind},
    files,
};

const INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
const GIVE_UP_AFTER: Duration = Duration::from_secs(24 * 3600);

enum Failure {
    /// With how long we were asked to wait.
    Later(anyhow::Error, Duration),
    TooLarge,
    /// It will never take these lines, or else nothing at all.
    Refused(String),
    /// Likewise, but an operator may yet allow them.
    Forbidden(String),
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Later(error, Duration::ZERO)
    }
}

trait Destination: Send {
    /// With no lines, it only asks whether the destination takes anything from us.
    fn send(&mut self, lines: &[u8]) -> Result<Delivery, Failure>;
}

/// Reads all the files that the sink names, and makes no connection.
fn prepare(sink: &Sink, node: &str) -> Result<Box<dyn Destination>> {
    let url = sink.url.as_deref().unwrap_or_default().trim_end_matches('/');
    Ok(match sink.kind {
        SinkKind::Collector => Box::new(collector::Collector::new(url, sink, node)?),
        SinkKind::Nats => Box::new(nats::Nats::new(url, sink, node)?),
        _ => Box::new(otlp::Otlp::new(url, sink, node)?),
    })
}

pub(crate) fn check_files(sink: &Sink, node: &str) -> Result<()> {
    if sink.url.is_some() { prepare(sink, node).map(drop) } else { Ok(()) }
}

/// They are read for each delivery, so that new ones need no reload.
fn read_credentials(path: &Path, node: &str) -> Result<Credentials> {
    // The parser's error may quote the secret.
    let credentials =
        serde_json::from_str::<Credentials>(&Zeroizing::new(files::read_text(path)?)).ok();
    let credentials = credentials.with_context(|| {
        format!("{} is not what `crosswitness-collector enroll` writes", path.display())
    })?;
    let (theirs, file) = (&credentials.owner.node, path.display());
    ensure!(
        theirs.eq_ignore_ascii_case(node),
        "{file} is for node {theirs:?}, and this is {node:?}"
    );
    Ok(credentials)
}

fn each_line(lines: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    lines.split(|byte| *byte == b'\n').filter(|line| !line.is_empty())
}

/// Where each line ends, with whether it is a checkpoint. The type is among a line's first members.
fn ends(lines: &[u8]) -> impl Iterator<Item = (usize, bool)> {
    let (prefix, name) = Kind::Checkpoint.type_name();
    let sought =
        memchr::memmem::Finder::new(&format!(r#","type":"{prefix}{name}","datacontenttype":"#))
            .into_owned();
    let mut start = 0;
    memchr::memchr_iter(b'\n', lines).map(move |end| {
        let line = &lines[std::mem::replace(&mut start, end + 1)..end];
        (end + 1, sought.find(&line[..line.len().min(256)]).is_some())
    })
}

pub(super) struct Remote {
    sink: Sink,
    node: String,
    destination: Option<Box<dyn Destination>>,
    /// The most that is sent at once. It shrinks when that is too much, and creeps back.
    bytes: usize,
    /// So many batches go one at a time, since one of them was refused.
    suspects: usize,
    forbidden_since: Option<Instant>,
    /// It has refused even an empty request, and gets no lines until it takes one.
    is_shut: bool,
    wait: Duration,
}

impl Remote {
    pub(super) fn new(sink: &Sink, node: &str) -> Self {
        Self {
            sink: sink.clone(),
            node: node.into(),
            destination: None,
            bytes: Self::most_bytes(sink),
            suspects: 0,
            forbidden_since: None,
            is_shut: false,
            wait: Duration::ZERO,
        }
    }

    fn most_bytes(sink: &Sink) -> usize {
        if sink.kind == SinkKind::Collector { 4 << 20 } else { 1 << 20 }
    }

    fn send(&mut self, lines: &[u8]) -> Result<Delivery, Failure> {
        self.destination.as_mut().context("it is not open")?.send(lines)
    }

    fn fail(&mut self, failure: Failure) -> io::Error {
        io::Error::other(match failure {
            Failure::Later(error, wait) => {
                self.wait = wait;
                format!("{error:#}")
            }
            Failure::TooLarge => "it says that even an empty request is too large".into(),
            Failure::Refused(why) | Failure::Forbidden(why) => why,
        })
    }

    /// Fails if the fault is the destination's, and not that of some lines.
    fn probe(&mut self) -> Result<(), Failure> {
        let answer = self.send(&[]);
        self.is_shut = answer.is_err();
        answer.map(drop)
    }

    fn offer(&mut self, lines: &[u8]) -> Result<Delivery, Failure> {
        let failure = match self.send(lines) {
            Err(later @ Failure::Later(..)) => return Err(later),
            Err(failure) => failure,
            Ok(delivery) => {
                self.forbidden_since = None;
                self.bytes = Self::most_bytes(&self.sink).min(self.bytes + self.bytes / 16 + 1);
                return Ok(delivery);
            }
        };
        self.probe()?;
        let (count, batches) =
            (ends(lines).count() as u64, ends(lines).filter(|(_, closes)| *closes).count());
        match failure {
            Failure::TooLarge if count > 1 => {
                self.bytes = self.bytes.min(lines.len()) / 2;
                Ok(Delivery::Again)
            }
            // With a stub in its place, the rest of its batch can still be proven.
            Failure::TooLarge => {
                let mut stub = Vec::new();
                withheld::all(if batches == 0 { lines } else { &[] }, &mut stub);
                match self.send(&stub) {
                    Err(later @ Failure::Later(..)) => Err(later),
                    _ => Ok(Delivery::Refused(
                        1,
                        format!("a line of {} bytes is too large for it", lines.len()),
                    )),
                }
            }
            // OTLP forbids sending any of it again.
            _ if batches > 1 && self.sink.kind != SinkKind::Otlp => {
                self.suspects = batches;
                Ok(Delivery::Again)
            }
            Failure::Forbidden(why)
                if self.forbidden_since.get_or_insert_with(Instant::now).elapsed()
                    < self.sink.give_up_after.unwrap_or(GIVE_UP_AFTER) =>
            {
                Err(anyhow!(why).into())
            }
            Failure::Forbidden(why) | Failure::Refused(why) => Ok(Delivery::Refused(count, why)),
            later => Err(later),
        }
    }
}

impl Output for Remote {
    fn open(&mut self, _: &mut Cursor) -> io::Result<()> {
        self.destination =
            Some(prepare(&self.sink, &self.node).map_err(|error| self.fail(error.into()))?);
        if self.is_shut { self.probe().map_err(|failure| self.fail(failure)) } else { Ok(()) }
    }

    fn deliver(&mut self, lines: &[u8], _: &mut Cursor) -> io::Result<Delivery> {
        let delivery = self.offer(lines).map_err(|failure| self.fail(failure))?;
        if !matches!(delivery, Delivery::Again) {
            self.suspects = self.suspects.saturating_sub(1);
        }
        Ok(delivery)
    }

    fn close(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn pace(&self) -> Pace {
        Pace {
            bytes: self.bytes.max(1),
            interval: self.sink.interval.unwrap_or(INTERVAL),
            longest_backoff: LONGEST_BACKOFF,
        }
    }

    fn portion(&self, lines: &[u8]) -> usize {
        let (mut line, mut batch) = (0, 0);
        for (end, is_checkpoint) in ends(lines) {
            if line != 0 && end > self.bytes || batch != 0 && self.suspects != 0 {
                break;
            }
            (line, batch) = (end, if is_checkpoint { end } else { batch });
        }
        if batch == 0 && lines.len() >= self.bytes { line } else { batch }
    }

    fn asked_to_wait(&mut self) -> Duration {
        std::mem::take(&mut self.wait)
    }
}
