//! Puts names on verdicts. A TLS name comes after the SYN that a verdict is about, so a verdict
//! on a TCP connection waits a moment for it.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use crosswitness_evidence::{seal::EventId, verdict::Names};
use foldhash::HashMap;

use crate::join::{Judgement, input::Time};

const LONGEST_WAIT: Duration = Duration::from_secs(1);

struct Label {
    names: Names,
    awaits_hello: Option<Time>,
}

/// By the event of a flow's opening.
pub(super) struct Labels {
    pub(super) window: Duration,
    labels: HashMap<EventId, Label>,
    held: BTreeMap<(Time, EventId), Judgement>,
    /// Closed flows, which may still get a verdict.
    closed: VecDeque<(Time, EventId)>,
}

impl Labels {
    pub(super) fn new(window: Duration) -> Self {
        Self { window, labels: HashMap::default(), held: BTreeMap::new(), closed: VecDeque::new() }
    }

    pub(super) fn open(
        &mut self,
        flow: EventId,
        dns: Option<String>,
        may_have_hello: bool,
        now: Time,
    ) {
        if dns.is_some() || may_have_hello {
            let awaits_hello = may_have_hello.then_some(now + self.window.min(LONGEST_WAIT));
            self.labels.insert(flow, Label { names: Names { dns, sni: None }, awaits_hello });
        }
    }

    pub(super) fn names(&self, flow: EventId) -> Option<Names> {
        self.labels
            .get(&flow)
            .map(|label| label.names.clone())
            .filter(|names| *names != Names::default())
    }

    /// Ends the wait, and returns the verdict that was waiting.
    pub(super) fn hello(&mut self, flow: EventId, sni: Option<String>) -> Option<Judgement> {
        let label = self.labels.get_mut(&flow)?;
        label.names.sni = label.names.sni.take().or(sni);
        let waiting = self.held.remove(&(label.awaits_hello.take()?, flow))?;
        Some(self.named(waiting))
    }

    pub(super) fn close(&mut self, flow: EventId, now: Time) -> Option<Judgement> {
        self.closed
            .extend(self.labels.contains_key(&flow).then_some((now + 4 * self.window, flow)));
        self.hello(flow, None)
    }

    /// Returns the verdict with its names, unless it must wait for one.
    pub(super) fn label(&mut self, judgement: Judgement, now: Time) -> Option<Judgement> {
        let wait = judgement
            .witnessed
            .first()
            .and_then(|flow| Some((self.labels.get(flow)?.awaits_hello?, *flow)));
        match wait.filter(|(until, _)| now < *until) {
            Some(wait) => self.held.insert(wait, judgement),
            None => Some(self.named(judgement)),
        }
    }

    pub(super) fn next_due(&self) -> Option<Time> {
        self.held.keys().next().map(|(until, _)| *until)
    }

    /// The verdicts that have waited long enough.
    pub(super) fn expire(&mut self, now: Time) -> Vec<Judgement> {
        let mut due = Vec::new();
        while let Some(judgement) =
            self.held.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
        {
            due.push(self.named(judgement));
        }
        while let Some((_, flow)) = self.closed.pop_front_if(|(until, _)| *until <= now) {
            self.labels.remove(&flow);
        }
        due
    }

    fn named(&self, judgement: Judgement) -> Judgement {
        Judgement {
            names: judgement.witnessed.first().and_then(|flow| self.names(*flow)),
            ..judgement
        }
    }
}
