//! One line, read as far as storing it needs.

use bytes::Bytes;
use crosswitness_evidence::{
    batch::{Cover, Flaw, Hash, Piece},
    envelope::{Line, Text},
    event::OUR_PREFIX,
    keys::VerifyKeys,
    verdict::{Reason as Excuse, Verdict},
};
use serde::Deserialize;

use crate::{audit::Reason, clock};

/// For what goes into a column of its own. Ids are at most this long in the agent too.
const MAX_TEXT_BYTES: usize = 253;
/// The `type` of a stub.
pub(crate) const WITHHELD: &str = "withheld";

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) line: Bytes,
    pub(crate) stream: String,
    pub(crate) seq: u64,
    pub(crate) hash: Hash,
    pub(crate) cover: Option<Box<Cover>>,
    /// It is signed, with a key that the deployment has not been given.
    pub(crate) key_is_unknown: bool,
    /// A stub has none.
    pub(crate) time: Option<i64>,
    /// The last word of its type.
    pub(crate) kind: String,
    pub(crate) id: Option<String>,
    pub(crate) vm: Option<String>,
    pub(crate) fact: Fact,
}

/// What an event adds to the tables that answer questions.
#[derive(Clone, Default)]
pub(crate) enum Fact {
    #[default]
    None,
    /// With whether it is a finding.
    Verdict(Verdict, bool),
    VmmFinding,
    /// In the order of the `usage` table's counts.
    Usage([u64; 7]),
    /// With its run.
    State(&'static str, String),
    /// A run that had ended while no agent watched. Its VM may be in another by now.
    Vanished(String),
    Started {
        node: String,
    },
    Retention {
        first_kept: u64,
    },
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Members<'a> {
    #[serde(borrow)]
    state: Option<Text<'a>>,
    service: Option<Text<'a>>,
    reason: Option<Text<'a>>,
    finding: bool,
    node: Option<String>,
    first_kept: Option<u64>,
    tx_bytes: u64,
    rx_bytes: u64,
    tx_packets: u64,
    rx_packets: u64,
}

#[derive(Deserialize)]
struct Judged {
    verdict: Verdict,
    reason: Option<serde_json::Value>,
}

impl Fact {
    fn of(line: &Line) -> Self {
        let Some(kind) = line.event_type.strip_prefix(OUR_PREFIX) else { return Self::None };
        if kind == "verdict" {
            // A later agent may give a reason that we do not know.
            return line.data().map_or(Self::None, |Judged { verdict, reason }| {
                let reason = reason.and_then(|reason| Excuse::deserialize(reason).ok());
                Self::Verdict(verdict, verdict.is_finding(reason))
            });
        }
        if !matches!(kind, "flow" | "gateway" | "vsock" | "vmm" | "vm" | "agent") {
            return Self::None;
        }
        let said: Members = line.data().unwrap_or_default();
        let run = || {
            line.position()
                .run()
                .filter(|run| run.len() <= MAX_TEXT_BYTES && !run.contains(char::is_control))
                .unwrap_or_default()
                .to_owned()
        };
        match (kind, said.state.as_deref().unwrap_or_default()) {
            ("flow", "closed") => Self::Usage([
                1,
                said.tx_bytes,
                said.rx_bytes,
                said.tx_packets,
                said.rx_packets,
                0,
                0,
            ]),
            ("gateway", "closed")
                if !matches!(said.service.as_deref(), Some("log" | "metrics")) =>
            {
                Self::Usage([1, said.tx_bytes, said.rx_bytes, 0, 0, 0, 0])
            }
            ("gateway" | "vsock", "closed") => {
                Self::Usage([0, 0, 0, 0, 0, said.tx_bytes, said.rx_bytes])
            }
            ("vmm", _) if said.finding => Self::VmmFinding,
            ("vm", _) if said.reason.as_deref() == Some("not_resumed") => Self::Vanished(run()),
            ("vm", state) => ["attached", "degraded", "detached"]
                .into_iter()
                .find(|known| *known == state)
                .map_or(Self::None, |state| Self::State(state, run())),
            ("agent", "retention") => {
                said.first_kept.map_or(Self::None, |first_kept| Self::Retention { first_kept })
            }
            ("agent", _) => said.node.map_or(Self::None, |node| Self::Started { node }),
            _ => Self::None,
        }
    }
}

fn reason(flaw: Flaw) -> Reason {
    match flaw {
        Flaw::NewerFormat => Reason::NewerFormat,
        Flaw::Unsigned => Reason::Unsigned,
        Flaw::BadSignature => Reason::BadEventSignature,
        _ => Reason::Malformed,
    }
}

impl Entry {
    /// Checks its own signature if there are `keys`.
    pub(crate) fn read(text: &Bytes, keys: Option<&VerifyKeys>) -> Result<Self, Reason> {
        let piece = Piece::read(text).map_err(reason)?;
        let key_is_unknown = match keys.map(|keys| piece.check(keys)) {
            Some(Err(Flaw::UnknownKey)) => true,
            Some(Err(flaw)) => return Err(reason(flaw)),
            _ => false,
        };
        let event = piece.event.as_ref();
        let kind = event.and_then(|(line, _)| line.event_type.rsplit('.').next());
        let entry = Self {
            line: text.slice_ref(piece.bytes),
            key_is_unknown,
            time: event.and_then(|(line, _)| clock::parse(line.time.as_ref()?)),
            kind: kind.unwrap_or(WITHHELD).into(),
            id: event.map(|(line, _)| line.id.to_string()),
            vm: event.and_then(|(_, position)| position.vm()).map(Into::into),
            fact: event.map_or(Fact::None, |(line, _)| Fact::of(line)),
            seq: piece.seq,
            hash: piece.hash,
            cover: piece.cover.map(Box::new),
            stream: piece.stream,
        };
        let fits = |text: &String| text.len() <= MAX_TEXT_BYTES && !text.contains(char::is_control);
        let usable =
            [&entry.stream, &entry.kind].into_iter().chain(&entry.id).chain(&entry.vm).all(fits);
        if usable && crate::deployments::is_name(&entry.stream) {
            Ok(entry)
        } else {
            Err(Reason::Malformed)
        }
    }
}
