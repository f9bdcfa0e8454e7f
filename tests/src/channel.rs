//! The guest's end of the channel, for scenarios that play the guest themselves.

use std::{io::Write, os::unix::net::UnixStream, path::Path};

use anyhow::Result;
use serde_json::{Value, json};

/// A frame with the five CellOS keys, and those of `extra` added or put in their place.
pub fn frame(source: &str, extra: Value) -> Vec<u8> {
    let mut map = json!({"content_version": 1, "probe_source": source, "guest_pid": 311,
        "guest_comm": "curl", "guest_monotonic_ns": 1});
    for (key, value) in extra.as_object().into_iter().flatten() {
        map[key] = value.clone();
    }
    let mut body = Vec::new();
    ciborium::into_writer(&map, &mut body).expect("writing to memory cannot fail");
    with_length(&body)
}

pub fn with_length(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes(), body].concat()
}

pub fn connect_frame(proto: &str, src_port: u16, to: &str, dst_port: u16) -> Vec<u8> {
    frame(
        "net.connect_attempted",
        json!({"proto": proto, "src_port": src_port, "dst_addr": to, "dst_port": dst_port}),
    )
}

pub struct Channel(pub UnixStream);

impl Channel {
    /// `base` is the VM's `vsock_uds`.
    pub fn dial(base: &Path) -> Result<Self> {
        Ok(Self(UnixStream::connect(format!("{}_9001", base.display()))?))
    }

    pub fn send(&self, bytes: &[u8]) -> Result<()> {
        Ok((&self.0).write_all(bytes)?)
    }

    pub fn declare(&self, proto: &str, src_port: u16, to: &str, dst_port: u16) -> Result<()> {
        self.send(&connect_frame(proto, src_port, to, dst_port))
    }
}
