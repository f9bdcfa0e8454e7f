//! One line of evidence, read as far as a report needs it.

use crosswitness_evidence::{
    envelope::{Line, Position, Text},
    event::{DECLARATION_PREFIX, Kind, OUR_PREFIX},
    extract,
    seal::EventId,
    text::printable,
    verdict::{Connection, Judgement, Process},
    withheld::Withheld,
};
use jiff::Timestamp;
use serde::{Deserialize, Deserializer};

use crate::join::requests::Passage;

/// An event that a verdict cites, if its id is of our kind.
#[derive(Clone, Copy)]
pub(crate) struct Cited(Option<EventId>);

impl<'de> Deserialize<'de> for Cited {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Self(EventId::parse(&Text::deserialize(from)?)))
    }
}

impl From<Cited> for Option<EventId> {
    fn from(cited: Cited) -> Self {
        cited.0
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Closing {
    pub(crate) opening: EventId,
    pub(crate) tx_bytes: u64,
    pub(crate) rx_bytes: u64,
}

/// What a VMM did.
#[derive(Deserialize)]
pub(crate) struct Deed {
    pub(crate) action: String,
    pub(crate) connection: Option<Connection>,
    pub(crate) path: Option<String>,
    pub(crate) process: Option<Process>,
    finding: bool,
}

impl Deed {
    /// Not yet safe to print.
    pub(crate) fn text(&self) -> String {
        let object = self.connection.as_ref().map(Connection::to_string).or(self.path.clone());
        format!("{} {}", self.action, object.unwrap_or_default())
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Pod {
    pub(crate) namespace: String,
    pub(crate) pod: String,
}

/// The members of the events that tell how the agent and its VMs are.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct News {
    pub(crate) state: String,
    pub(crate) reason: String,
    pub(crate) recording: String,
    pub(crate) kubernetes: Option<Pod>,
    pub(crate) stage: String,
    pub(crate) cause: String,
    pub(crate) count: u64,
    pub(crate) unit: String,
    pub(crate) heartbeats_promised: bool,
}

pub(crate) enum Detail {
    Verdict(Box<Judgement<Cited>>),
    Closing(Closing),
    /// Only one that is a finding.
    Deed(Box<Deed>),
    Declaration,
    Vm(Box<News>),
    Loss(Box<News>),
    Silence(Box<News>),
    Agent(Box<News>),
    Other,
}

pub(crate) struct Fact<'a> {
    pub(crate) line: Line<'a>,
    pub(crate) position: Position<'a>,
    pub(crate) time: Option<Timestamp>,
    pub(crate) detail: Detail,
    /// For a verdict on a connection through the gateway.
    pub(crate) passage: Option<Box<Passage>>,
}

#[expect(clippy::large_enum_variant, reason = "nearly every record is an event")]
pub(crate) enum Record<'a> {
    Event(Fact<'a>),
    Withheld(Withheld),
    /// An extract's header, or what stands for other VMs' lines.
    Omission,
}

impl<'a> Record<'a> {
    /// The error is safe to print, and follows the line's number.
    pub(crate) fn parse(record: &'a [u8]) -> Result<Self, String> {
        let why = |what: &str, error: serde_json::Error| {
            format!("is not {what}: {}", printable(&error.to_string(), 120))
        };
        let line = match Line::parse(record) {
            Ok(line) => line,
            Err(_) if extract::is_stub(record) => return Ok(Self::Omission),
            Err(error) => {
                return Withheld::parse(record)
                    .map(Self::Withheld)
                    .ok_or_else(|| why("an event", error));
            }
        };
        let news = || line.data::<Box<News>>().unwrap_or_default();
        let detail = match line.event_type.strip_prefix(OUR_PREFIX) {
            Some("verdict") => {
                Detail::Verdict(line.data().map_err(|error| why("a valid verdict", error))?)
            }
            Some("flow" | "gateway" | "vsock") if line.data.contains("\"opening\"") => {
                line.data().map_or(Detail::Other, Detail::Closing)
            }
            Some("vmm") => line
                .data::<Box<Deed>>()
                .ok()
                .filter(|deed| deed.finding)
                .map_or(Detail::Other, Detail::Deed),
            Some("app") => Detail::Declaration,
            Some("vm") => Detail::Vm(news()),
            Some("loss") => Detail::Loss(news()),
            Some("agent") => Detail::Agent(news()),
            Some("channel") => Some(news())
                .filter(|news| news.state == "silent")
                .map_or(Detail::Other, Detail::Silence),
            None if Kind::AgentSilenced.is(&line.event_type) => Detail::Silence(news()),
            None if line.event_type.starts_with(DECLARATION_PREFIX) => Detail::Declaration,
            _ => Detail::Other,
        };
        let time = line.time.as_deref().and_then(|time| time.parse().ok());
        #[derive(Deserialize)]
        struct Through {
            gateway: Box<Passage>,
        }
        let is_through = matches!(detail, Detail::Verdict(_)) && line.data.contains("\"gateway\":");
        let passage =
            is_through.then(|| line.data().ok()).flatten().map(|Through { gateway }| gateway);
        Ok(Self::Event(Fact { position: line.position(), line, time, detail, passage }))
    }
}
