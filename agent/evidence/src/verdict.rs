//! The `data` of a verdict. Fields stand in the sorted order of their JSON names.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Corroborated,
    Undeclared,
    Unwitnessed,
    Contradicted,
    Unverifiable,
}

impl Verdict {
    pub const ALL: [Self; 5] = [
        Self::Corroborated,
        Self::Undeclared,
        Self::Unwitnessed,
        Self::Contradicted,
        Self::Unverifiable,
    ];

    pub fn name(self) -> &'static str {
        ["corroborated", "undeclared", "unwitnessed", "contradicted", "unverifiable"][self as usize]
    }

    /// Whether the guest has something to answer for.
    pub fn is_finding(self, reason: Option<Reason>) -> bool {
        match self {
            Self::Corroborated => false,
            Self::Unverifiable => reason == Some(Reason::GuestOverflow),
            _ => true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    NotExpected,
    WitnessGap,
    ChannelGap,
    GuestOverflow,
    PredatesAttach,
    NotObservable,
}

impl Reason {
    pub const ALL: [Self; 6] = [
        Self::NotExpected,
        Self::WitnessGap,
        Self::ChannelGap,
        Self::GuestOverflow,
        Self::PredatesAttach,
        Self::NotObservable,
    ];

    pub fn name(self) -> &'static str {
        [
            "not_expected",
            "witness_gap",
            "channel_gap",
            "guest_overflow",
            "predates_attach",
            "not_observable",
        ][self as usize]
    }
}

/// "Source" is whoever opened the connection.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Connection {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dst_addr: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dst_port: Option<u32>,
    pub proto: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub src_port: Option<u32>,
}

/// The protocol and the destination.
impl fmt::Display for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&crate::text::printable(&self.proto, 16))?;
        match (self.dst_addr, self.dst_port.filter(|port| *port != 0)) {
            (Some(address), Some(port)) => write!(f, " {}", SocketAddr::new(address, port as u16)),
            (Some(address), None) => write!(f, " {address}"),
            (None, Some(port)) => write!(f, " port {port}"),
            (None, None) => Ok(()),
        }
    }
}

/// As the guest named it. No witness can confirm any of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Process {
    /// The parent first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ancestry: Vec<Process>,
    pub comm: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exe: Option<String>,
    pub pid: u32,
}

/// What the guest did to its own declaring around the time of a verdict. It excuses nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Context {
    GuestDisconnected,
    GuestSilent,
    GuestReportedDrops,
}

/// Payload bytes as declared, and the least and the most that the witnessed packets allow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ByteCheck {
    pub at_least: u64,
    pub at_most: u64,
    pub declared: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ByteChecks {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rx: Option<ByteCheck>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tx: Option<ByteCheck>,
}

/// Names for a connection's destination.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Names {
    /// The question that a resolver answered with this address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dns: Option<String>,
    /// What the guest itself put in its TLS ClientHello.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sni: Option<String>,
}

/// `Id` is how events are cited.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Judgement<Id> {
    pub verdict: Verdict,
    pub reason: Option<Reason>,
    /// The witnessed one if there is one, else the declared one.
    pub connection: Connection,
    /// Only where it names another destination.
    pub declared_connection: Option<Connection>,
    #[serde(default = "Vec::new")]
    pub declared: Vec<Id>,
    #[serde(default = "Vec::new")]
    pub witnessed: Vec<Id>,
    pub process: Option<Arc<Process>>,
    pub names: Option<Names>,
    #[serde(default)]
    pub context: Vec<Context>,
    /// Only on a second verdict, about the connection's closing counts.
    pub bytes: Option<ByteChecks>,
}

impl<Id: Serialize> Judgement<Id> {
    pub fn new(verdict: Verdict, connection: Connection) -> Self {
        Self {
            verdict,
            reason: None,
            connection,
            declared_connection: None,
            declared: Vec::new(),
            witnessed: Vec::new(),
            process: None,
            names: None,
            context: Vec::new(),
            bytes: None,
        }
    }

    pub fn is_finding(&self) -> bool {
        self.verdict.is_finding(self.reason)
    }

    pub fn data(&self) -> crate::data::Data {
        crate::data::Data::new()
            .with("verdict", self.verdict)
            .with_some("reason", self.reason)
            .with("connection", &self.connection)
            .with_some("declaredConnection", self.declared_connection.as_ref())
            .with("declared", &self.declared)
            .with("witnessed", &self.witnessed)
            .with_some("process", self.process.as_ref())
            .with_some("context", Some(&self.context).filter(|context| !context.is_empty()))
            .with_some("names", self.names.as_ref())
            .with_some("bytes", self.bytes)
    }
}
