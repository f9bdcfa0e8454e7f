//! Numbers, signs and batches events into the lines of one stream.
//!
//! Invariants: `seq` rises by one with each line, and `runSeq` by one with each line of a run;
//! every line but a checkpoint is covered by the next checkpoint; and replaying a stream's lines
//! leaves a sealer in the state that writing them did.

use std::{borrow::Cow, collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{
    checkpoint::{Cause, Checkpoint, MAX_BATCH, Mode},
    data::Data,
    envelope::{self, Line},
    event::{Attributes, Kind, PayloadForm},
    keys::Signer,
    merkle::{self, Hash},
};

/// Runs that are remembered although they are not known to be over. The longest silent goes first.
const MAX_RUNS: usize = 16_384;
/// The `reason` of a summary after which the run goes on.
pub const AGENT_STOPPED: &str = "agent_stopped";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct EventId(Uuid);

impl EventId {
    pub fn random() -> Self {
        Self(Uuid::new_v4())
    }

    pub fn parse(text: &str) -> Option<Self> {
        text.parse().ok().map(Self)
    }
}

impl From<u128> for EventId {
    fn from(number: u128) -> Self {
        Self(Uuid::from_u128(number))
    }
}

/// One life of one VM.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Run {
    pub vm: String,
    pub run: String,
}

/// What an event changes in what is remembered of its run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    None,
    Silenced,
    /// The guest has promised to declare its connections; `true` if over vsock too.
    Promised(bool),
    /// The run is over, and can be forgotten.
    Ended,
}

impl Effect {
    fn of(line: &Line) -> Self {
        #[derive(Default, Deserialize)]
        #[serde(default, rename_all = "camelCase")]
        struct Hello {
            declares: Vec<String>,
            omits_vsock: bool,
            probe_source: String,
        }
        #[derive(Default, Deserialize)]
        #[serde(default)]
        struct Members {
            reason: String,
            guest: Hello,
        }
        let members = || line.data::<Members>().unwrap_or_default();
        match &*line.event_type {
            kind if Kind::AgentSilenced.is(kind) => Self::Silenced,
            kind if Kind::Summary.is(kind) && members().reason != AGENT_STOPPED => Self::Ended,
            kind if kind.ends_with(".guest.agent_hello") => match members().guest {
                hello
                    if hello.probe_source == "agent.hello"
                        && hello.declares.iter().any(|what| what == "net") =>
                {
                    Self::Promised(!hello.omits_vsock)
                }
                _ => Self::None,
            },
            _ => Self::None,
        }
    }
}

/// An event before it has a place in the stream.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Draft {
    pub id: EventId,
    pub kind: Kind,
    pub time: String,
    pub run: Option<Arc<Run>>,
    pub effect: Effect,
    /// A W3C trace context.
    pub traceparent: Option<Arc<str>>,
    pub data: Data,
}

impl Draft {
    /// An event about no VM, timed now.
    pub fn new(kind: Kind, data: Data) -> Self {
        Self::at(kind.time(std::time::SystemTime::now()), kind, data)
    }

    /// `time` is from [`Kind::time`].
    pub fn at(time: String, kind: Kind, data: Data) -> Self {
        Self {
            id: EventId::random(),
            kind,
            time,
            run: None,
            effect: Effect::None,
            traceparent: None,
            data,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunState {
    pub events: u64,
    pub last_seq: u64,
    /// `agent_silenced` has fired.
    pub silenced: bool,
    /// As in [`Effect::Promised`].
    pub promised: Option<bool>,
}

/// All that a sealer knows just after a checkpoint.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub stream: String,
    pub next_seq: u64,
    pub previous: Option<String>,
    #[serde(with = "pairs")]
    pub runs: BTreeMap<Arc<Run>, RunState>,
}

impl Head {
    pub fn new_stream() -> Self {
        Self {
            stream: Uuid::new_v4().to_string(),
            next_seq: 1,
            previous: None,
            runs: BTreeMap::new(),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Signing {
    pub signer: Option<Signer>,
    pub mode: Mode,
    pub form: PayloadForm,
}

pub struct Sealer {
    signing: Signing,
    head: Head,
    leaves: Vec<Hash>,
    /// Scratch space for the data, the event and the payload.
    buffers: [Vec<u8>; 3],
}

impl Sealer {
    pub fn new(head: Head, signing: Signing) -> Self {
        Self { signing, head, leaves: Vec::new(), buffers: Default::default() }
    }

    pub fn head(&self) -> &Head {
        &self.head
    }

    /// Lines that no checkpoint covers yet.
    pub fn open_lines(&self) -> usize {
        self.leaves.len()
    }

    /// Changes the key or the mode. A batch has one mode, so close it first.
    pub fn set_signing(&mut self, signing: Signing) {
        self.signing = signing;
    }

    /// Appends the event's line to `out`, after a checkpoint if the batch is full.
    pub fn seal(&mut self, mut draft: Draft, out: &mut Vec<u8>) {
        if self.leaves.len() >= MAX_BATCH {
            self.checkpoint(Cause::Periodic, out);
        }
        if let Some(run) = &draft.run {
            let events = self.head.runs.get(run).map_or(0, |state| state.events) + 1;
            let total = (draft.kind == Kind::Summary).then_some(events);
            draft.data = draft.data.with("runSeq", events).with_some("total", total);
            self.count(run, events, draft.effect);
        }
        let class = draft.kind.class();
        let line = self.write(draft, out);
        self.leaves.push(merkle::leaf(class, &line));
    }

    pub fn checkpoint(&mut self, cause: Cause, out: &mut Vec<u8>) {
        let first = self.head.next_seq - self.leaves.len() as u64;
        let previous = self.head.previous.as_deref();
        let data = Checkpoint::data(cause, self.signing.mode, first, &self.leaves, previous);
        self.head.previous = Some(hex::encode(self.write(Draft::new(Kind::Checkpoint, data), out)));
        self.leaves.clear();
    }

    /// Takes in a line that was written earlier. Refuses one that cannot come next in this stream.
    pub fn replay(&mut self, line: &Line) -> bool {
        let position = line.position();
        let (Some(seq), Some(class)) = (position.seq, position.class) else { return false };
        if position.stream.as_deref() != Some(&self.head.stream)
            || !(self.head.next_seq..u64::MAX).contains(&seq)
        {
            return false;
        }
        self.skip_to(seq);
        if let (Some(vm), Some(run), Some(events)) =
            (position.vm(), position.run(), position.run_seq)
        {
            self.count(&Arc::new(Run { vm: vm.into(), run: run.into() }), events, Effect::of(line));
        }
        let hash = merkle::hash(line.bytes.as_bytes());
        if Kind::Checkpoint.is(&line.event_type) {
            self.head.previous = Some(hex::encode(hash));
            self.leaves.clear();
        } else {
            self.leaves.push(merkle::leaf(class, &hash));
        }
        self.head.next_seq = seq + 1;
        true
    }

    /// Gives up the numbers below `seq`, whose lines are lost, so that none is used twice.
    pub fn skip_to(&mut self, seq: u64) {
        if seq > self.head.next_seq {
            // A checkpoint cannot cover a range with a hole in it.
            self.leaves.clear();
            self.head.next_seq = seq;
        }
    }

    fn count(&mut self, run: &Arc<Run>, events: u64, effect: Effect) {
        let runs = &mut self.head.runs;
        if effect == Effect::Ended {
            runs.remove(run);
            return;
        }
        let state = runs.entry(run.clone()).or_default();
        (state.events, state.last_seq) = (events, self.head.next_seq);
        state.silenced |= effect == Effect::Silenced;
        if let Effect::Promised(vsock) = effect {
            state.promised = state.promised.max(Some(vsock));
        }
        if runs.len() > MAX_RUNS {
            let oldest = runs.values().map(|state| state.last_seq).min();
            runs.retain(|_, state| Some(state.last_seq) != oldest);
        }
    }

    /// Returns the hash of the line.
    fn write(&mut self, draft: Draft, out: &mut Vec<u8>) -> Hash {
        let Draft { id, kind, time, traceparent, data: members, .. } = draft;
        self.buffers.iter_mut().for_each(Vec::clear);
        let [data, event, payload] = &mut self.buffers;
        members
            .with("class", kind.class())
            .with("seq", self.head.next_seq)
            .with("stream", &self.head.stream)
            .write(data);
        self.head.next_seq += 1;

        let mut uuid = Uuid::encode_buffer();
        let id = match (&kind, id.0.hyphenated().encode_lower(&mut uuid)) {
            (Kind::Probe(_), id) => Cow::Owned(format!("urn:cellos:event:{id}")),
            (_, id) => Cow::Borrowed(&*id),
        };
        let attributes = Attributes {
            specversion: "1.0",
            id: &id,
            source: kind.source(),
            event_type: <[&str; 2]>::from(kind.type_name()).concat().into(),
            datacontenttype: Some("application/json"),
            time: Some(&time),
            traceparent: traceparent.as_deref(),
        };
        event.push(b'{');
        attributes.write(event, PayloadForm::Cellos07, data);

        let start = out.len();
        let Signing { signer, mode, form } = &self.signing;
        let signed =
            *mode == Mode::Event || matches!(kind, Kind::Checkpoint | Kind::Agent | Kind::Summary);
        match (signer.as_ref().filter(|_| signed), form) {
            (None, _) => out.extend_from_slice(event),
            (Some(signer), PayloadForm::Cellos07) => envelope::write(out, event, event, signer),
            (Some(signer), PayloadForm::Cellos08) => {
                payload.push(b'{');
                attributes.write(payload, *form, data);
                envelope::write(out, event, payload, signer);
            }
        }
        let hash = merkle::hash(&out[start..]);
        out.push(b'\n');
        hash
    }
}

/// JSON has no map with objects for keys.
mod pairs {
    use super::{Arc, BTreeMap, Deserialize, Run, RunState};

    type Runs = BTreeMap<Arc<Run>, RunState>;

    pub(super) fn serialize<S: serde::Serializer>(runs: &Runs, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(runs)
    }

    pub(super) fn deserialize<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Runs, D::Error> {
        Ok(Vec::<(Arc<Run>, RunState)>::deserialize(from)?.into_iter().collect())
    }
}
