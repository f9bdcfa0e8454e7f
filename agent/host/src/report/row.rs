//! Verdicts that differ only in time, source port and pid, and their cells as safe text.

use bytesize::ByteSize;
use crosswitness_evidence::{
    text::printable,
    verdict::{
        ByteCheck, ByteChecks, Connection, Context, Judgement, Names, Process, Reason, Verdict,
    },
};
use crosswitness_gateway::job::Decision;
use jiff::Timestamp;
use serde::{Serialize, Serializer};

use crate::join::requests::Passage;

const MAX_NAME: usize = 253;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Row {
    pub(super) vm: String,
    pub(crate) verdict: Verdict,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) reason: Option<Reason>,
    pub(crate) finding: bool,
    pub(super) count: u64,
    #[serde(serialize_with = "serialize_time")]
    pub(super) first_time: Option<Timestamp>,
    #[serde(serialize_with = "serialize_time")]
    pub(super) last_time: Option<Timestamp>,
    /// These three are the first verdict's.
    pub(super) declared: Option<Connection>,
    pub(super) witnessed: Option<Connection>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) process: Option<Process>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) names: Option<Names>,
    /// The first verdict's byte counts that did not fit.
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes: Option<ByteChecks>,
    /// What the guest sent and received on those of the flows that have closed.
    pub(super) tx_bytes: Option<u64>,
    pub(super) rx_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    context: Vec<Context>,
    #[serde(skip_serializing_if = "Option::is_none")]
    gateway: Option<Passage>,
    /// The ids of the first few verdict events.
    pub(super) events: Vec<String>,
}

pub(super) fn time_text(time: Option<Timestamp>) -> Option<String> {
    time.map(|time| format!("{time:.3}"))
}

fn serialize_time<S: Serializer>(time: &Option<Timestamp>, to: S) -> Result<S::Ok, S::Error> {
    time_text(*time).serialize(to)
}

/// The declared side and the witnessed one.
pub(super) fn sides<Id>(judgement: &Judgement<Id>) -> [Option<&Connection>; 2] {
    let declared = judgement.declared_connection.as_ref().unwrap_or(&judgement.connection);
    [
        (!judgement.declared.is_empty()).then_some(declared),
        (!judgement.witnessed.is_empty()).then_some(&judgement.connection),
    ]
}

impl Row {
    pub(crate) fn new<Id>(vm: &str, judgement: &Judgement<Id>, passage: Option<&Passage>) -> Self {
        let [declared, witnessed] = sides(judgement).map(Option::<&_>::cloned);
        Self {
            vm: vm.into(),
            verdict: judgement.verdict,
            reason: judgement.reason,
            finding: judgement.verdict.is_finding(judgement.reason),
            count: 0,
            first_time: None,
            last_time: None,
            declared,
            witnessed,
            process: judgement.process.as_deref().cloned(),
            names: judgement.names.clone(),
            bytes: judgement.bytes,
            tx_bytes: None,
            rx_bytes: None,
            context: judgement.context.clone(),
            gateway: passage.cloned(),
            events: Vec::new(),
        }
    }

    pub(super) fn add_traffic(&mut self, [sent, received]: [u64; 2]) {
        self.tx_bytes = Some(self.tx_bytes.unwrap_or(0).saturating_add(sent));
        self.rx_bytes = Some(self.rx_bytes.unwrap_or(0).saturating_add(received));
    }

    pub(crate) fn side_cells(&self) -> [String; 2] {
        [&self.declared, &self.witnessed]
            .map(|side| side.as_ref().map_or("-".into(), Connection::to_string))
    }

    pub(crate) fn process_cell(&self) -> String {
        let process =
            self.process.as_ref().filter(|process| process.pid != 0 || !process.comm.is_empty());
        process.map_or("-".into(), |process| match self.count {
            0 | 1 => format!("{} ({})", printable(&process.comm, 24), process.pid),
            _ => printable(&process.comm, 24),
        })
    }

    /// A name that the guest chose is marked, unless a resolver gave the same.
    pub(crate) fn name_cell(&self) -> String {
        let Names { dns, sni } = self.names.clone().unwrap_or_default();
        let claimed = sni.filter(|sni| Some(sni) != dns.as_ref());
        let claimed = claimed.map(|name| format!("{} (SNI)", printable(&name, MAX_NAME)));
        let names: Vec<String> =
            dns.map(|name| printable(&name, MAX_NAME)).into_iter().chain(claimed).collect();
        if names.is_empty() { "-".into() } else { names.join(", ") }
    }

    pub(super) fn traffic_cells(&self) -> [String; 2] {
        [self.tx_bytes, self.rx_bytes]
            .map(|bytes| bytes.map_or("-".into(), |bytes| ByteSize(bytes).to_string()))
    }

    pub(crate) fn note_cell(&self) -> String {
        let bytes = |verb: &str, check: Option<ByteCheck>| {
            check.map(|c| {
                format!(
                    "declared {} bytes {verb}, witnessed {} to {}",
                    c.declared, c.at_least, c.at_most
                )
            })
        };
        let port = self.witnessed.as_ref().and_then(|connection| connection.src_port);
        let same_port =
            port.filter(|_| self.verdict == Verdict::Contradicted && self.bytes.is_none());
        let context = self.context.iter().map(|context| match context {
            Context::GuestDisconnected => "declarer not connected",
            Context::GuestSilent => "declarer silent",
            Context::GuestReportedDrops => "declarer reported drops",
        });
        let decision = self.gateway.as_ref().and_then(|passage| match passage.decision? {
            Decision::Allowed => passage.target.as_ref().map(|_| "through the gateway"),
            Decision::Denied => Some("denied: not on the allowlist"),
            Decision::Guarded => Some("denied: the host's own or a metadata address"),
            Decision::Malformed => Some("no valid request"),
            Decision::Refused => Some("refused by the gateway"),
        });
        let notes = [
            decision.map(String::from),
            self.gateway.as_ref().and_then(|passage| {
                Some(format!("declared {}", passage.declared_target.as_ref()?))
            }),
            same_port.map(|port| format!("same source port {port}")),
            bytes("sent", self.bytes.and_then(|bytes| bytes.tx)),
            bytes("received", self.bytes.and_then(|bytes| bytes.rx)),
        ];
        let words = self.reason.map(Reason::name).into_iter().chain(context).map(String::from);
        words.chain(notes.into_iter().flatten()).collect::<Vec<_>>().join("; ")
    }

    /// In the order of [`HEADINGS`].
    pub(super) fn cells(&self) -> [String; 9] {
        let ([declared, witnessed], [sent, received]) = (self.side_cells(), self.traffic_cells());
        let (verdict, count) = (self.verdict.name().into(), self.count.to_string());
        [
            verdict,
            count,
            declared,
            witnessed,
            self.process_cell(),
            self.name_cell(),
            sent,
            received,
            self.note_cell(),
        ]
    }
}

pub(super) const HEADINGS: [&str; 9] = [
    "Verdict",
    "Count",
    "Guest declared",
    "Host witnessed",
    "Process",
    "Name",
    "Sent",
    "Received",
    "Note",
];
