//! What a connection's thread is told, and what it tells.

use std::{io, net::IpAddr, os::fd::BorrowedFd, time::Duration};

use serde::{Deserialize, Serialize};
use socket2::Socket;

use crate::{
    allowlist::{Allowlist, Target},
    dial::System,
    inbound,
    link::Link,
    proxy, relay,
    stamp::Stamp,
};

/// It holds the rules as they were when the connection came, so a reload changes only new ones.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Job {
    pub task: Task,
    pub idle_timeout: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Task {
    Proxy(Allowlist),
    ToTcp(Target),
    ToVsock(Option<Sniff>),
    Relay {
        stamp: Option<Stamp>,
        max_line_bytes: usize,
    },
    /// Answers one HTTP request for `/metrics` with this.
    Metrics(String),
}

/// Where a client's first bytes say where it wants to go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Sniff {
    HttpHost,
    TlsSni,
    /// A request to a proxy further on.
    #[serde(skip_deserializing)]
    Proxy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Decision {
    Allowed,
    /// The allowlist does not have it.
    Denied,
    /// A wildcard has it, and it resolves only to addresses that no wildcard opens.
    Guarded,
    /// No request came, or none that could be read.
    Malformed,
    /// The host had no room for it, or was stopping.
    Refused,
}

/// A guest's wish to reach a TCP server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Asked {
    pub target: Option<Target>,
    pub decision: Decision,
    /// The first that it resolved to.
    pub address: Option<IpAddr>,
    /// It is a CONNECT, or a bridge.
    pub tunnel: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    #[default]
    Finished,
    Idle,
    Stopped,
    Reset,
    Unreachable,
    Denied,
    Malformed,
    Refused,
    NoRoute,
    OutputFailed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Closing {
    pub ending: Ending,
    /// Bytes that were passed on from whoever opened the connection, and to them.
    pub up: u64,
    pub down: u64,
    /// The one that answered.
    pub address: Option<IpAddr>,
}

impl From<Ending> for Closing {
    fn from(ending: Ending) -> Self {
        Self { ending, ..Self::default() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Relayed {
    pub lines: u64,
    pub bytes: u64,
    pub truncated: u64,
}

/// How the far end of a [`Task::ToVsock`] is reached.
pub enum Way {
    Vsock {
        cid: u32,
        port: u32,
    },
    /// A connection to the VMM's socket, which is still to be told the port.
    Hybrid(Socket, u32),
}

pub trait Keeper {
    /// Returns whether it may go on.
    fn ask(&mut self, asked: Asked) -> bool;
    fn route(&mut self, wanted: Option<Target>) -> Result<Way, Ending>;
    /// Whole lines. It may wait, which the guest feels as backpressure.
    fn write(&mut self, lines: &[u8], counts: Relayed) -> io::Result<()>;
}

impl Job {
    /// It ends early once `stop` is readable.
    pub fn run(&self, client: Socket, stop: BorrowedFd, keeper: &mut dyn Keeper) -> Closing {
        let outcome = Link::new(client, stop).and_then(|client| match &self.task {
            Task::Proxy(allowlist) => {
                proxy::serve(&client, allowlist, self.idle_timeout, &System, keeper)
            }
            Task::ToTcp(upstream) => proxy::bridge(&client, upstream, self.idle_timeout, keeper),
            Task::ToVsock(sniff) => inbound::serve(&client, *sniff, self.idle_timeout, keeper),
            Task::Relay { stamp, max_line_bytes } => {
                Ok(relay::serve(&client, stamp.as_ref(), *max_line_bytes, keeper))
            }
            Task::Metrics(text) => inbound::answer_scrape(&client, text),
        });
        outcome.unwrap_or_else(Closing::from)
    }
}
