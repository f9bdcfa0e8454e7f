//! The TAP witness: loads the link programs once, and attaches an entry program to each device.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    io,
    os::fd::OwnedFd,
    path::Path,
    rc::Rc,
    sync::Arc,
};

use anyhow::{Context, Result, anyhow};
use aya::{
    Ebpf, EbpfLoader,
    maps::ProgramArray,
    programs::{
        LinkOrder, ProgramError, SchedClassifier, SocketFilter, TcAttachType, links::FdLink,
        tc::TcAttachOptions,
    },
};
use crosswitness_common::flow::{FlowRecord, LinkName, MAX_LINKS, target};
use crosswitness_kernel::{
    configure,
    flows::{Flows, Quota, Timeouts},
    link::{LinkMaps, Records, Sizes},
    mounts, objects, packet_socket, program, take_map,
};
use tokio::{sync::mpsc, task};

use super::{
    netns::{self, Device, Namespace},
    offloads,
};
use crate::readable::Readable;

const SIZES: Sizes = Sizes { links: MAX_LINKS, flows: 1 << 18, ring_bytes: 2 << 20 };
/// What one share of one link may have in the ring and in its VM's queue.
const RECORDS_PER_SHARE: u64 = 2048;
const SHARED_WITH_ENTRIES: [&str; 3] = ["CURRENT_LINK", "CLASSIFIERS", "FILTERS"];

/// Unbounded in name only: the kernel stops announcing at [`RECORDS_PER_SHARE`].
pub(crate) type RecordQueue = mpsc::UnboundedSender<FlowRecord>;

/// What keeps our programs on a device. Dropping it detaches them, and nothing else.
pub(crate) enum Hook {
    Tcx(#[expect(dead_code, reason = "held until detaching")] [FdLink; 2]),
    /// For kernels before 6.6. It takes no qdisc, so it cannot get in a runtime's way.
    PacketSocket(#[expect(dead_code, reason = "held until detaching")] OwnedFd),
}

impl Hook {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Tcx(_) => "tcx",
            Self::PacketSocket(_) => "packet_socket",
        }
    }
}

pub(crate) struct Attachment {
    pub(crate) link: u32,
    pub(crate) flows: Flows,
    pub(crate) hook: Hook,
}

pub(crate) struct TapWitness {
    maps: Arc<LinkMaps>,
    records: RefCell<Records>,
    queues: RefCell<HashMap<u32, RecordQueue>>,
    last_link: Cell<u32>,
    entry_loader: RefCell<EbpfLoader<'static>>,
    /// The file system through which the objects share maps.
    _pins: OwnedFd,
}

fn share_maps(loader: &mut EbpfLoader, folder: &Path) {
    for name in SHARED_WITH_ENTRIES {
        loader.map_pin_path(name, folder.join(name));
    }
}

impl TapWitness {
    pub(crate) fn load() -> Result<Rc<Self>> {
        let pins = mounts::detached("bpf")?;
        let mut loader = crosswitness_kernel::loader();
        SIZES.apply(&mut loader);
        share_maps(&mut loader, &mounts::path_of(&pins));
        let mut shared = loader
            .load(objects::LINK)
            .context("the kernel refused our eBPF maps; Linux 5.15 or later is needed")?;
        let mut entry = loader.load(objects::LINK_ENTRY)?;
        hand_over_to(&mut shared, &mut entry).context("the kernel refused our eBPF programs")?;
        forward_log(&mut shared)?;
        let (maps, records) = LinkMaps::take(&mut shared)?;
        let ring = Readable::new(&records.0)?;
        let witness = Rc::new(Self {
            maps: Arc::new(maps),
            records: RefCell::new(records),
            queues: RefCell::default(),
            last_link: Cell::new(0),
            entry_loader: RefCell::new(loader),
            _pins: pins,
        });
        let dispatcher = witness.clone();
        task::spawn_local(async move {
            loop {
                ring.wait().await;
                dispatcher.dispatch();
                task::yield_now().await;
            }
        });
        Ok(witness)
    }

    /// Moves what is in the ring to the VMs' queues.
    pub(crate) fn dispatch(&self) {
        let queues = self.queues.borrow();
        for record in &mut *self.records.borrow_mut() {
            if let Some(queue) = queues.get(&record.key.link) {
                let _ = queue.send(record);
            }
        }
    }

    pub(crate) async fn attach(
        &self,
        namespace: &Namespace,
        device: &Device,
        flows: u64,
        queue: RecordQueue,
    ) -> Result<Attachment> {
        let link = self.reserve_link(queue)?;
        let attachment = async {
            let quota = Quota { flows, records: RECORDS_PER_SHARE };
            let mut flows = Flows::new(self.maps.clone(), link, quota, Timeouts::HOST)?;
            flows.set_segments(segments(namespace, device).await)?;
            let mut entry = self.entry_loader.borrow_mut().load(objects::LINK_ENTRY)?;
            let name = LinkName { id: link, guest_is_peer: (!device.is_macvtap).into() };
            configure(&mut entry, "NAME", name)?;
            let device = device.clone();
            let hook = namespace.enter(move || hook(&mut entry, &device)).await?;
            Ok(Attachment { link, flows, hook })
        };
        attachment.await.inspect_err(|_| self.release(link))
    }

    /// Detaches the hook, and queues the link's last records.
    pub(crate) async fn detach(&self, link: u32, hook: Hook) {
        // Detaching waits for an RCU grace period, which the other VMs should not.
        let _ = netns::inside(None, move || Ok(drop(hook))).await;
        self.dispatch();
        self.release(link);
    }

    /// Ids are not used again, so that a late record cannot be credited to another VM.
    fn reserve_link(&self, queue: RecordQueue) -> Result<u32> {
        let mut queues = self.queues.borrow_mut();
        let candidates = (1..=MAX_LINKS).map(|step| self.last_link.get().wrapping_add(step));
        let mut free = candidates
            .filter(|id| *id != 0 && queues.keys().all(|used| used % MAX_LINKS != id % MAX_LINKS));
        let link = free
            .next()
            .ok_or_else(|| anyhow!("already witnessing the limit of {MAX_LINKS} devices"))?;
        self.last_link.set(link);
        queues.insert(link, queue);
        Ok(link)
    }

    fn release(&self, link: u32) {
        self.queues.borrow_mut().remove(&link);
    }
}

/// Bits of [`crosswitness_common::flow::segments`]. If the device will not say, bursts count as one.
pub(crate) async fn segments(namespace: &Namespace, device: &Device) -> u32 {
    let name = device.name.clone();
    namespace.enter(move || Ok(offloads::segmented_in_software(&name)?)).await.unwrap_or(0)
}

/// Loads the shared programs, and puts them where entry programs find them.
fn hand_over_to(shared: &mut Ebpf, entry: &mut Ebpf) -> Result<()> {
    let mut classifiers: ProgramArray<_> = take_map(entry, "CLASSIFIERS")?;
    for (index, name) in [(target::INGRESS, "tcx_ingress"), (target::EGRESS, "tcx_egress")] {
        let classifier: &mut SchedClassifier = program(shared, name)?;
        classifier.load()?;
        classifiers.set(index, classifier.fd()?, 0)?;
    }
    let filter: &mut SocketFilter = program(shared, "packet_socket")?;
    filter.load()?;
    Ok(take_map::<ProgramArray<_>>(entry, "FILTERS")?.set(0, filter.fd()?, 0)?)
}

fn forward_log(object: &mut Ebpf) -> Result<()> {
    let mut logger = aya_log::EbpfLogger::init(object)?;
    let ring = Readable::new(&logger)?;
    task::spawn_local(async move {
        loop {
            ring.wait().await;
            logger.flush();
        }
    });
    Ok(())
}

/// Call it inside the device's namespace. Whether there is TCX is found by trying.
fn hook(entry: &mut Ebpf, device: &Device) -> Result<Hook> {
    let mut tcx = |name: &str, direction: TcAttachType| -> Result<FdLink> {
        let classifier: &mut SchedClassifier = program(entry, name)?;
        classifier.load()?;
        // First, because a program ahead of us could redirect packets out of our sight.
        let link = classifier.attach_with_options(
            &device.name,
            direction,
            TcAttachOptions::TcxOrder(LinkOrder::first()),
        )?;
        Ok(classifier.take_link(link)?.try_into()?)
    };
    // What goes to the guest comes first, so that no reply is seen without its request.
    let mut order = [("cw_egress", TcAttachType::Egress), ("cw_ingress", TcAttachType::Ingress)];
    if device.is_macvtap {
        order.reverse();
    }
    match tcx(order[0].0, order[0].1) {
        Ok(first) => Ok(Hook::Tcx([first, tcx(order[1].0, order[1].1)?])),
        Err(error) if lacks_tcx(&error) => {
            let filter: &mut SocketFilter = program(entry, "cw_socket")?;
            filter.load()?;
            Ok(Hook::PacketSocket(packet_socket::attach(filter, device.index)?))
        }
        Err(error) => Err(error),
    }
}

fn lacks_tcx(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(ProgramError::SyscallError(call)) if call.io_error.kind() == io::ErrorKind::InvalidInput)
}
