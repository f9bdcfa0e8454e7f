//! What the kernel programs, the host agent and the guest program must agree on.
#![no_std]
#![forbid(unsafe_code)]

#[cfg(feature = "frames")]
extern crate alloc;

#[cfg(feature = "frames")]
pub mod claims;
pub mod flow;
#[cfg(feature = "frames")]
pub mod frame;
#[cfg(feature = "frames")]
pub mod hello;
pub mod packet;
pub mod plain;
pub mod process;
#[cfg(feature = "frames")]
pub mod proto;
pub mod slot;
pub mod vmm;
