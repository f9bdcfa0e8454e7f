//! The cgroup witness: what a VMM itself connects to and runs.

use std::{cell::RefCell, fs::File, os::unix::fs::MetadataExt, path::Path, rc::Rc};

use anyhow::{Context, Result, ensure};
use aya::{
    Ebpf,
    programs::{CgroupAttachMode, CgroupSockAddr, cgroup_sock_addr::CgroupSockAddrLink},
};
use crosswitness_common::vmm::VmmOffsets;
use crosswitness_kernel::{
    brief, configure, loader, objects, program,
    tracefs::{self, Format},
};

use super::subjects::{SightingQueue, Subjects, Watch};

const SOCKET_HOOKS: [&str; 4] = ["connect4", "connect6", "sendmsg4", "sendmsg6"];
const ROOT_INODE: u64 = 1;

pub(crate) struct CgroupWitness {
    object: RefCell<Ebpf>,
    subjects: Rc<Subjects>,
    /// Whether execs, exits and OOM kills are seen. Their hooks are host-wide.
    pub(crate) processes: Result<(), String>,
}

pub(crate) struct CgroupWatch {
    // Detached before the watch ends, so that its last records are delivered.
    _links: Vec<CgroupSockAddrLink>,
    pub(crate) watch: Watch,
    pub(crate) inode: u64,
}

impl CgroupWitness {
    /// Attaches nothing.
    pub(crate) fn load_programs() -> Result<Ebpf> {
        let mut object = loader().load(objects::VMM)?;
        for name in SOCKET_HOOKS {
            program::<CgroupSockAddr>(&mut object, name)?.load()?;
        }
        Ok(object)
    }

    pub(super) fn load(host_wide: bool) -> Result<Rc<Self>> {
        let mut object = Self::load_programs()?;
        let processes =
            super::require_host_wide(host_wide).and_then(|()| trace_processes(&mut object));
        let subjects = Subjects::take(&mut object)?;
        Ok(Rc::new(Self {
            object: RefCell::new(object),
            subjects,
            processes: processes.map_err(|error| brief(&error)),
        }))
    }

    pub(crate) fn attach(&self, path: &Path, queue: SightingQueue) -> Result<CgroupWatch> {
        let cgroup =
            File::open(path).with_context(|| format!("cannot open cgroup {}", path.display()))?;
        let is_v2 = rustix::fs::fstatfs(&cgroup)?.f_type == libc::CGROUP2_SUPER_MAGIC;
        ensure!(is_v2, "{} is not a cgroup v2 folder", path.display());
        // A cgroup's id is its folder's inode.
        let inode = cgroup.metadata()?.ino();
        ensure!(inode != ROOT_INODE, "{} is the root cgroup, which is no one VM's", path.display());
        let (watch, mut object) = (self.subjects.watch(inode, queue)?, self.object.borrow_mut());
        let attach = |name| {
            let hook: &mut CgroupSockAddr = program(&mut object, name)?;
            let link = hook.attach(&cgroup, CgroupAttachMode::Single)?;
            Ok(hook.take_link(link)?)
        };
        let links = SOCKET_HOOKS.into_iter().map(attach).collect::<Result<_>>();
        Ok(CgroupWatch {
            _links: links.with_context(|| format!("cannot attach to {}", path.display()))?,
            watch,
            inode,
        })
    }
}

fn trace_processes(object: &mut Ebpf) -> Result<()> {
    let exec_filename = Format::read("sched", "sched_process_exec")?.offset("filename")?;
    let victim_pid = Format::read("oom", "mark_victim")?.offset("pid")?;
    configure(object, "OFFSETS", VmmOffsets { exec_filename, victim_pid })?;
    [("oom", "mark_victim"), ("sched", "sched_process_exit"), ("sched", "sched_process_exec")]
        .into_iter()
        .try_for_each(|(category, name)| tracefs::attach(object, category, name))
}
