//! The TAP witness: loads the link programs once, and attaches an entry program to each device.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    io,
    os::fd::OwnedFd,
    path::{Path, PathBuf},
    rc::Rc,
    sync::Arc,
    time::Duration,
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
use crosswitness_common::{
    flow::{FlowEntry, FlowKey, LinkName, MAX_LINKS, target},
    slot::SLOTS,
};
use crosswitness_evidence::seal::Run;
use crosswitness_kernel::{
    configure,
    flows::{Change, Flows, Quota, Timeouts},
    link::{self, LinkMaps, Record, Records, Sizes},
    objects, packet_socket, program, take_map,
};
use tokio::{sync::mpsc, task, time};

use super::{
    netns::{self, Device, Namespace},
    offloads,
    pins::{self, Owner, Pins},
};
use crate::readable::Readable;

const SIZES: Sizes = Sizes { links: MAX_LINKS, flows: 1 << 18, slots: SLOTS, ring_bytes: 4 << 20 };
/// What one share of one link may have in the ring and in its VM's queue.
const RECORDS_PER_SHARE: u64 = 2048;
/// The pause after each reading of the ring, in which records gather to be handled together.
const GATHER: Duration = Duration::from_millis(1);
const PAYLOAD_BYTES: u64 = 256 << 10;
/// The first three are how entry programs find the shared ones. The rest is what must survive us.
const PINNED_MAPS: [&str; 9] = [
    "CURRENT_LINK",
    "CLASSIFIERS",
    "FILTERS",
    "FLOWS",
    "SLOTS",
    "RECORDS",
    "CONTROLS",
    "TALLIES",
    "DATAGRAMS",
];

/// Unbounded in name only: the kernel stops announcing when a link's [`Quota`] is used up.
pub(crate) type RecordQueue = mpsc::UnboundedSender<Record>;

/// What keeps our programs on a device.
pub(crate) enum Hook {
    Tcx([FdLink; 2]),
    /// TCX links that outlive the agent. Holds their folder.
    Pinned(PathBuf),
    /// For kernels before 6.6. It takes no qdisc, so it cannot get in a runtime's way.
    PacketSocket(#[expect(dead_code, reason = "held until detaching")] OwnedFd),
}

impl Hook {
    pub(crate) fn name(&self) -> &'static str {
        if matches!(self, Self::PacketSocket(_)) { "packet_socket" } else { "tcx" }
    }
}

pub(crate) struct Attachment {
    pub(crate) link: u32,
    pub(crate) flows: Flows,
    pub(crate) hook: Hook,
}

/// A link that an earlier agent left, with all that it has counted since.
pub(crate) struct Left {
    link: u32,
    pub(crate) owner: Owner,
    /// Its device still exists.
    pub(crate) attached: bool,
    records: mpsc::UnboundedReceiver<Record>,
    entries: Vec<(FlowKey, FlowEntry)>,
}

pub(crate) struct TapWitness {
    maps: Arc<LinkMaps>,
    records: RefCell<Records>,
    queues: RefCell<HashMap<u32, RecordQueue>>,
    last_link: Cell<u32>,
    entry_loader: RefCell<EbpfLoader<'static>>,
    pins: Pins,
    left: RefCell<Vec<Left>>,
}

fn quota(flows: u64) -> Quota {
    Quota { flows, records: RECORDS_PER_SHARE, payload_bytes: PAYLOAD_BYTES }
}

impl TapWitness {
    pub(super) fn load(pin_dir: Option<&Path>, stream: &str, state_dir: &Path) -> Result<Rc<Self>> {
        let complain = |error: &anyhow::Error| {
            tracing::warn!(
                "TAPs go unwitnessed while no agent runs: {error:#}; check witness.pin_dir"
            )
        };
        let lasting = pin_dir
            .and_then(|root| Pins::lasting(root, stream, state_dir).inspect_err(complain).ok());
        let pins = lasting.map_or_else(Pins::passing, Ok)?;
        let mut loader = crosswitness_kernel::loader();
        SIZES.apply(&mut loader);
        for name in PINNED_MAPS {
            loader.map_pin_path(name, pins.folder.join(name));
        }
        let mut shared = loader
            .load(objects::LINK)
            .context("the kernel refused our eBPF maps; Linux 6.1 or later is needed")?;
        let mut entry = loader.load(objects::LINK_ENTRY)?;
        hand_over_to(&mut shared, &mut entry)
            .context("the kernel refused our eBPF programs; Linux 6.1 or later is needed")?;
        forward_log(&mut shared)?;
        let (maps, records) = LinkMaps::take(&mut shared, SIZES)?;
        let ring = Readable::new(&records.0)?;
        let witness = Rc::new(Self {
            maps: Arc::new(maps),
            records: RefCell::new(records),
            queues: RefCell::default(),
            last_link: Cell::new(0),
            entry_loader: RefCell::new(loader),
            pins,
            left: RefCell::default(),
        });
        witness.gather_what_was_left()?;
        let dispatcher = witness.clone();
        task::spawn_local(async move {
            loop {
                ring.wait().await;
                dispatcher.dispatch();
                time::sleep(GATHER).await;
            }
        });
        Ok(witness)
    }

    fn gather_what_was_left(&self) -> Result<()> {
        let mut left = HashMap::new();
        for (link, owner, attached) in self.pins.left() {
            let (queue, records) = mpsc::unbounded_channel();
            self.queues.borrow_mut().insert(link, queue);
            self.last_link.set(self.last_link.get().max(link));
            left.insert(link, Left { link, owner, attached, records, entries: Vec::new() });
        }
        self.dispatch();
        let mut orphans = Vec::new();
        self.maps.scan(|key, entry| match left.get_mut(&key.link) {
            Some(left) => left.entries.push((*key, *entry)),
            None => orphans.push((*key, *entry)),
        })?;
        self.maps.discard(orphans);
        self.left.replace(left.into_values().collect());
        Ok(())
    }

    /// The runs whose links nobody has claimed, and whether each link is still on its device.
    pub(crate) fn unclaimed(&self) -> Vec<(Run, bool)> {
        self.left.borrow().iter().map(|left| (left.owner.run.clone(), left.attached)).collect()
    }

    pub(crate) fn claim(&self, run: &Run) -> Vec<Left> {
        self.left.borrow_mut().extract_if(.., |left| left.owner.run == *run).collect()
    }

    pub(crate) fn adopt(
        &self,
        mut left: Left,
        flows: u64,
        queue: RecordQueue,
        changes: &mut Vec<Change>,
    ) -> Result<Attachment> {
        self.dispatch();
        self.queues.borrow_mut().insert(left.link, queue);
        let records = std::iter::from_fn(|| left.records.try_recv().ok()).collect();
        left.entries.sort_by_key(|(_, entry)| entry.opened_ns);
        let (link, folder) = (left.link, self.pins.link_folder(left.link));
        let flows = Flows::adopt(
            (self.maps.clone(), link),
            quota(flows),
            Timeouts::HOST,
            (records, left.entries),
            changes,
        );
        Ok(Attachment {
            link,
            flows: flows.inspect_err(|_| pins::remove_link(&folder))?,
            hook: Hook::Pinned(folder),
        })
    }

    /// Moves what is in the ring to the VMs' queues.
    pub(crate) fn dispatch(&self) {
        let queues = self.queues.borrow();
        for record in &mut *self.records.borrow_mut() {
            if let Some(queue) = queues.get(&record.link()) {
                let _ = queue.send(record);
            }
        }
    }

    pub(crate) async fn attach(
        &self,
        run: &Run,
        namespace: &Namespace,
        device: &Device,
        flows: u64,
        queue: RecordQueue,
    ) -> Result<Attachment> {
        let link = self.reserve_link(queue)?;
        let attachment = async {
            let mut flows = Flows::new(self.maps.clone(), link, quota(flows), Timeouts::HOST)?;
            flows.set_segments(segments(namespace, device).await)?;
            let mut entry = self.entry_loader.borrow_mut().load(objects::LINK_ENTRY)?;
            configure(
                &mut entry,
                "NAME",
                LinkName { id: link, guest_is_peer: (!device.is_macvtap).into() },
            )?;
            let owner = Owner {
                run: run.clone(),
                tap: device.name.clone(),
                netns: namespace.inode(),
                index: device.index,
            };
            let device = device.clone();
            let hook = match namespace.enter(move || hook(&mut entry, &device)).await? {
                Hook::Tcx(links) if self.pins.lasting => {
                    Hook::Pinned(self.pins.keep(link, links, &owner)?)
                }
                hook => hook,
            };
            Ok(Attachment { link, flows, hook })
        };
        attachment.await.inspect_err(|_| {
            self.maps.remove_link(link);
            self.release(link);
        })
    }

    /// Queues the link's last records. The hook is detached, unless it can and `may_stay`.
    /// Returns whether it stays.
    pub(crate) async fn detach(&self, link: u32, hook: Hook, may_stay: bool) -> bool {
        let stays = may_stay && matches!(hook, Hook::Pinned(_));
        // Detaching waits for an RCU grace period, which the other VMs should not.
        let detach = move || {
            if let (Hook::Pinned(folder), false) = (hook, stays) {
                pins::remove_link(&folder);
            }
            Ok(())
        };
        let _ = netns::inside(None, detach).await;
        self.dispatch();
        if !stays {
            self.release(link);
        }
        stays
    }

    /// For when the agent stops.
    pub(crate) fn remove_pins(&self, even_if_used: bool) {
        self.pins.remove(even_if_used);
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

/// Whether the kernel takes the programs. Nothing is attached or pinned.
pub(crate) fn try_loading() -> Result<()> {
    let mut loader = crosswitness_kernel::loader();
    Sizes { links: 1, flows: 1, slots: 1, ring_bytes: 1 << 16 }.apply(&mut loader);
    hand_over_to(&mut loader.load(objects::LINK)?, &mut loader.load(objects::LINK_ENTRY)?)
}

/// It only asks.
pub(crate) fn has_tcx() -> bool {
    SchedClassifier::query_tcx("lo", TcAttachType::Ingress).is_ok()
}

/// Loads the shared programs, and puts them where entry programs find them.
fn hand_over_to(shared: &mut Ebpf, entry: &mut Ebpf) -> Result<()> {
    let mut classifiers: ProgramArray<_> = take_map(entry, "CLASSIFIERS")?;
    for (index, name) in [(target::INGRESS, "tcx_ingress"), (target::EGRESS, "tcx_egress")] {
        let classifier: &mut SchedClassifier = program(shared, name)?;
        classifier.load()?;
        classifiers.set(index, classifier.fd()?, 0)?;
    }
    link::hand_over_to_filter(shared, entry).map(drop)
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
