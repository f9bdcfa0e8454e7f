//! The beginning and the end of a VM's task, and the `vm` events in between.

use std::{
    collections::BTreeMap,
    rc::Rc,
    sync::Arc,
    time::{Duration, SystemTime},
};

use crosswitness_evidence::{
    data::Data,
    event::Kind,
    seal::{AGENT_STOPPED, Effect, Run},
    verdict::{Reason, Verdict},
};
use crosswitness_kernel::monotonic;
use serde_json::{Value, json};
use tokio::{
    sync::{mpsc, watch},
    time,
};

use super::{
    Orders, VANISHED, VM_EXITED, Vm,
    aftermath::Unfinished,
    channel::Channel,
    clock::Clock,
    downtime::Downtime,
    journal::Journal,
    links::Links,
    services::Services,
    status::{self, Status, Witness},
};
use crate::{
    agent::Host,
    config::{Config, Expectation, VmSpec},
    gateway,
    join::{
        self, Judgement,
        input::{Declaration, Gap, Input},
    },
    loss::{Loss, Stage},
    metrics::{METRICS, VmMetrics},
    pods::Pod,
};

const MAX_CRASHES: u32 = 3;
const QUEUED_SIGHTINGS: usize = 4096;
/// How long the guest's last frames may take to be read.
const LAST_FRAMES: Duration = Duration::from_secs(1);

#[derive(PartialEq, Eq)]
pub(super) struct Announcement {
    pub(super) witnesses: Vec<Witness>,
    /// Where the VM is, and what runs it.
    about: Value,
    expect: Vec<Expectation>,
    pod: Option<Arc<Pod>>,
}

impl Announcement {
    fn state(&self) -> &'static str {
        status::obstacles(&self.witnesses).map_or("attached", |_| "degraded")
    }
}

fn join_settings(config: &Config, spec: &VmSpec) -> join::Settings {
    join::Settings {
        window: config.join.window,
        expected: spec.expects(Expectation::Net),
        unobservable: spec.mmds(),
        limit: config.limits.flows.get() as usize,
    }
}

impl Vm {
    pub(super) fn begin(host: Rc<Host>, orders: &Orders, status: watch::Sender<Status>) -> Self {
        let (config, spec, taps) =
            (&*host.config(), orders.spec.clone(), host.witnesses.taps.loaded());
        let run =
            spec.run_id.clone().or_else(|| host.aftermath.resumable(&spec.id, taps.as_deref()));
        let run = Run {
            vm: spec.id.clone(),
            run: run.unwrap_or_else(|| uuid::Uuid::new_v4().to_string()),
        };
        let (restarted, earlier) = (host.aftermath.knows(&run.vm), host.aftermath.claim(&run));
        let settings = join_settings(config, &spec);
        let spec_hash = spec
            .spec_hash
            .clone()
            .or_else(|| Some(earlier.as_ref()?.spec_hash.clone()))
            .unwrap_or_default();
        let clock = Clock::new(monotonic());
        let mut journal = Journal::new(run, spec_hash, &settings, config.limits.log_per_hour);
        journal.begin_turn(&clock);
        journal.metrics = (orders.stop != Some(VANISHED)).then(|| VmMetrics::new(&spec.id));
        let (sighting_queue, sightings) = mpsc::channel(QUEUED_SIGHTINGS);
        let mut vm = Self {
            channel: Channel::new(
                config,
                earlier.as_ref().is_some_and(|earlier| earlier.state.silenced),
                &mut journal,
            ),
            services: Services::new(),
            links: Links::new(host.clone()),
            downtime: Downtime::new(config.join.window, restarted, &clock),
            unobserved: earlier
                .as_ref()
                .and_then(|earlier| earlier.last_heard)
                .or_else(|| spec.found.as_ref()?.started),
            listed: orders.listed,
            host,
            spec,
            clock,
            journal,
            vmm: Default::default(),
            vsock: Default::default(),
            probes: Default::default(),
            sightings,
            sighting_queue,
            status,
            announced: None,
            next_poll: Duration::ZERO,
            reconciled: Duration::ZERO,
        };
        vm.take_settings();
        vm.resume(earlier);
        vm
    }

    /// Takes up what a reload, the inventory or the cluster has changed.
    pub(super) fn take_settings(&mut self) {
        let (config, spec, journal) = (self.host.config(), &self.spec, &mut self.journal);
        journal.retune(&join_settings(&config, spec));
        journal.traceparent = spec.traceparent.as_ref().map(|context| context.0.clone());
        // A pod may be deleted before its VM's last events are written.
        journal.pod =
            spec.pod_uid.as_ref().and_then(|uid| self.host.pods.get(uid).or(journal.pod.take()));
        self.downtime.window = config.join.window;
        self.channel.guest.keepalive = config.channel.keepalive;
        self.probes.due = self.probes.due.min(self.clock.monotonic() + config.probes.interval);
    }

    /// Goes on where the last agent stopped: with what waited for a verdict, and with what the
    /// pinned links have counted since. None of it can be held against the guest.
    fn resume(&mut self, earlier: Option<Unfinished>) {
        let left = self
            .host
            .witnesses
            .taps
            .loaded()
            .map(|taps| taps.claim(&self.journal.run))
            .unwrap_or_default();
        if earlier.is_none() && left.is_empty() {
            return;
        }
        let (mut earlier, journal) = (earlier.unwrap_or_default(), &mut self.journal);
        self.downtime.set_deaf(true, journal);
        journal.tell(Input::Gap(Gap::Predates, false));
        journal.tell_vsock(Input::Gap(Gap::Predates, false));
        if let Some(vsock) = earlier.state.promised {
            journal.hello(true, vsock);
        }
        let since = earlier.last_heard.unwrap_or(SystemTime::UNIX_EPOCH);
        let report = |stage: Stage, count: u64, journal: &mut Journal| {
            journal.write(
                Kind::Loss,
                Loss::since(since, stage, count).report(&format!("vm {}", self.spec.id)),
            );
        };
        // Frames that it had read, or that were in its sockets, may have gone with it.
        if self.host.aftermath.crashed && !earlier.has_summary {
            report(Stage::CRASH, 1, journal);
        }
        earlier.standing.drain().for_each(|tuple| journal.tell(Input::StillOpen(tuple)));
        for unjudged in std::mem::take(&mut earlier.unjudged).into_values() {
            let (event, tuple, midstream) = (unjudged.event, unjudged.tuple, unjudged.midstream);
            match unjudged.process.map(Arc::new) {
                // In a crash loop no agent lives for a window, and it would wait until it is lost.
                process if unjudged.crashes >= MAX_CRASHES => {
                    let [declared, witnessed] =
                        [process.is_some(), process.is_none()].map(|is| vec![event; is.into()]);
                    let gap = Judgement::new(Verdict::Unverifiable, tuple.connection());
                    let judgement = Judgement {
                        reason: Some(Reason::ChannelGap),
                        declared,
                        witnessed,
                        process,
                        ..gap
                    };
                    journal.give((!unjudged.allowed).then_some(judgement));
                }
                Some(process) => journal.tell(Input::Declared(Declaration {
                    event,
                    tuple,
                    process,
                    midstream,
                    buffered: true,
                })),
                None => journal.tell_opening(event, tuple, unjudged.allowed),
            }
        }
        self.links.adopt(left, &mut earlier, &self.clock, journal);
        if !earlier.open.is_empty() {
            report(Stage::CLOSINGS, earlier.open.len() as u64, journal);
        }
    }

    pub(super) fn announcement(&self) -> Announcement {
        let spec = &self.spec;
        let mut witnesses = self.links.witnesses(spec);
        witnesses.extend([self.channel.witness(), self.vsock.witness()]);
        witnesses.extend(self.vmm.witnesses(&self.host, spec));
        witnesses.extend(self.services.witnesses());
        let found = spec.found.as_ref();
        let text = |path: Option<&std::path::PathBuf>| {
            path.map(|path| path.to_string_lossy().into_owned())
        };
        let mut about = json!({
            "cgroup": text(self.vmm.folder()),
            "cid": spec.cid,
            "flavor": found.and_then(|found| found.flavor),
            "netns": text(spec.netns.as_ref()),
            "pid": spec.process(),
            "podUid": spec.pod_uid,
            "taps": spec.taps,
            "vmm": found.map(|found| found.vmm),
            "vsockUds": text(spec.hybrid().as_ref().map(|(socket, _)| &socket.path)),
        });
        about
            .as_object_mut()
            .into_iter()
            .for_each(|about| about.retain(|_, value| !value.is_null()));
        Announcement {
            witnesses,
            about,
            expect: spec.expect.clone().unwrap_or_default(),
            pod: self.journal.pod.clone(),
        }
    }

    /// Records a change of state. With nothing to announce, the VM is detached.
    pub(super) fn announce(&mut self, now: Option<Announcement>, reason: Option<&str>) {
        for (announcement, step) in [(&self.announced, -1), (&now, 1)] {
            announcement.as_ref().inspect(|announcement| {
                METRICS.vms.with_label_values(&[announcement.state()]).add(step)
            });
        }
        let (id, state) = (&self.spec.id, now.as_ref().map_or("detached", Announcement::state));
        let obstacles = now.as_ref().and_then(|now| status::obstacles(&now.witnesses));
        match &obstacles {
            Some(obstacles) => tracing::warn!("vm {id}: {obstacles}"),
            None if reason == Some(VANISHED) => tracing::info!("vm {id}: an earlier run is closed"),
            None => tracing::info!("vm {id}: {state}"),
        }
        self.journal
            .metrics
            .iter()
            .for_each(|metrics| metrics.degraded.set(obstacles.is_some().into()));
        if self.listed && now.is_none() {
            self.host.readiness.set(&format!("vm {id}"), None);
        }
        let unobserved = self.unobserved.take().map(|from| {
            let (to, millis) =
                (SystemTime::now(), from.elapsed().unwrap_or_default().as_millis() as u64);
            json!({"from": Kind::Vm.time(from), "ms": millis, "to": Kind::Vm.time(to)})
        });
        let data = Data::new()
            .with("state", state)
            .with("witnesses", now.as_ref().map_or(&[][..], |now| &now.witnesses))
            .with_some("vm", now.as_ref().map(|now| &now.about))
            .with_some("expect", now.as_ref().map(|now| &now.expect))
            .with_some("unobserved", unobserved)
            .with_some("reason", reason);
        self.journal.write(Kind::Vm, data);
        self.announced = now;
    }

    /// Releases everything, judges what is left, and writes the summary.
    pub(super) async fn end(mut self, reason: &'static str) {
        self.journal.begin_turn(&self.clock);
        self.end_passages().await;
        self.hear_last_frames().await;
        self.vsock.unwatch(&mut self.journal);
        self.vmm.close(&mut self.journal);
        self.take_sightings(None);
        self.vsock.close(&self.host, &mut self.journal);
        match reason {
            AGENT_STOPPED => {
                self.probes
                    .sample(&self.host, &self.spec, self.vmm.folder(), &mut self.journal)
                    .await
            }
            _ => self.probes.sample_remains(&self.spec, self.vmm.folder(), &mut self.journal),
        }
        self.links.detach_all(reason == AGENT_STOPPED, &self.clock, &mut self.journal).await;
        self.channel.report(self.links.behind, true, &mut self.journal);
        self.journal.finish(reason != VM_EXITED);
        self.announce(None, Some(reason));
        let verdicts: BTreeMap<_, _> =
            self.journal.verdicts.iter().map(|(verdict, count)| (verdict.name(), *count)).collect();
        let summary = Data::new()
            .with("reason", reason)
            .with("declarations", self.channel.guest.declarations)
            .with("badFrames", self.channel.guest.bad_frames)
            .with("traffic", &self.links.traffic.totals)
            .with("verdicts", verdicts)
            .with("findings", self.journal.findings);
        self.journal.write(Kind::Summary, summary);
        if reason != AGENT_STOPPED {
            self.journal.mark_last(Effect::Ended);
        }
        self.journal.record(&self.host.recorder).await;
    }

    async fn end_passages(&mut self) {
        let (services, deadline) = (&mut self.services, time::Instant::now() + 2 * LAST_FRAMES);
        services.close(&self.host, &self.spec, &mut self.journal);
        while (!services.passages.is_empty() || !services.queue.is_empty())
            && time::Instant::now() < deadline
            && let Ok(message) = time::timeout_at(deadline, services.queue.recv()).await
        {
            services.hear(message, &self.host, &self.spec, &mut self.journal);
            self.journal.record(&self.host.recorder).await;
        }
        services.passages.abandon(&mut self.journal);
        if self.journal.metrics.is_some() {
            std::sync::LazyLock::get(&gateway::METRICS)
                .inspect(|metrics| metrics.forget(&gateway::label(&self.spec)));
        }
    }

    async fn hear_last_frames(&mut self) {
        self.channel.close();
        let (channel, deadline) = (&mut self.channel, monotonic() + LAST_FRAMES);
        while (channel.inbox.open() != 0 || !channel.inbox.queue.is_empty())
            && monotonic() < deadline
        {
            if let Ok(Some(message)) =
                time::timeout(Duration::from_millis(5), channel.inbox.queue.recv()).await
            {
                channel.hear(message, &mut self.journal);
                self.journal.record(&self.host.recorder).await;
            }
        }
        let unread =
            u64::from(channel.inbox.open()).max(u64::from(!channel.inbox.queue.is_empty()));
        if unread != 0 {
            self.downtime.set_deaf(true, &mut self.journal);
            self.journal.lose(Stage::UNREAD, unread);
        }
    }
}
