//! The body of a guest frame. On the wire it is a CBOR map after a 4-byte little-endian length.
//!
//! There is no field for the VM's identity: only the channel that a frame came through can say
//! whose it is. Keys that are not listed here are skipped.

use alloc::{string::String, vec::Vec};

use serde::{Deserialize, Serialize};

pub const PORT: u32 = 9001;
pub const CONTENT_VERSION: u16 = 1;
pub const MAX_CONTENT_VERSION: u16 = 511;
pub const MAX_BODY_BYTES: usize = 65_536;

/// Values of [`Frame::probe_source`].
pub mod source {
    pub const HELLO: &str = "agent.hello";
    pub const HEARTBEAT: &str = "agent.heartbeat";
    pub const CONNECT: &str = "net.connect_attempted";
    pub const CLOSED: &str = "net.closed";
    /// After a redial: a connection that is still open, for a host that may not know of it.
    pub const STILL_OPEN: &str = "net.still_open";
    pub const SPAWNED: &str = "process.spawned";
    pub const EXITED: &str = "process.exited";
}

/// The item of [`Frame::declares`] that promises a declaration for every outgoing flow.
pub const NET: &str = "net";

/// The first five fields are CellOS's, in its order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frame {
    pub content_version: u16,
    pub probe_source: String,
    pub guest_pid: u32,
    pub guest_comm: String,
    pub guest_monotonic_ns: u64,

    #[serde(skip_serializing_if = "Option::is_none")]
    pub declares: Option<Vec<String>>,
    /// Takes `vsock` out of a promise of `net`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub omits_vsock: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heartbeat_ms: Option<u64>,
    /// How many declarations the guest has lost since its program started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dropped: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proto: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dst_addr: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dst_port: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub src_port: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tx_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rx_bytes: Option<u64>,
    /// The guest first saw this TCP connection after its handshake.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub midstream: Option<bool>,
    /// The declaration waited for the host to come back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub buffered: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub guest_ppid: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exe: Option<String>,
}

impl Frame {
    pub fn new(source: &str, pid: u32, comm: &str, monotonic_ns: u64) -> Self {
        Self {
            content_version: CONTENT_VERSION,
            probe_source: source.into(),
            guest_pid: pid,
            guest_comm: comm.into(),
            guest_monotonic_ns: monotonic_ns,
            ..Self::default()
        }
    }
}
