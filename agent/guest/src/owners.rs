//! Finds the process behind a flow.

use anyhow::Result;
use aya::{
    Ebpf,
    maps::{HashMap, MapData},
    programs::{CgroupAttachMode, CgroupSkb, CgroupSkbAttachType, CgroupSock, CgroupSockAddr},
};
use crosswitness_common::process::{Owner, OwnerKey, Task};
use crosswitness_kernel::{Plain, flows::FlowId, loader, mounts, objects, program, take_map};
use rustix::fs::{Mode, OFlags};

/// A packet may wait this long for its neighbour to answer. An older note is another socket's.
const MAX_AGE_NS: u64 = 5_000_000_000;

pub(crate) struct Owners {
    owners: HashMap<MapData, Plain<OwnerKey>, Plain<Owner>>,
    _programs: Ebpf,
}

impl Owners {
    pub(crate) fn attach() -> Result<Self> {
        // A mount of our own, since an image need not mount cgroup2 at all. There is only one tree.
        let root = rustix::fs::openat(
            mounts::detached("cgroup2")?,
            ".",
            OFlags::DIRECTORY | OFlags::CLOEXEC,
            Mode::empty(),
        )?;
        let mut object = loader().load(objects::GUEST_OWNERS)?;
        let mode = CgroupAttachMode::Single;
        let create: &mut CgroupSock = program(&mut object, "sock_create")?;
        create.load()?;
        create.attach(&root, mode)?;
        for name in ["connect4", "connect6", "sendmsg4", "sendmsg6"] {
            let hook: &mut CgroupSockAddr = program(&mut object, name)?;
            hook.load()?;
            hook.attach(&root, mode)?;
        }
        let egress: &mut CgroupSkb = program(&mut object, "egress")?;
        egress.load()?;
        egress.attach(&root, CgroupSkbAttachType::Egress, mode)?;
        Ok(Self { owners: take_map(&mut object, "OWNERS")?, _programs: object })
    }

    /// `None` for what the kernel sends by itself.
    pub(crate) fn of(&self, flow: &FlowId) -> Option<Task> {
        let keys = [OwnerKey::exact, OwnerKey::by_destination, OwnerKey::by_source_port];
        let mut owners =
            keys.into_iter().filter_map(|key| self.owners.get(&Plain(key(&flow.key)), 0).ok());
        owners.find(|owner| owner.0.time_ns + MAX_AGE_NS > flow.opened_ns).map(|owner| owner.0.task)
    }
}
