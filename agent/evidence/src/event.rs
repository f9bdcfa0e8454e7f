//! The CloudEvent that CellOS signs, and the kinds of event that we write.

use std::{
    borrow::Cow,
    time::{SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub const OUR_PREFIX: &str = "dev.crosswitness.v1.";
pub const DECLARATION_PREFIX: &str = "dev.cellos.events.cell.observability.guest.";
pub const PROBE_PREFIX: &str = "dev.cellos.events.cell.observability.host.v1.";
pub const AGENT_SILENCED: &str = "dev.cellos.events.cell.observability.v1.guest.agent_silenced";
/// The type of the event that CellOS wraps an envelope in for transport.
pub const WRAPPER: &str = "dev.cellos.events.signed_envelope.v1";

/// Which bytes a signature covers. Nothing in an envelope says, so a verifier tries both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum PayloadForm {
    #[default]
    #[serde(rename = "cellos-0.7")]
    Cellos07,
    #[serde(rename = "cellos-0.8")]
    Cellos08,
}

/// How much an event reveals, from the agent's own bookkeeping (S0) to workload content (S3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Class {
    S0,
    S1,
    S2,
    S3,
}

impl Class {
    pub const ALL: [Self; 4] = [Self::S0, Self::S1, Self::S2, Self::S3];

    pub fn name(self) -> &'static str {
        ["S0", "S1", "S2", "S3"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    Agent,
    Channel,
    Checkpoint,
    Dns,
    Flow,
    Loss,
    Summary,
    Verdict,
    Vm,
    Vmm,
    Vsock,
    AgentSilenced,
    /// Holds the end of the event's type.
    Declaration(Cow<'static, str>),
    Probe(&'static str),
    App,
    Gateway,
    Log,
}

impl Kind {
    /// The guest chooses `probe_source`, so only a plain name becomes part of a type.
    pub fn declaration(probe_source: &str) -> Self {
        let plain = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'.');
        let usable = || (1..=64).contains(&probe_source.len()) && probe_source.bytes().all(plain);
        Self::Declaration(match probe_source {
            // The usual ones need no allocation.
            "net.connect_attempted" => "net_connect_attempted".into(),
            "net.closed" => "net_closed".into(),
            "process.spawned" => "process_spawned".into(),
            "process.exited" => "process_exited".into(),
            _ if usable() => probe_source.replace('.', "_").into(),
            _ => "other".into(),
        })
    }

    /// The event's `type`, in two parts.
    pub fn type_name(&self) -> (&'static str, &str) {
        let ours = |name| (OUR_PREFIX, name);
        match self {
            Self::Agent => ours("agent"),
            Self::App => ours("app"),
            Self::Gateway => ours("gateway"),
            Self::Log => ours("log"),
            Self::Channel => ours("channel"),
            Self::Checkpoint => ours("checkpoint"),
            Self::Dns => ours("dns"),
            Self::Flow => ours("flow"),
            Self::Loss => ours("loss"),
            Self::Summary => ours("summary"),
            Self::Verdict => ours("verdict"),
            Self::Vm => ours("vm"),
            Self::Vmm => ours("vmm"),
            Self::Vsock => ours("vsock"),
            Self::AgentSilenced => (AGENT_SILENCED, ""),
            Self::Declaration(name) => (DECLARATION_PREFIX, name),
            Self::Probe(name) => (PROBE_PREFIX, name),
        }
    }

    pub fn is(&self, event_type: &str) -> bool {
        let (prefix, name) = self.type_name();
        event_type.strip_prefix(prefix) == Some(name)
    }

    pub fn source(&self) -> &'static str {
        match self {
            Self::Declaration(_) | Self::AgentSilenced => "/cellos-supervisor/host-telemetry",
            Self::Probe(_) => "cellos-host-telemetry/probes",
            _ => "/crosswitness/agent",
        }
    }

    pub fn class(&self) -> Class {
        match self {
            Self::Agent | Self::Checkpoint | Self::Loss | Self::Summary | Self::Vm => Class::S0,
            Self::Channel | Self::AgentSilenced => Class::S0,
            Self::Flow | Self::Verdict | Self::Vmm | Self::Vsock | Self::Probe(_) => Class::S1,
            Self::Declaration(name) if name.starts_with("net_") || name.starts_with("agent_") => {
                Class::S1
            }
            Self::Gateway => Class::S1,
            Self::Declaration(_) | Self::Dns => Class::S2,
            Self::App | Self::Log => Class::S3,
        }
    }

    /// The event's `time`. CellOS gives declarations whole seconds and all else milliseconds.
    pub fn time(&self, at: SystemTime) -> String {
        let millis = at.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
        let at = jiff::Timestamp::from_millisecond(millis as i64).unwrap_or(jiff::Timestamp::MAX);
        match self {
            Self::Declaration(_) | Self::AgentSilenced => format!("{at:.0}"),
            _ => format!("{at:.3}"),
        }
    }
}

/// An event as CellOS parses it: attributes that are not listed here are not signed.
#[derive(Clone, Debug, Deserialize)]
pub struct Event {
    pub specversion: String,
    pub id: String,
    pub source: String,
    #[serde(rename = "type")]
    pub event_type: String,
    pub datacontenttype: Option<String>,
    #[serde(default)]
    pub data: Value,
    pub time: Option<String>,
    pub traceparent: Option<String>,
    // Any value, because CellOS 0.7 ignores them.
    cexauthorityclass: Option<Value>,
    cexdoctrinecite: Option<Value>,
    cexparenttrace: Option<Value>,
    cexreceipthash: Option<Value>,
    cexrevocation: Option<Value>,
    cexsessionid: Option<Value>,
    cextrustceiling: Option<Value>,
}

impl Event {
    /// The bytes that a signature of this form covers.
    pub fn payload(&self, form: PayloadForm) -> Vec<u8> {
        let mut data = self.data.clone();
        // Already so, unless some crate in the program turns on serde_json's `preserve_order`.
        data.sort_all_objects();
        let attributes = Attributes {
            specversion: &self.specversion,
            id: &self.id,
            source: &self.source,
            event_type: Cow::Borrowed(&self.event_type),
            datacontenttype: self.datacontenttype.as_deref(),
            time: self.time.as_deref(),
            traceparent: self.traceparent.as_deref(),
        };
        let mut payload = vec![b'{'];
        let extensions = [
            ("cexauthorityclass", &self.cexauthorityclass),
            ("cexdoctrinecite", &self.cexdoctrinecite),
            ("cexparenttrace", &self.cexparenttrace),
            ("cexreceipthash", &self.cexreceipthash),
            ("cexrevocation", &self.cexrevocation),
            ("cexsessionid", &self.cexsessionid),
            ("cextrustceiling", &self.cextrustceiling),
        ];
        for (name, value) in extensions {
            if let (Some(value), PayloadForm::Cellos08) = (value, form) {
                member(&mut payload, name, value);
            }
        }
        attributes.write(&mut payload, form, data.to_string().as_bytes());
        payload
    }
}

/// All of an event but its `data`.
pub(crate) struct Attributes<'a> {
    pub(crate) specversion: &'a str,
    pub(crate) id: &'a str,
    pub(crate) source: &'a str,
    pub(crate) event_type: Cow<'a, str>,
    pub(crate) datacontenttype: Option<&'a str>,
    pub(crate) time: Option<&'a str>,
    pub(crate) traceparent: Option<&'a str>,
}

impl Attributes<'_> {
    /// Writes the members and closes the object that the caller opened.
    pub(crate) fn write(&self, out: &mut Vec<u8>, form: PayloadForm, data: &[u8]) {
        let order = match form {
            PayloadForm::Cellos07 => [0, 1, 2, 3, 4, 5, 6, 7],
            PayloadForm::Cellos08 => [5, 4, 1, 2, 0, 6, 7, 3],
        };
        for index in order {
            match index {
                0 => member(out, "specversion", self.specversion),
                1 => member(out, "id", self.id),
                2 => member(out, "source", self.source),
                3 => member(out, "type", &self.event_type),
                4 => member(out, "datacontenttype", &self.datacontenttype),
                5 => [b"\"data\":", data, b","].iter().for_each(|part| out.extend_from_slice(part)),
                6 => member(out, "time", &self.time),
                _ => member(out, "traceparent", &self.traceparent),
            }
        }
        close_object(out);
    }
}

/// Writes `"name":value,`. The name must need no escaping.
#[inline]
pub(crate) fn member(out: &mut Vec<u8>, name: &str, value: &(impl Serialize + ?Sized)) {
    out.push(b'"');
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b"\":");
    serde_json::to_writer(&mut *out, value).expect("event members have text keys");
    out.push(b',');
}

/// Writes the inside of a JSON string. Text that needs no escape, as nearly all, is only copied.
pub(crate) fn inside_string(out: &mut Vec<u8>, text: &str) {
    if text
        .bytes()
        .fold(true, |plain, byte| plain & (byte >= b' ') & (byte != b'"') & (byte != b'\\'))
    {
        return out.extend_from_slice(text.as_bytes());
    }
    let quoted = Value::from(text).to_string();
    out.extend_from_slice(&quoted.as_bytes()[1..quoted.len() - 1]);
}

pub(crate) fn close_object(out: &mut Vec<u8>) {
    out.pop_if(|last| *last == b',');
    out.push(b'}');
}

/// Reads an event's `time`.
pub fn parse_time(text: &str) -> Option<SystemTime> {
    let millis = text.parse::<jiff::Timestamp>().ok()?.as_millisecond();
    UNIX_EPOCH.checked_add(std::time::Duration::from_millis(millis.try_into().ok()?))
}
