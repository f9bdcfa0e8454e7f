//! Routes the records of a hook that all VMs share to the VM whose cgroup, process or CID they are
//! about. The kernel reports only on subjects that are watched, and each has its own budget.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    rc::Rc,
};

use anyhow::{Context, Result};
use aya::{
    Ebpf,
    maps::{self, MapData, RingBuf},
};
use crosswitness_common::vmm::{Budget, VmmRecord, VsockRecord};
use crosswitness_kernel::{Plain, take_map};
use tokio::{sync::mpsc, task};

use crate::readable::Readable;

#[derive(Clone)]
pub(crate) enum Sighting {
    Vmm(Box<VmmRecord>),
    Vsock(VsockRecord),
}

impl Sighting {
    fn read(bytes: &[u8]) -> (u64, Self) {
        match bytemuck::try_pod_read_unaligned::<VsockRecord>(bytes) {
            Ok(record) => (record.key.cid.into(), Self::Vsock(record)),
            Err(_) => {
                let record: VmmRecord = bytemuck::pod_read_unaligned(bytes);
                (record.subject, Self::Vmm(record.into()))
            }
        }
    }
}

pub(crate) type SightingQueue = mpsc::Sender<Sighting>;

struct Watcher {
    queue: SightingQueue,
    overflowed: Cell<u64>,
}

pub(crate) struct Subjects {
    budgets: RefCell<maps::HashMap<MapData, u64, Plain<Budget>>>,
    ring: RefCell<RingBuf<MapData>>,
    /// One vsock daemon can serve several VMs.
    watchers: RefCell<HashMap<u64, Vec<Rc<Watcher>>>>,
}

impl Subjects {
    /// Takes `BUDGETS` and `RECORDS` from an object whose programs are loaded.
    pub(super) fn take(object: &mut Ebpf) -> Result<Rc<Self>> {
        let ring: RingBuf<MapData> = take_map(object, "RECORDS")?;
        let readable = Readable::new(&ring)?;
        let budgets = RefCell::new(take_map(object, "BUDGETS")?);
        let subjects =
            Rc::new(Self { budgets, ring: RefCell::new(ring), watchers: RefCell::default() });
        let dispatcher = subjects.clone();
        task::spawn_local(async move {
            loop {
                readable.wait().await;
                dispatcher.dispatch();
                task::yield_now().await;
            }
        });
        Ok(subjects)
    }

    pub(super) fn watch(self: &Rc<Self>, subject: u64, queue: SightingQueue) -> Result<Watch> {
        // What is still in the ring is about whoever had this number before.
        self.dispatch();
        if !self.watchers.borrow().contains_key(&subject) {
            self.budgets
                .borrow_mut()
                .insert(subject, Plain(Budget::default()), 0)
                .context("too many VMs")?;
        }
        let watcher = Rc::new(Watcher { queue, overflowed: Cell::new(0) });
        self.watchers.borrow_mut().entry(subject).or_default().push(watcher.clone());
        let mut watch = Watch { subjects: self.clone(), subject, watcher, reported: (0, 0) };
        watch.take_losses();
        Ok(watch)
    }

    fn dispatch(&self) {
        let (mut ring, watchers) = (self.ring.borrow_mut(), self.watchers.borrow());
        while let Some((subject, sighting)) = ring.next().map(|item| Sighting::read(&item)) {
            for watcher in watchers.get(&subject).into_iter().flatten() {
                if watcher.queue.try_send(sighting.clone()).is_err() {
                    watcher.overflowed.update(|count| count + 1);
                }
            }
        }
    }
}

/// The kernel reports on the subject for as long as this lives.
pub(crate) struct Watch {
    subjects: Rc<Subjects>,
    subject: u64,
    watcher: Rc<Watcher>,
    reported: (u64, u64),
}

impl Watch {
    /// Since the last call: records over the subject's quota, and records that we had no room for.
    pub(crate) fn take_losses(&mut self) -> (u64, u64) {
        let budget = self.subjects.budgets.borrow().get(&self.subject, 0);
        let totals = budget.map_or(self.reported, |budget| (budget.0.over_quota, budget.0.no_room));
        let before = std::mem::replace(&mut self.reported, totals);
        (totals.0 - before.0, totals.1 - before.1 + self.watcher.overflowed.take())
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.subjects.dispatch();
        let mut all = self.subjects.watchers.borrow_mut();
        let watchers = all.entry(self.subject).or_default();
        watchers.retain(|watcher| !Rc::ptr_eq(watcher, &self.watcher));
        if watchers.is_empty() {
            all.remove(&self.subject);
            let _ = self.subjects.budgets.borrow_mut().remove(&self.subject);
        }
    }
}
