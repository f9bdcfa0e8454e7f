//! What the kernel reports about a VMM's own doings, and about vsock.

use bytemuck::{Pod, Zeroable};

use crate::process::{PATH_BYTES, Task};

/// Values of [`VmmRecord::action`].
pub mod action {
    pub const CONNECT: u32 = 0;
    pub const SEND: u32 = 1;
    pub const EXEC: u32 = 2;
    pub const EXIT: u32 = 3;
    pub const OOM_KILL: u32 = 4;
    /// A connect to a Unix socket whose name ends as a hybrid vsock port's does.
    pub const HYBRID_CONNECT: u32 = 5;
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct VmmRecord {
    /// The key of the [`Budget`] that paid for it: a cgroup's id, or a process's.
    pub subject: u64,
    /// IPv4 addresses are in their IPv4-mapped form.
    pub address: [u8; 16],
    pub task: Task,
    pub action: u32,
    pub proto: u16,
    pub port: u16,
    /// What a hybrid connect returned.
    pub status: i32,
    /// Ended by a NUL.
    pub path: [u8; PATH_BYTES],
}

/// One subject's share of a ring. A subject that has none is not watched.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Budget {
    /// The second that `used` counts.
    pub second: u64,
    pub used: u64,
    pub over_quota: u64,
    /// Lost because what all subjects share was full.
    pub no_room: u64,
    /// For a CID: its connections in the table.
    pub open: u64,
}

pub const RECORDS_PER_SECOND: u64 = 1000;
pub const CONNECTIONS_PER_CID: u64 = 2048;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct VmmOffsets {
    pub exec_filename: u32,
    pub victim_pid: u32,
}

/// The fields of a virtio-vsock tracepoint.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct VsockOffsets {
    pub src_cid: u32,
    pub src_port: u32,
    pub dst_cid: u32,
    pub dst_port: u32,
    pub len: u32,
    pub op: u32,
}

/// Operations of virtio-vsock.
pub mod op {
    pub const REQUEST: u16 = 1;
    pub const RESPONSE: u16 = 2;
    pub const RESET: u16 = 3;
    pub const DATA: u16 = 5;
}

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct VsockKey {
    pub cid: u32,
    pub guest_port: u32,
    pub host_port: u32,
}

/// Values of [`VsockEntry::opener`].
pub mod opener {
    pub const GUEST: u32 = 0;
    pub const HOST: u32 = 1;
    /// It was open before we watched.
    pub const UNKNOWN: u32 = 2;
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct VsockEntry {
    pub sent: u64,
    pub received: u64,
    pub opener: u32,
    pub accepted: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct VsockRecord {
    pub entry: VsockEntry,
    pub key: VsockKey,
    pub closed: u32,
}
