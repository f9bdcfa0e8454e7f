//! The records that wait for the host. Adding one never waits: the oldest make way, whole, and
//! their number is the next thing that the host is sent.

use std::{
    collections::{BTreeMap, VecDeque},
    time::SystemTime,
};

use humantime_serde::re::humantime::format_rfc3339_nanos;
use serde::Serialize;

use super::settings::Buffer;

/// The `src` of our own records.
pub(super) const SUPERVISOR: &str = "supervisor";

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub(super) enum Body<'a> {
    Log {
        msg: &'a str,
        /// The line goes on in the next record.
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        partial: bool,
    },
    Start,
    Exit {
        code: i32,
        #[serde(skip_serializing_if = "Option::is_none")]
        signal: Option<&'a str>,
    },
    Drop {
        count: u64,
    },
}

#[derive(Serialize)]
struct Record<'a> {
    ts: String,
    src: &'a str,
    pid: u32,
    stream: &'a str,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    tags: &'a BTreeMap<String, String>,
    #[serde(flatten)]
    body: Body<'a>,
}

pub(super) struct Ring {
    limits: Buffer,
    tags: BTreeMap<String, String>,
    lines: VecDeque<Vec<u8>>,
    bytes: usize,
    dropped: u64,
}

impl Ring {
    pub(super) fn new(limits: Buffer, tags: BTreeMap<String, String>) -> Self {
        Self { limits, tags, lines: VecDeque::new(), bytes: 0, dropped: 0 }
    }

    fn line(&self, src: &str, pid: u32, stream: &str, body: Body) -> Vec<u8> {
        let record = Record {
            ts: format_rfc3339_nanos(SystemTime::now()).to_string(),
            src,
            pid,
            stream,
            tags: &self.tags,
            body,
        };
        let mut line = serde_json::to_vec(&record).expect("its keys are text");
        line.push(b'\n');
        line.shrink_to_fit();
        line
    }

    pub(super) fn push(&mut self, src: &str, pid: u32, stream: &str, body: Body) {
        let line = self.line(src, pid, stream, body);
        self.bytes += line.len();
        self.lines.push_back(line);
        let is_over = |amount: usize, limit: usize| limit != 0 && amount > limit;
        while is_over(self.bytes, self.limits.max_bytes)
            || is_over(self.lines.len(), self.limits.max_records)
        {
            self.bytes -= self.lines.pop_front().map_or(0, |line| line.len());
            self.dropped += 1;
        }
    }

    /// Our own word, which also goes to standard error.
    pub(super) fn say(&mut self, msg: &str) {
        crate::say(msg);
        self.push(SUPERVISOR, std::process::id(), "-", Body::Log { msg, partial: false });
    }

    /// How many records the host has not been given, the dropped ones too.
    pub(super) fn owed(&self) -> u64 {
        self.lines.len() as u64 + self.dropped
    }

    /// Moves lines to `out` until that has `most` bytes.
    pub(super) fn take(&mut self, out: &mut Vec<u8>, most: usize) {
        if self.dropped != 0 {
            let count = std::mem::take(&mut self.dropped);
            out.extend(self.line(SUPERVISOR, std::process::id(), "-", Body::Drop { count }));
        }
        while let Some(line) = self.lines.pop_front_if(|_| out.len() < most) {
            self.bytes -= line.len();
            out.extend(line);
        }
    }
}
