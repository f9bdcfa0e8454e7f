//! Keeps the TAP witness on one VM's devices as they come and go, and checks that it can see.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use anyhow::{Context, Result, ensure};
use crosswitness_kernel::{flows::Change, link::Record, monotonic};
use tokio::sync::{Notify, mpsc};

use super::{
    aftermath::Unfinished,
    clock::Clock,
    journal::Journal,
    status::Witness,
    traffic::{self, Traffic},
};
use crate::{
    agent::Host,
    config::VmSpec,
    join::{
        input::{Gap, Input},
        recorded::{self, Recount},
    },
    witness::{
        netns::{self, Device, Namespace},
        tap::{self, Attachment, Left, RecordQueue},
    },
};

/// The device counts a packet a moment after we do, and our clock is coarse.
const AUDIT_MARGIN: Duration = Duration::from_millis(100);
/// The kernel drops a tagged frame this short before any hook, so it must not buy the guest a gap.
const LONGEST_RUNT: u64 = 19;
const RECORDS_PER_TURN: usize = 256;

struct Link {
    attachment: Attachment,
    /// Its namespace's inode, or 0 if the device is known to be gone.
    netns: u64,
    /// As of the last audit, and when that was.
    device: Device,
    audited: Duration,
    /// The device has carried packets from the guest that we did not see.
    bypassed: bool,
}

pub(super) struct Links {
    host: Rc<Host>,
    namespace: Option<Rc<Namespace>>,
    /// By name: the link, or why there is none.
    links: BTreeMap<String, Result<Link, String>>,
    pub(super) records: mpsc::UnboundedReceiver<Record>,
    queue: RecordQueue,
    /// Woken when one of the devices changes.
    pub(super) changed: Rc<Notify>,
    pub(super) traffic: Traffic,
    /// The agent has lately not kept up.
    pub(super) behind: bool,
    /// Something has been witnessed since the last audit, and before it.
    pub(super) stirred: bool,
    was_stirred: bool,
    blind: bool,
    unobservable: bool,
}

impl Links {
    pub(super) fn new(host: Rc<Host>) -> Self {
        let (queue, records) = mpsc::unbounded_channel();
        Self {
            host,
            namespace: None,
            links: BTreeMap::new(),
            records,
            queue,
            changed: Rc::default(),
            traffic: Traffic::default(),
            behind: false,
            stirred: true,
            was_stirred: true,
            blind: false,
            unobservable: false,
        }
    }

    /// Whether the devices' namespace is not there, which no event will tell us the end of.
    pub(super) fn awaits_namespace(&self) -> bool {
        self.namespace.is_none() && !self.links.is_empty()
    }

    pub(super) fn is_quiet(&self) -> bool {
        !self.stirred && !self.was_stirred
    }

    /// Attaches to what is new, lets go of what is gone, and audits the rest. If something has
    /// `changed`, each device is asked again how it takes bursts.
    pub(super) async fn reconcile(
        &mut self,
        spec: &VmSpec,
        changed: bool,
        clock: &Clock,
        journal: &mut Journal,
    ) {
        let inode = netns::inode(spec.netns.as_deref()).ok().filter(|_| !spec.taps.is_empty());
        let moved =
            self.namespace.as_ref().is_some_and(|namespace| Some(namespace.inode()) != inode);
        let elsewhere =
            |link: &Result<Link, String>| link.as_ref().is_ok_and(|link| Some(link.netns) != inode);
        let unwanted =
            self.links.iter().filter(|(name, link)| elsewhere(link) || !spec.taps.contains(name));
        for name in unwanted.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.detach(&name, false, clock, journal).await;
        }
        self.namespace.take_if(|_| moved);
        let place = spec
            .netns
            .as_ref()
            .map_or("the agent's namespace".into(), |path| format!("netns {}", path.display()));
        for name in &spec.taps {
            if let Err(error) = self.follow(spec, name, &place, changed, clock, journal).await {
                // A link that could not be audited this once is still attached.
                if !matches!(self.links.get(name), Some(Ok(_))) {
                    self.links.insert(name.clone(), Err(format!("{error:#}")));
                }
            }
        }
        self.was_stirred = std::mem::take(&mut self.stirred) || changed;
        let blind = self.links.is_empty()
            || self.links.values().any(|link| !link.as_ref().is_ok_and(|link| !link.bypassed));
        if std::mem::replace(&mut self.blind, blind) != blind {
            journal.tell(Input::Gap(Gap::Blind, blind));
        }
        let unobservable = spec.found.as_ref().is_some_and(|found| !found.unobservable.is_empty());
        if std::mem::replace(&mut self.unobservable, unobservable) != unobservable {
            journal.tell(Input::Gap(Gap::Unobservable, unobservable));
        }
    }

    async fn follow(
        &mut self,
        spec: &VmSpec,
        name: &str,
        place: &str,
        changed: bool,
        clock: &Clock,
        journal: &mut Journal,
    ) -> Result<()> {
        let namespace = match self.namespace.clone() {
            Some(namespace) => namespace,
            None => self
                .host
                .namespaces
                .open(spec.netns.as_deref())
                .await
                .with_context(|| format!("cannot open {place}"))?,
        };
        self.namespace = Some(namespace.clone());
        if changed {
            namespace.watch(name, &self.changed);
        }
        if let Some(Ok(link)) = self.links.get_mut(name) {
            let asked = monotonic();
            if let Some(device) = namespace.device_at(link.device.index).await? {
                if changed {
                    link.attachment.flows.set_segments(tap::segments(&namespace, &device).await)?;
                }
                self.stirred |= device.packets() != link.device.packets();
                return link.audit(device, asked, journal);
            }
            self.detach(name, false, clock, journal).await;
        }
        namespace.watch(name, &self.changed);
        let device = namespace
            .device_named(name)
            .await?
            .with_context(|| format!("no {name} in {place}; check taps"))?;
        ensure!(device.is_ethernet, "{name} in {place} is not an Ethernet device, as a TAP is");
        let flows = u64::from(self.host.config().limits.flows.get());
        let attached = self
            .host
            .witnesses
            .taps
            .get()?
            .attach(&journal.run, &namespace, &device, flows, self.queue.clone())
            .await;
        let attachment = attached.with_context(|| format!("cannot attach to {name} in {place}"))?;
        let audited = monotonic();
        let device = namespace.device_at(device.index).await.ok().flatten().unwrap_or(device);
        if device.packets()[0] != 0 {
            journal.tell(Input::Gap(Gap::Predates, false));
        }
        self.links.insert(
            name.into(),
            Ok(Link { attachment, netns: namespace.inode(), device, audited, bypassed: false }),
        );
        Ok(())
    }

    /// Takes over the links that the last agent left, and reports what they have counted since.
    pub(super) fn adopt(
        &mut self,
        left: Vec<Left>,
        earlier: &mut Unfinished,
        clock: &Clock,
        journal: &mut Journal,
    ) {
        let Some(taps) = self.host.witnesses.taps.loaded() else { return };
        for left in left {
            let (owner, mut changes) = (left.owner.clone(), Vec::new());
            let netns = if left.attached { owner.netns } else { 0 };
            let adopted = taps.adopt(
                left,
                self.host.config().limits.flows.get().into(),
                self.queue.clone(),
                &mut changes,
            );
            for change in changes {
                self.traffic.adopt(change, &owner.tap, earlier, clock, journal);
            }
            // There is no earlier count for the first audit to go by.
            let [rx_packets, tx_packets, rx_bytes, tx_bytes] = [u64::MAX; 4];
            let device = Device {
                index: owner.index,
                rx_packets,
                tx_packets,
                rx_bytes,
                tx_bytes,
                ..Device::default()
            };
            let link = adopted.map(|attachment| Link {
                attachment,
                netns,
                device,
                audited: monotonic(),
                bypassed: false,
            });
            self.links.insert(owner.tap, link.map_err(|error| format!("{error:#}")));
        }
    }

    /// Applies `first` and some of the records behind it.
    pub(super) fn take_records(
        &mut self,
        first: Option<Record>,
        clock: &Clock,
        journal: &mut Journal,
    ) {
        let more = std::iter::from_fn(|| self.records.try_recv().ok()).take(RECORDS_PER_TURN);
        let mut records: Vec<Record> = first.into_iter().chain(more).collect();
        if records.is_empty() {
            return;
        }
        self.stirred = true;
        self.each_link(clock, journal, |attachment, changes| {
            for record in records.extract_if(.., |record| record.link() == attachment.link) {
                attachment.flows.apply(record, changes);
            }
            attachment.flows.publish()
        });
    }

    pub(super) fn poll(&mut self, clock: &Clock, journal: &mut Journal) {
        self.each_link(clock, journal, |attachment, changes| {
            attachment.flows.poll(clock.monotonic(), changes)
        });
    }

    /// On the monotonic clock.
    pub(super) fn next_due(&self) -> Option<Duration> {
        self.links.values().flatten().filter_map(|link| link.attachment.flows.next_due()).min()
    }

    /// Gives the join the present counts of the flows that it is about to judge.
    pub(super) fn recount(&self, now: Duration, clock: &Clock, journal: &mut Journal) {
        for flow in journal.joins.net.wanted(now) {
            let Some((id, opening)) = self.traffic.id_of(flow) else { continue };
            let link =
                self.links.values().flatten().find(|link| link.attachment.link == id.key.link);
            if let Some(entry) = link.and_then(|link| link.attachment.flows.recount(id)) {
                let counts = traffic::counts(&entry, clock);
                if let Some(opening) = opening {
                    let (clock_ms, tally) = (recorded::millis(now), (&counts).into());
                    journal.trail.note_recount(Recount { clock_ms, opening, tally });
                }
                journal.tell(Input::Counted(flow, counts));
            }
        }
    }

    pub(super) fn witnesses(&self, spec: &VmSpec) -> Vec<Witness> {
        let others = spec.found.iter().flat_map(|found| &found.unobservable);
        let others = others.map(|kind| Witness::absent("nic", &format!("not observable: {kind}")));
        if self.links.is_empty() {
            return others.chain([Witness::absent("tap", "the VM has no TAP")]).collect();
        }
        let witness = |(name, link): (&String, &Result<Link, String>)| match link {
            Ok(link) if link.bypassed => Witness::down(
                "tap",
                name,
                "the device counts packets that our program does not see",
            ),
            Ok(link) => Witness::live("tap", name, link.attachment.hook.name()),
            Err(why) => Witness::down("tap", name, why),
        };
        self.links.iter().map(witness).chain(others).collect()
    }

    /// Pinned links stay on their devices if they `may_stay`, and count on for the next agent.
    pub(super) async fn detach_all(
        &mut self,
        may_stay: bool,
        clock: &Clock,
        journal: &mut Journal,
    ) {
        while let Some(name) = self.links.keys().next().cloned() {
            self.detach(&name, may_stay, clock, journal).await;
        }
        self.namespace = None;
    }

    async fn detach(&mut self, name: &str, may_stay: bool, clock: &Clock, journal: &mut Journal) {
        let (Some(Ok(Link { attachment, .. })), Some(taps)) =
            (self.links.remove(name), self.host.witnesses.taps.loaded())
        else {
            return;
        };
        let Attachment { link, mut flows, hook } = attachment;
        let stays = taps.detach(link, hook, may_stay).await;
        let mut changes = Vec::new();
        // Other links' records go round again, in their order.
        for _ in 0..self.records.len() {
            match self.records.try_recv() {
                Ok(record) if record.link() == link => flows.apply(record, &mut changes),
                Ok(record) => drop(self.queue.send(record)),
                Err(_) => break,
            }
        }
        let finished = flows.finish(stays, &mut changes);
        for change in changes {
            self.traffic.apply(change, name, self.behind, clock, journal);
        }
        note_failure(finished, name, journal);
    }

    fn each_link(
        &mut self,
        clock: &Clock,
        journal: &mut Journal,
        mut work: impl FnMut(&mut Attachment, &mut Vec<Change>) -> Result<()>,
    ) {
        let mut changes = Vec::new();
        for (name, link) in &mut self.links {
            let Ok(link) = link else { continue };
            let done = work(&mut link.attachment, &mut changes);
            for change in changes.drain(..) {
                self.traffic.apply(change, name, self.behind, clock, journal);
            }
            note_failure(done, name, journal);
        }
    }
}

fn note_failure(result: Result<()>, tap: &str, journal: &mut Journal) {
    if let Err(error) = result {
        tracing::warn!("vm {}: {tap}: {error:#}", journal.run.vm);
        journal.tell(Input::Gap(Gap::Missed, false));
    }
}

impl Link {
    /// Holds our own count against the device's. A program ahead of ours can take packets away.
    fn audit(&mut self, device: Device, asked: Duration, journal: &mut Journal) -> Result<()> {
        let last_sent = self.attachment.flows.last_sent()?;
        let more = |count: fn(&Device) -> [u64; 2]| {
            [0, 1].map(|way| count(&device)[way].saturating_sub(count(&self.device)[way]))
        };
        let (packets, bytes) = (more(Device::packets), more(Device::bytes));
        for (metrics, way) in
            journal.metrics.iter().flat_map(|metrics| [(metrics, 0), (metrics, 1)])
        {
            metrics.packets[way].inc_by(packets[way]);
            metrics.bytes[way].inc_by(bytes[way]);
        }
        let ([packets, _], [bytes, _]) = (packets, bytes);
        if packets != 0 && bytes > packets * LONGEST_RUNT {
            self.bypassed = last_sent + AUDIT_MARGIN < self.audited;
            if self.bypassed {
                journal.tell(Input::Gap(Gap::Missed, false));
            }
        }
        (self.device, self.audited) = (device, asked);
        Ok(())
    }
}
