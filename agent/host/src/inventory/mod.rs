//! Which VMs exist: those that are configured, those that are registered, and those that are found.
//!
//! Invariant: no two VMs hold the same id, TAP, socket or CID. A newcomer that wants one waits
//! until its holder has written its summary.

mod api;
pub(crate) mod cgroups;
mod entries;
mod inspect;
pub(crate) mod process;
pub(crate) mod register;
mod scan;
mod track;
mod vmms;

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    ffi::OsString,
    rc::Rc,
    time::Duration,
};

use anyhow::{Result, anyhow, bail};
pub(crate) use inspect::survey;
use tokio::{
    sync::{mpsc, oneshot, watch},
    task::{self, AbortHandle, JoinSet},
    time,
};

use crate::{
    agent::Host,
    config::VmSpec,
    vm::{
        self, Orders, UNREGISTERED, VM_EXITED,
        status::{Described, Status},
    },
    witness::netns,
};

/// By then discovery has seen every VM that outlived the last agent.
const ROLL_CALL: Duration = Duration::from_secs(4);

type Reply = oneshot::Sender<Result<watch::Receiver<Status>>>;
type Changes = mpsc::UnboundedSender<Change>;

enum Change {
    Found(Box<VmSpec>),
    Gone(i32),
    Register(Box<VmSpec>, Reply),
    Unregister(String, Reply),
    Describe(oneshot::Sender<register::Standing>),
}

#[derive(PartialEq, Eq, Hash)]
enum Claim {
    Tap(u64, String),
    Socket((u64, u64, OsString)),
    Cid(u32),
}

fn claims(spec: &VmSpec) -> HashSet<Claim> {
    let namespace = netns::inode(spec.netns.as_deref()).ok();
    let taps = spec.taps.iter().filter_map(|tap| Some(Claim::Tap(namespace?, tap.clone())));
    let socket = spec.hybrid().and_then(|(socket, _)| socket.identity()).map(Claim::Socket);
    taps.chain(socket).chain(spec.cid.map(Claim::Cid)).collect()
}

struct Slot {
    entry: Option<VmSpec>,
    registered: bool,
    found: Option<VmSpec>,
    claims: HashSet<Claim>,
    orders: watch::Sender<Orders>,
    status: watch::Receiver<Status>,
    /// Waits for the process that the entry names.
    exit: Option<AbortHandle>,
}

impl Slot {
    fn is_stopping(&self) -> bool {
        self.orders.borrow().stop.is_some()
    }

    fn stop(&self, reason: &'static str) {
        self.orders.send_modify(|orders| _ = orders.stop.get_or_insert(reason));
    }

    fn process(&self) -> Option<i32> {
        self.orders.borrow().spec.process()
    }
}

pub(crate) struct Inventory {
    host: Rc<Host>,
    slots: BTreeMap<String, Slot>,
    /// Found, and waiting for another VM to let go or for `discovery.ids` to take it.
    waiting: HashMap<i32, VmSpec>,
    /// Entries of the configuration whose `pid` has exited.
    spent: Vec<VmSpec>,
    tracked: HashSet<i32>,
    /// Each gives its VM's id, if it has a slot.
    tasks: JoinSet<Option<String>>,
    changes: Changes,
    inbox: mpsc::UnboundedReceiver<Change>,
    pids: Option<mpsc::Receiver<i32>>,
    roll_call: Option<time::Instant>,
}

impl Inventory {
    pub(crate) fn start(host: Rc<Host>) -> Result<Self> {
        let config = host.config();
        let (changes, inbox) = mpsc::unbounded_channel();
        register::listen(&config.state_dir, changes.clone())?;
        let discovers = config.discovery.enabled && config.records();
        let pids = discovers.then(|| scan::start(config.witness.host_wide)).transpose()?;
        let wait = if pids.is_some() { ROLL_CALL } else { Duration::from_millis(100) };
        let roll_call = Some(time::Instant::now() + wait);
        let (slots, waiting, spent, tracked, tasks) = Default::default();
        let mut inventory =
            Self { host, slots, waiting, spent, tracked, tasks, changes, inbox, pids, roll_call };
        inventory.open_entries();
        for entry in register::load(&config.state_dir) {
            if entry.pid.is_none_or(|pid| !process::is_ending(pid)) {
                let _ = inventory.register(entry).inspect_err(|error| tracing::warn!("{error:#}"));
            }
        }
        Ok(inventory)
    }

    /// Returns only if a VM's task has failed. Going on without it would be a silent gap.
    pub(crate) async fn run(&mut self) -> anyhow::Error {
        loop {
            let roll_call = self.roll_call;
            let pid = async { self.pids.as_mut()?.recv().await };
            tokio::select! {
                Some(change) = self.inbox.recv() => self.apply(change),
                Some(pid) = pid => {
                    if self.tracked.insert(pid) {
                        task::spawn_local(track::track(self.host.clone(), pid, self.changes.clone()));
                    }
                }
                Some(ended) = self.tasks.join_next() => match ended {
                    Ok(id) => id.into_iter().for_each(|id| self.close(&id)),
                    Err(panic) => return anyhow!("a VM's task failed: {panic}"),
                },
                () = time::sleep_until(roll_call.unwrap_or_else(time::Instant::now)), if roll_call.is_some() => {
                    self.roll_call = None;
                    self.close_vanished_runs();
                }
            }
        }
    }

    pub(crate) async fn stop(mut self, reason: &'static str) {
        self.inbox.close();
        self.slots.values().for_each(|slot| slot.stop(reason));
        while self.tasks.join_next().await.is_some() {}
    }

    fn apply(&mut self, change: Change) {
        match change {
            Change::Found(spec) => self.place(*spec),
            Change::Gone(pid) => {
                self.tracked.remove(&pid);
                self.waiting.remove(&pid);
                self.slots
                    .values()
                    .filter(|slot| slot.process() == Some(pid))
                    .for_each(|slot| slot.stop(VM_EXITED));
            }
            Change::Register(entry, reply) => {
                let _ = reply.send(self.register(*entry));
                self.save();
            }
            Change::Describe(reply) => {
                let all =
                    self.slots.iter().map(|(id, slot)| Described::new(id, &slot.status.borrow()));
                let (settings, troubles) =
                    (self.host.config().described(), self.host.troubles.all());
                let _ = reply.send(register::Standing { vms: all.collect(), settings, troubles });
            }
            Change::Unregister(id, reply) => {
                let slot = self
                    .slots
                    .get(&id)
                    .filter(|slot| slot.registered)
                    .ok_or(anyhow!("vm {id} is not registered"));
                let _ = reply.send(
                    slot.inspect(|slot| slot.stop(UNREGISTERED)).map(|slot| slot.status.clone()),
                );
            }
        }
    }

    fn register(&mut self, entry: VmSpec) -> Result<watch::Receiver<Status>> {
        let (id, wanted) = (entry.id.clone(), claims(&entry));
        if let Some((other, _)) = self
            .slots
            .iter()
            .find(|(other, slot)| **other != id && !slot.claims.is_disjoint(&wanted))
        {
            bail!("vm {id}: vm {other} has one of its TAPs, its vsock_uds or its cid");
        }
        match self.slots.get_mut(&id) {
            None => self.open(id.clone(), Some(entry), true, None),
            Some(slot) if slot.is_stopping() => bail!("vm {id} is being closed; try again"),
            Some(slot) if slot.entry.is_some() && !slot.registered => {
                bail!("vm {id} is in the configuration")
            }
            Some(slot) => {
                (slot.entry, slot.registered) = (Some(entry), true);
                self.update(&id);
            }
        }
        Ok(self.slots[&id].status.clone())
    }

    fn save(&self) {
        let registered = self
            .slots
            .values()
            .filter(|slot| slot.registered)
            .filter_map(|slot| slot.entry.as_ref());
        register::save(&self.host.config().state_dir, &registered.collect::<Vec<_>>());
    }

    /// Gives a process that was found to the VM that it is, or makes it a new one.
    fn place(&mut self, found: VmSpec) {
        let Some(pid) = found.process() else { return };
        self.waiting.remove(&pid);
        let wanted = claims(&found);
        let names_it = |slot: &Slot, entry: &VmSpec| {
            let by_device =
                !slot.claims.is_disjoint(&wanted) || !claims(entry).is_disjoint(&wanted);
            by_device || (entry.id == found.id && entry.pid.is_none())
        };
        let expects_it = |slot: &Slot| {
            slot.found.is_none() && slot.entry.as_ref().is_some_and(|entry| names_it(slot, entry))
        };
        let home = self
            .slots
            .iter()
            .find(|(_, slot)| slot.process() == Some(pid))
            .or_else(|| self.slots.iter().find(|(_, slot)| expects_it(slot)));
        let home = home.map(|(id, _)| id.clone());
        let obstructs = |(id, slot): (&String, &Slot)| match home.as_ref() == Some(id) {
            true => slot.is_stopping(),
            false => {
                !slot.claims.is_disjoint(&wanted)
                    || (home.is_none() && *id == found.id && slot.is_stopping())
            }
        };
        let ignored = home.is_none() && !self.host.config().discovery.takes(&found.id);
        if ignored || self.slots.iter().any(obstructs) {
            self.waiting.insert(pid, found);
            return;
        }
        let Some(id) = home else {
            let taken = self.slots.contains_key(&found.id);
            let id = if taken { format!("{}-{pid}", found.id) } else { found.id.clone() };
            self.open(id.clone(), None, false, Some(found));
            return self.disown_shared_cgroup(&id);
        };
        self.slots.entry(id.clone()).and_modify(|slot| slot.found = Some(found));
        self.update(&id);
        self.disown_shared_cgroup(&id);
    }

    /// A cgroup that was one VM's own is not, once another VMM starts in it.
    fn disown_shared_cgroup(&mut self, newcomer: &str) {
        let Some(pid) = self.slots.get(newcomer).and_then(Slot::process) else { return };
        let memberships = cgroups::memberships(pid);
        let Some(theirs) = cgroups::folder_in(&memberships).ok() else { return };
        let shares =
            |found: &VmSpec| found.cgroup.as_ref().is_some_and(|cgroup| theirs.starts_with(cgroup));
        let others = self
            .slots
            .iter()
            .filter(|(id, slot)| *id != newcomer && slot.found.as_ref().is_some_and(shares));
        for id in others.map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            if let Some(spec) = self.slots.get_mut(&id).and_then(|slot| slot.found.as_mut()) {
                spec.cgroup = None;
                spec.found.iter_mut().for_each(|found| {
                    found.no_cgroup = Some(format!("the VMM shares its cgroup with vm {newcomer}"))
                });
            }
            self.update(&id);
        }
    }

    fn merge(&self, id: &str, entry: Option<VmSpec>, found: Option<VmSpec>) -> VmSpec {
        let spec = match (entry, found) {
            (Some(entry), Some(found)) => entry.over(found),
            (entry, found) => entry.or(found).unwrap_or_default(),
        };
        // A clone that got an id of its own is still under the rules for the id that it gave.
        let rules = &self.host.config().rules;
        VmSpec { id: id.into(), ..spec.under(rules) }.under(rules)
    }

    fn open(&mut self, id: String, entry: Option<VmSpec>, registered: bool, found: Option<VmSpec>) {
        let spec = self.merge(&id, entry.clone(), found.clone());
        let listed = entry.is_some() && !registered;
        if listed && self.host.config().records() {
            self.host.readiness.set(&format!("vm {id}"), Some("starting".into()));
        }
        let (orders, given) = watch::channel(Orders { spec, listed, stop: None });
        let (report, status) = watch::channel(None);
        let (watching, name) = (vm::watch(self.host.clone(), given, report), id.clone());
        self.tasks.spawn_local(async { (watching.await, Some(name)).1 });
        self.slots.insert(
            id.clone(),
            Slot { entry, registered, found, claims: HashSet::new(), orders, status, exit: None },
        );
        self.update(&id);
    }

    fn update(&mut self, id: &str) {
        let Some(slot) = self.slots.get(id) else { return };
        let spec = self.merge(id, slot.entry.clone(), slot.found.clone());
        let Some(slot) = self.slots.get_mut(id) else { return };
        slot.claims = claims(&spec);
        slot.exit.take().inspect(AbortHandle::abort);
        if let Some(pid) = spec.pid.filter(|_| slot.found.is_none()) {
            let changes = self.changes.clone();
            slot.exit = Some(
                task::spawn_local(async move {
                    (track::exit_of(pid).await, changes.send(Change::Gone(pid)))
                })
                .abort_handle(),
            );
        }
        slot.orders
            .send_if_modified(|orders| std::mem::replace(&mut orders.spec, spec) != orders.spec);
    }

    /// The VM's task has written its summary.
    fn close(&mut self, id: &str) {
        let Some(slot) = self.slots.remove(id) else { return };
        slot.exit.inspect(AbortHandle::abort);
        let exited = slot.orders.borrow().stop == Some(VM_EXITED);
        match slot.entry {
            _ if slot.registered => self.save(),
            Some(entry) if exited && entry.pid.is_some() => self.spent.push(entry),
            _ => {}
        }
        // The configuration outlives a VM: its next boot is a new run.
        self.open_entries();
        let still_running = slot.found.filter(|found| {
            found
                .process()
                .is_some_and(|pid| self.tracked.contains(&pid) && !process::is_ending(pid))
        });
        self.place_waiting(still_running);
    }

    fn place_waiting(&mut self, another: Option<VmSpec>) {
        let waiting: Vec<VmSpec> =
            self.waiting.drain().map(|(_, found)| found).chain(another).collect();
        waiting.into_iter().for_each(|found| self.place(found));
    }

    /// Gives a summary to each run that ended while no agent was watching, after all that its
    /// pinned links saw, and so releases those.
    fn close_vanished_runs(&mut self) {
        for run in self.host.aftermath.unclaimed(self.host.witnesses.taps.loaded().as_deref()) {
            let spec = VmSpec { id: run.vm, run_id: Some(run.run), ..VmSpec::default() }
                .under(&self.host.config().rules);
            let (orders, given) =
                watch::channel(Orders { spec, listed: false, stop: Some(vm::VANISHED) });
            let watching = vm::watch(self.host.clone(), given, watch::channel(None).0);
            self.tasks.spawn_local(async { (watching.await, drop(orders), None).2 });
        }
    }
}
