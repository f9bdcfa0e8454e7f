//! The local socket on which workloads declare their own events, as lines of JSON. A line that is
//! taken gets no answer, and one that is not gets a line that says why.

use std::{
    collections::BTreeMap,
    fs::{self, Permissions},
    io::{ErrorKind, Read},
    os::unix::{
        fs::{FileTypeExt, PermissionsExt},
        net::{UnixListener, UnixStream},
    },
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result};
use crosswitness_common::claims::{APP_EVENT, Attribute, Claims};
use crosswitness_gateway::allowlist::Target;
use rustix::{
    event::{PollFd, PollFlags},
    net::{SendFlags, send, sockopt},
};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::outbox::Outbox;

const MAX_CLIENTS: usize = 64;
const MAX_LINE_BYTES: usize = 64 << 10;
/// With more frames than this in the outbox, an event is dropped: connections matter more.
const MAX_WAITING: usize = 512;
/// The host holds it against the guest if the channel is flooded, so clients are read no faster.
const BYTES_PER_SECOND: usize = 256 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Said {
    event: String,
    #[serde(default)]
    attributes: BTreeMap<String, Value>,
    traceparent: Option<String>,
    target: Option<Target>,
}

/// Evidence has no floats, so such a number becomes its text.
fn attribute((name, value): (String, Value)) -> Result<(String, Attribute), String> {
    match value {
        Value::Bool(flag) => Ok((name, Attribute::Flag(flag))),
        Value::Number(number) => Ok((
            name,
            number.as_i64().map_or_else(|| Attribute::Text(number.to_string()), Attribute::Number),
        )),
        Value::String(text) => Ok((name, Attribute::Text(text))),
        _ => Err("an attribute is text, a number, true or false".into()),
    }
}

fn parse(line: &[u8]) -> Result<Claims, String> {
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
    let Said { event, attributes, traceparent, target } =
        serde_json::from_slice(line).map_err(|error| error.to_string())?;
    let mut claims = Claims::default();
    (claims.event, claims.traceparent, claims.target) =
        (Some(event), traceparent, target.map(Into::into));
    claims.attributes = attributes.into_iter().map(attribute).collect::<Result<_, _>>()?;
    claims.check().map(|()| claims).map_err(Into::into)
}

struct Client {
    socket: UnixStream,
    /// As the kernel says.
    pid: u32,
    comm: String,
    unfinished: Vec<u8>,
    lines: u64,
}

impl Client {
    fn refuse(&self, why: &str) {
        let _ = send(
            &self.socket,
            format!("{}\n", json!({"error": why, "line": self.lines})).as_bytes(),
            SendFlags::NOSIGNAL,
        );
    }

    fn take(&mut self, line: &[u8], outbox: &mut Outbox) {
        self.lines += 1;
        match parse(line) {
            _ if line.trim_ascii().is_empty() => {}
            Ok(_) if outbox.frames.len() >= MAX_WAITING => {
                outbox.dropped += 1;
                self.refuse("the host is away or behind; the event is counted as dropped");
            }
            Ok(claims) => outbox
                .frames
                .push_back((crate::frame(APP_EVENT, self.pid, &self.comm), Some(claims.into()))),
            Err(why) => self.refuse(&why),
        }
    }

    /// Returns how much it read, or `None` once it has ended.
    fn read(&mut self, outbox: &mut Outbox) -> Option<usize> {
        let mut buffer = [0; 4096];
        let count = match self.socket.read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Some(0),
            read => read.unwrap_or(0),
        };
        let mut bytes = std::mem::take(&mut self.unfinished);
        bytes.extend(&buffer[..count]);
        for line in bytes.split_inclusive(|byte| *byte == b'\n') {
            if line.ends_with(b"\n") || count == 0 {
                self.take(line, outbox)
            } else {
                self.unfinished = line.into()
            }
        }
        if self.unfinished.len() > MAX_LINE_BYTES {
            self.refuse("a line is at most 64 KiB");
            return None;
        }
        Some(count).filter(|count| *count != 0)
    }
}

pub(crate) struct Apps {
    listener: UnixListener,
    clients: Vec<Client>,
    /// The second that we are in, and what has been read in it.
    spent: (u64, usize),
}

impl Apps {
    pub(crate) fn listen(path: &Path) -> Result<Self> {
        let is_left_over = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket())
            && UnixStream::connect(path).is_err();
        let bind = || {
            is_left_over.then(|| fs::remove_file(path)).transpose()?;
            let listener = UnixListener::bind(path)?;
            fs::set_permissions(path, Permissions::from_mode(0o666))?;
            listener.set_nonblocking(true).map(|()| listener)
        };
        Ok(Self {
            listener: bind().with_context(|| format!("cannot listen on {}", path.display()))?,
            clients: Vec::new(),
            spent: (0, 0),
        })
    }

    /// It has read its share for this second.
    pub(crate) fn is_resting(&self) -> bool {
        self.spent.1 >= BYTES_PER_SECOND
    }

    pub(crate) fn interest(&self) -> impl Iterator<Item = PollFd<'_>> {
        let listener =
            (self.clients.len() < MAX_CLIENTS).then(|| PollFd::new(&self.listener, PollFlags::IN));
        self.clients
            .iter()
            .filter(|_| !self.is_resting())
            .map(|client| PollFd::new(&client.socket, PollFlags::IN))
            .chain(listener)
    }

    pub(crate) fn collect(&mut self, now: Duration, outbox: &mut Outbox) {
        while self.clients.len() < MAX_CLIENTS
            && let Ok((socket, _)) = self.listener.accept()
            && socket.set_nonblocking(true).is_ok()
        {
            let pid = sockopt::socket_peercred(&socket).map_or(0, |peer| peer.pid.as_raw_pid());
            let comm = procfs::process::Process::new(pid)
                .and_then(|process| process.stat())
                .map(|stat| stat.comm);
            self.clients.push(Client {
                socket,
                pid: pid as u32,
                comm: comm.unwrap_or_default(),
                unfinished: Vec::new(),
                lines: 0,
            });
        }
        if self.spent.0 != now.as_secs() {
            self.spent = (now.as_secs(), 0);
        }
        if !self.is_resting() {
            self.clients.retain_mut(|client| {
                client.read(outbox).inspect(|count| self.spent.1 += count).is_some()
            });
        }
    }
}
