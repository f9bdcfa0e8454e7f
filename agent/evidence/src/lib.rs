//! Events, signing, checkpoints and verification. `docs/evidence.md` specifies the format.
//!
//! Nothing here needs a kernel, a runtime or a privilege, so an auditor can use it as it is.
#![forbid(unsafe_code)]

pub mod batch;
pub mod checkpoint;
pub mod data;
mod draft;
pub mod envelope;
pub mod event;
pub mod extract;
pub mod ingest;
pub mod keys;
mod merkle;
pub mod seal;
pub mod text;
pub mod verdict;
pub mod verify;
pub mod withheld;
