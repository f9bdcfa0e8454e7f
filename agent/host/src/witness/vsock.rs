//! The two vsock witnesses. Both hooks are host-wide.

use std::{cell::RefCell, rc::Rc};

use anyhow::{Context, Result};
use aya::{
    Btf, Ebpf,
    maps::{HashMap, MapData},
    programs::FExit,
};
use crosswitness_common::vmm::{VsockEntry, VsockKey};
use crosswitness_kernel::{
    Plain, configure, loader, objects, program, take_map,
    tracefs::{self, Format},
};

use super::subjects::{SightingQueue, Subjects, Watch};

const TRACEPOINTS: [&str; 2] = ["virtio_transport_recv_pkt", "virtio_transport_alloc_pkt"];
const CONNECT: &str = "unix_stream_connect";

/// Sees the connects that a VMM makes for its guest.
pub(crate) struct HybridWitness {
    subjects: Rc<Subjects>,
    _programs: Ebpf,
}

impl HybridWitness {
    /// Attaches nothing.
    pub(crate) fn load_program() -> Result<Ebpf> {
        let mut object = loader().load(objects::HYBRID_VSOCK)?;
        let btf = Btf::from_sys_fs().context("the kernel has no BTF")?;
        let loaded = program::<FExit>(&mut object, CONNECT)?.load(CONNECT, &btf);
        loaded.with_context(|| format!("cannot trace {CONNECT}")).map(|()| object)
    }

    pub(super) fn load(host_wide: bool) -> Result<Rc<Self>> {
        super::require_host_wide(host_wide)?;
        let mut object = Self::load_program()?;
        let attached = program::<FExit>(&mut object, CONNECT)?.attach();
        attached.with_context(|| format!("cannot trace {CONNECT}"))?;
        Ok(Rc::new(Self { subjects: Subjects::take(&mut object)?, _programs: object }))
    }

    pub(crate) fn watch(&self, pid: i32, queue: SightingQueue) -> Result<Watch> {
        self.subjects.watch(pid as u64, queue)
    }
}

/// Sees the packets of vhost-vsock. Its tracepoints exist only once that module is loaded.
pub(crate) struct VhostWitness {
    subjects: Rc<Subjects>,
    connections: RefCell<HashMap<MapData, Plain<VsockKey>, Plain<VsockEntry>>>,
    _programs: Ebpf,
}

impl VhostWitness {
    pub(super) fn load(host_wide: bool) -> Result<Rc<Self>> {
        super::require_host_wide(host_wide)?;
        let offsets =
            [Format::vsock_offsets(TRACEPOINTS[0])?, Format::vsock_offsets(TRACEPOINTS[1])?];
        let mut object = loader().load(objects::VHOST_VSOCK)?;
        configure(&mut object, "OFFSETS", offsets)?;
        TRACEPOINTS.into_iter().try_for_each(|name| tracefs::attach(&mut object, "vsock", name))?;
        let connections = RefCell::new(take_map(&mut object, "CONNECTIONS")?);
        Ok(Rc::new(Self { subjects: Subjects::take(&mut object)?, connections, _programs: object }))
    }

    pub(crate) fn watch(&self, cid: u32, queue: SightingQueue) -> Result<Watch> {
        self.subjects.watch(cid.into(), queue)
    }

    /// Removes the connections of a CID that is no longer watched, and returns them.
    pub(crate) fn take_open(&self, cid: u32) -> Vec<(VsockKey, VsockEntry)> {
        let mut table = self.connections.borrow_mut();
        let open: Vec<_> = table
            .iter()
            .flatten()
            .map(|(key, entry)| (key.0, entry.0))
            .filter(|(key, _)| key.cid == cid)
            .collect();
        open.iter().for_each(|(key, _)| _ = table.remove(&Plain(*key)));
        open
    }
}
