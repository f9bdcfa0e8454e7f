//! What the kernel programs, the host agent and the guest program must agree on.
#![no_std]
#![forbid(unsafe_code)]

#[cfg(feature = "frames")]
extern crate alloc;

pub mod flow;
#[cfg(feature = "frames")]
pub mod frame;
pub mod packet;
pub mod plain;
pub mod process;
#[cfg(feature = "frames")]
pub mod proto;
pub mod slot;
pub mod vmm;
