//! Keeps open the vsock ports on which one VM is offered a service.

use std::{cell::Cell, collections::BTreeMap, os::fd::AsFd, rc::Rc};

use tokio::{net::UnixStream, sync::mpsc};
use tokio_vsock::VsockStream;

use super::{journal::Journal, listening::Listening, passages::Passages, status::Witness};
use crate::{
    agent::Host,
    channel::Admit,
    config::{Offer, VmSpec},
    gateway::Message,
    join::input::{Gap, Input},
    loss::Stage,
};

const QUEUED: usize = 512;

struct Door {
    port: u32,
    queue: mpsc::Sender<Message>,
    missed: Rc<Cell<u64>>,
}

impl Door {
    fn admit(&self, stream: impl AsFd) {
        let accepted = stream
            .as_fd()
            .try_clone_to_owned()
            .ok()
            .map(|connection| Message::Accepted(self.port, connection));
        if accepted.is_none_or(|message| self.queue.try_send(message).is_err()) {
            self.missed.update(|count| count + 1);
        }
    }
}

impl Admit for Door {
    fn unix(&self, stream: UnixStream, _: Option<i32>) {
        self.admit(stream);
    }

    fn vsock(&self, stream: VsockStream) {
        self.admit(stream);
    }
}

pub(super) struct Services {
    ports: BTreeMap<u32, (Rc<Offer>, Listening)>,
    /// Why the gateway's process does not run.
    failure: Option<String>,
    pub(super) queue: mpsc::Receiver<Message>,
    missed: Rc<Cell<u64>>,
    pub(super) passages: Passages,
}

impl Services {
    pub(super) fn new() -> Self {
        let (sender, queue) = mpsc::channel(QUEUED);
        Self {
            ports: BTreeMap::new(),
            failure: None,
            queue,
            missed: Rc::default(),
            passages: Passages::new(sender),
        }
    }

    /// Connections that are open keep the rules that they came under.
    pub(super) fn reconcile(
        &mut self,
        host: &Host,
        spec: &VmSpec,
        changed: bool,
        journal: &mut Journal,
    ) {
        let (mut was_away, sender) = (false, &self.passages.sender);
        if changed {
            host.gateway.register(spec, sender);
            let mut old = std::mem::take(&mut self.ports);
            for (port, offer) in host.config().gateway.offers(spec) {
                self.ports.insert(
                    port,
                    (
                        offer.into(),
                        old.remove(&port).map(|(_, listening)| listening).unwrap_or_default(),
                    ),
                );
            }
            was_away = !old.is_empty();
        }
        for (port, (_, listening)) in &mut self.ports {
            was_away |= listening.reconcile(host, spec, *port, || {
                Rc::new(Door { port: *port, queue: sender.clone(), missed: self.missed.clone() })
            });
        }
        self.failure = (!self.ports.is_empty())
            .then(|| host.gateway.worker.get().err())
            .flatten()
            .map(|error| format!("{error:#}"));
        if !was_away {
            return;
        }
        // A connection and its declaration may lie on either side of a port's coming or going.
        if !self.ports.keys().eq(journal.requests.ports.keys()) {
            journal.tell_vsock(Input::Gap(Gap::Missed, false));
        }
        journal.requests.ports =
            self.ports.iter().map(|(port, (_, listening))| (*port, listening.is_live())).collect();
        journal.requests.miss(journal.now(), self.is_down());
    }

    pub(super) fn is_down(&self) -> bool {
        self.ports.values().any(|(_, listening)| matches!(listening, Listening::Down(..)))
    }

    pub(super) fn witnesses(&self) -> impl Iterator<Item = Witness> {
        let failure = self.failure.iter().map(|why| Witness::down("gateway", "its process", why));
        self.ports.values().map(|(_, listening)| listening.witness("gateway")).chain(failure)
    }

    /// Takes this message, and those that were waiting behind it.
    pub(super) fn hear(
        &mut self,
        first: Option<Message>,
        host: &Rc<Host>,
        spec: &VmSpec,
        journal: &mut Journal,
    ) {
        let waiting = self.queue.len();
        for message in
            first.into_iter().chain(std::iter::from_fn(|| self.queue.try_recv().ok()).take(waiting))
        {
            let offer = |port| self.ports.get(&port).map(|(offer, _)| offer.clone());
            self.passages.hear(message, offer, host, spec, journal);
        }
        self.passages.resume_logs(journal);
        if self.missed.get() != 0 {
            journal.requests.miss(journal.now(), self.is_down());
            journal.lose(Stage::GATEWAY_BACKLOG, self.missed.take());
        }
    }

    /// Stops listening, and tells the open connections to end.
    pub(super) fn close(&mut self, host: &Host, spec: &VmSpec, journal: &mut Journal) {
        host.gateway.unregister(spec, &self.passages.sender);
        self.ports.values_mut().for_each(|(_, listening)| *listening = Listening::Nowhere);
        self.passages.stop(journal);
    }
}
