//! What the guest's kernel reports about processes and the sockets that they own.

use bytemuck::{Pod, Zeroable};

use crate::flow::FlowKey;

pub const PATH_BYTES: usize = 256;

/// Values of [`ProcessRecord::kind`].
pub mod change {
    pub const FORK: u32 = 0;
    pub const EXEC: u32 = 1;
    pub const EXIT: u32 = 2;
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Task {
    pub pid: u32,
    pub comm: [u8; 16],
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct ProcessRecord {
    pub time_ns: u64,
    pub kind: u32,
    /// The new process of a fork.
    pub child: u32,
    /// The process that forked, ran a program or exited.
    pub task: Task,
    pub padding: u32,
    /// The program of an exec, padded with NULs that are not sent through the ring.
    pub path: [u8; PATH_BYTES],
}

/// Where tracepoints keep their fields. It differs between kernels, so tracefs is asked.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct ProcessOffsets {
    pub newtask_pid: u32,
    pub newtask_clone_flags: u32,
    pub exec_filename: u32,
}

/// Looks up the process behind a flow.
#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct OwnerKey {
    pub remote_addr: [u8; 16],
    pub guest_port: u16,
    pub remote_port: u16,
    pub proto: u32,
}

impl OwnerKey {
    #[inline(always)]
    pub fn exact(key: &FlowKey) -> Self {
        let FlowKey { remote_addr, guest_port, remote_port, proto, .. } = *key;
        Self { remote_addr, guest_port, remote_port, proto: proto.into() }
    }

    /// Still matches after source NAT inside the guest.
    #[inline(always)]
    pub fn by_destination(key: &FlowKey) -> Self {
        Self { guest_port: 0, ..Self::exact(key) }
    }

    /// Still matches after destination NAT inside the guest.
    #[inline(always)]
    pub fn by_source_port(key: &FlowKey) -> Self {
        Self { remote_addr: [0; 16], remote_port: 0, ..Self::exact(key) }
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Owner {
    /// When the socket last sent, to within a second.
    pub time_ns: u64,
    pub task: Task,
    pub padding: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct VsockConnect {
    pub task: Task,
    pub src_port: u32,
    pub dst_port: u32,
}
