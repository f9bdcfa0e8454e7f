//! Events before they have a place in a stream.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{data::Data, envelope::Line, event::Kind};

/// The `reason` of a summary after which the run goes on.
pub const AGENT_STOPPED: &str = "agent_stopped";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct EventId(pub(crate) Uuid);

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
    pub(crate) fn of(line: &Line) -> Self {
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
    pub time: Arc<str>,
    pub run: Option<Arc<Run>>,
    pub effect: Effect,
    /// A W3C trace context.
    pub traceparent: Option<Arc<str>>,
    pub data: Data,
}

impl Draft {
    /// An event about no VM, timed now.
    pub fn new(kind: Kind, data: Data) -> Self {
        Self::at(kind.time(std::time::SystemTime::now()).into(), kind, data)
    }

    /// `time` is from [`Kind::time`].
    pub fn at(time: Arc<str>, kind: Kind, data: Data) -> Self {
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

/// Drafts on their way to the sealer's thread. Their data is in one piece, since to free on one
/// thread what another allocated costs more than to copy it.
#[derive(Default)]
pub struct Drafts {
    /// Each with no data, and where its data ends in `bytes`.
    pub(crate) drafts: Vec<(Draft, usize)>,
    pub(crate) bytes: Vec<u8>,
}

impl Drafts {
    pub fn push(&mut self, mut draft: Draft) {
        self.bytes.extend_from_slice(&std::mem::take(&mut draft.data.bytes));
        self.drafts.push((draft, self.bytes.len()));
    }

    pub fn append(&mut self, other: Self) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&other.bytes);
        self.drafts.extend(other.drafts.into_iter().map(|(draft, end)| (draft, start + end)));
    }

    pub fn mark_last(&mut self, effect: Effect) {
        self.drafts.last_mut().into_iter().for_each(|(draft, _)| draft.effect = effect);
    }

    pub fn len(&self) -> usize {
        self.drafts.len()
    }

    pub fn is_empty(&self) -> bool {
        self.drafts.is_empty()
    }

    /// Of their data.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn kinds(&self) -> impl Iterator<Item = &Kind> {
        self.drafts.iter().map(|(draft, _)| &draft.kind)
    }
}
