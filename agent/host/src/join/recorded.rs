//! What the join knew that flows and declarations do not show, in the form that events carry so
//! that a log can be judged again. Times are milliseconds of `clockMs`, and fields stand in the
//! sorted order of their JSON names.

use std::{collections::BTreeMap, net::IpAddr};

use crosswitness_evidence::seal::EventId;
use serde::{Deserialize, Serialize};

use super::{
    Join, Settings,
    input::{Bounds, Counts, Gap, Time, Volume},
    pair::Joins,
};

/// In the order of [`Gap`], and then of the contexts.
const SPELLS: [&str; 9] = [
    "blind",
    "missed",
    "predates",
    "channel",
    "overflow",
    "unobservable",
    "guestDisconnected",
    "guestSilent",
    "guestReportedDrops",
];

pub(crate) fn millis(time: Time) -> u64 {
    time.as_millis() as u64
}

/// Arithmetic on a hostile log's numbers must stay in range.
pub(crate) fn time(millis: u64) -> Time {
    Time::from_millis(millis.min(1 << 50))
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Side {
    #[serde(skip_serializing_if = "Option::is_none")]
    hello_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    promised_ms: Option<u64>,
    /// When the latest gap or context of each kind ended. Null while it lasts.
    until_ms: BTreeMap<String, Option<u64>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct State {
    /// Since when the operator expects declarations.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) expected_ms: Option<u64>,
    limit: u32,
    net: Side,
    pub(crate) unobservable: Vec<IpAddr>,
    vsock: Side,
    pub(crate) window_ms: u64,
}

impl State {
    pub(crate) fn settings(&self) -> Settings {
        Settings {
            window: time(self.window_ms.clamp(1, 3_600_000)),
            expected: self.expected_ms.is_some(),
            unobservable: self.unobservable.clone(),
            limit: self.limit.max(1) as usize,
        }
    }

    /// As if no guest had promised anything.
    pub(crate) fn forget_promises(&mut self) {
        (self.net.promised_ms, self.vsock.promised_ms) = (None, None);
    }

    /// For a reader that has seen nothing of what came before this time.
    pub(crate) fn begin_at(&mut self, millis: u64) {
        for side in [&mut self.net, &mut self.vsock] {
            for gap in [Gap::Predates, Gap::Channel] {
                let until = side.until_ms.entry(SPELLS[gap as usize].into()).or_insert(Some(0));
                *until = until.map(|until| until.max(millis));
            }
        }
    }
}

impl Join {
    fn side(&self) -> Side {
        let spells = SPELLS.into_iter().zip(self.gaps.until.iter().chain(&self.gaps.contexts));
        let ended = |until: Time| (until != Time::MAX).then(|| millis(until));
        Side {
            hello_ms: self.first_hello.map(millis),
            promised_ms: self.promised_at.map(millis),
            until_ms: spells
                .filter_map(|(name, until)| Some((name.into(), ended((*until)?))))
                .collect(),
        }
    }

    fn restore(&mut self, state: &State, side: &Side) {
        (self.settings, self.expected_at) = (state.settings(), state.expected_ms.map(time));
        (self.first_hello, self.promised_at) =
            (side.hello_ms.map(time), side.promised_ms.map(time));
        let spells = self.gaps.until.iter_mut().chain(&mut self.gaps.contexts);
        for (name, until) in SPELLS.into_iter().zip(spells) {
            *until = side.until_ms.get(name).map(|ended| ended.map_or(Time::MAX, time));
        }
    }
}

impl Joins {
    pub(crate) fn state(&self) -> State {
        let settings = &self.net.settings;
        State {
            expected_ms: self.net.expected_at.map(millis),
            limit: settings.limit as u32,
            net: self.net.side(),
            unobservable: settings.unobservable.clone(),
            vsock: self.vsock.side(),
            window_ms: millis(settings.window),
        }
    }

    pub(crate) fn restore(&mut self, state: &State) {
        self.net.restore(state, &state.net);
        self.vsock.restore(state, &state.vsock);
    }
}

/// A flow's [`Counts`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Tally {
    flags: u8,
    last_sent_ms: u64,
    /// The least and the most payload.
    rx: [u64; 2],
    tx: [u64; 2],
    tx_packets: u64,
}

impl From<&Counts> for Tally {
    fn from(counts: &Counts) -> Self {
        let Counts { volume, last_sent, past_syn, established, ended, guest_refused } = *counts;
        let flags = [guest_refused, ended, established, past_syn];
        Self {
            flags: flags.into_iter().fold(0, |flags, flag| flags << 1 | u8::from(flag)),
            last_sent_ms: millis(last_sent),
            rx: [volume.received.least, volume.received.most],
            tx: [volume.sent.least, volume.sent.most],
            tx_packets: volume.sent_packets,
        }
    }
}

impl From<Tally> for Counts {
    fn from(tally: Tally) -> Self {
        let [past_syn, established, ended, guest_refused] =
            [1, 2, 4, 8].map(|bit| tally.flags & bit != 0);
        let [sent, received] = [tally.tx, tally.rx].map(|[least, most]| Bounds { least, most });
        let volume = Volume { sent_packets: tally.tx_packets, sent, received };
        Self {
            volume,
            last_sent: time(tally.last_sent_ms),
            past_syn,
            established,
            ended,
            guest_refused,
        }
    }
}

/// The counts of an open flow, read because a verdict was due.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Recount {
    pub(crate) clock_ms: u64,
    pub(crate) opening: EventId,
    pub(crate) tally: Tally,
}
