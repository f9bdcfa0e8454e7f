//! Reads a VM's event back into what the join was told of it.

use std::{
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    net::IpAddr,
};

use crosswitness_evidence::{
    event::{Kind, OUR_PREFIX},
    seal::EventId,
    verdict::{Connection, Names},
};
use serde::Deserialize;

use crate::{
    join::{
        input::{Flow, FlowRef, Opening, Shape, Tuple, Variant},
        recorded::{Recount, State, Tally},
    },
    report::fact::Fact,
};

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Said {
    pub(super) exe: Option<String>,
    pub(super) guest_comm: String,
    pub(super) guest_pid: u32,
    pub(super) guest_ppid: Option<u32>,
    pub(super) midstream: bool,
    pub(super) probe_source: String,
    pub(super) rx_bytes: Option<u64>,
    pub(super) tx_bytes: Option<u64>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Members {
    pub(super) allowed: bool,
    pub(super) catching_up: bool,
    pub(super) clock_ms: Option<u64>,
    connection: Option<Connection>,
    direction: String,
    flow_id: String,
    fragment_tag: Option<u32>,
    pub(super) guest: Said,
    icmp_type: u8,
    pub(super) join: Option<State>,
    pub(super) names: Option<Names>,
    one_way: bool,
    pub(super) opening: Option<EventId>,
    pub(super) reason: String,
    pub(super) recounts: Vec<Recount>,
    pub(super) served: bool,
    shape: String,
    src_addr: Option<IpAddr>,
    pub(super) state: String,
    syn_tag: Option<u32>,
    pub(super) tally: Option<Tally>,
    vlans: Vec<u16>,
    #[serde(skip)]
    is_summary: bool,
}

fn hash(text: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(text)
}

pub(super) fn kind<'a>(fact: &'a Fact) -> &'a str {
    fact.line.event_type.strip_prefix(OUR_PREFIX).unwrap_or_default()
}

impl Members {
    pub(crate) fn of(fact: &Fact) -> Self {
        Self {
            is_summary: Kind::Summary.is(&fact.line.event_type),
            ..fact.line.data().unwrap_or_default()
        }
    }

    /// The reason, if the agent let go of the VM here.
    pub(super) fn ending(&self) -> Option<&str> {
        self.is_summary.then_some(&self.reason)
    }

    pub(super) fn is_outbound(&self) -> bool {
        self.direction == "outbound"
    }

    /// Of a declaration, or of a connection that the guest opened.
    pub(super) fn tuple(&self) -> Option<Tuple> {
        Tuple::of(self.connection.as_ref()?)
    }

    /// The same at a flow's opening and at its closing, and below those that vsock is given.
    pub(super) fn flow_ref(&self) -> FlowRef {
        FlowRef(hash(&self.flow_id) >> 1)
    }

    pub(super) fn flow(&self, event: EventId) -> Option<Flow> {
        let (given, by_guest) = (self.tuple()?, self.is_outbound());
        let reversed = Tuple {
            remote: self.src_addr,
            remote_port: given.guest_port,
            guest_port: given.remote_port,
            ..given
        };
        let shape = match &*self.shape {
            "housekeeping" => Shape::Housekeeping,
            "fragment" => Shape::Fragment,
            "malformed" => Shape::Malformed,
            "icmp_error" => Shape::IcmpError,
            _ => Shape::Ordinary,
        };
        let link = hash(self.flow_id.split('-').next()?) as u32;
        let opening = self.syn_tag.map(Opening::Syn).or(self.fragment_tag.map(Opening::Fragment));
        Some(Flow {
            flow: self.flow_ref(),
            event,
            tuple: if by_guest { given } else { reversed },
            guest_addr: if by_guest { self.src_addr } else { given.remote },
            path: (link, [0, 1].map(|index| self.vlans.get(index).copied().unwrap_or(0))),
            variant: Variant { shape, icmp_type: self.icmp_type, one_way_in: self.one_way },
            opening: opening.unwrap_or(Opening::Plain),
            by_guest,
            allowed: false,
        })
    }
}
