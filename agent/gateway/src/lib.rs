//! The services of a guest that has only vsock. `docs/gateway.md` describes them.
//!
//! Each connection is one thread that does one [`job::Job`]. It knows nothing of VMs: its
//! [`job::Keeper`] accepted the connection, knows whose it is, and keeps the record.
//!
//! Invariants:
//! - Nothing is resolved that the allowlist does not name, and nothing is dialled before the keeper
//!   has agreed.
//! - Every buffer is bounded, and so is every wait but that for a guest's next log line.
#![forbid(unsafe_code)]

pub mod allowlist;
mod body;
mod dial;
pub mod file;
mod inbound;
pub mod job;
mod link;
pub mod metrics;
pub mod output;
mod proxy;
mod pump;
mod relay;
mod request;
pub mod stamp;
pub mod worker;

/// Feeds these bytes to each parser of what a guest or a client sends.
#[doc(hidden)]
pub fn fuzz(bytes: &[u8]) {
    let _ = (
        request::Request::parse(bytes),
        request::host_of(bytes),
        body::Body::chunked().admit(bytes),
    );
    stamp::Stamp::new(Some(3), &stamp::Enrich::default(), Some("a")).write(bytes, &mut Vec::new());
}
