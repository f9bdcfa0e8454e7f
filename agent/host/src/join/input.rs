//! What the join is told. None of it holds a guest's time or a VM's identity.

use std::{net::IpAddr, sync::Arc, time::Duration};

use crosswitness_common::proto::Proto;
use crosswitness_evidence::{
    seal::EventId,
    verdict::{Connection, Context, Process},
};

/// A reading of the host's clock.
pub(crate) type Time = Duration;

/// A connection as a guest can name it. A port of 0 is no port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Tuple {
    // The order of the fields lets a range cover one remote address.
    pub(crate) remote: Option<IpAddr>,
    pub(crate) proto: Proto,
    pub(crate) remote_port: u32,
    pub(crate) guest_port: u32,
}

impl Tuple {
    /// Of a connection that the guest opened.
    pub(crate) fn of(connection: &Connection) -> Option<Self> {
        Some(Self {
            remote: connection.dst_addr,
            proto: connection.proto.parse().ok()?,
            remote_port: connection.dst_port.unwrap_or(0),
            guest_port: connection.src_port.unwrap_or(0),
        })
    }

    pub(crate) fn portless(self) -> Self {
        Self { guest_port: 0, ..self }
    }

    pub(crate) fn connection(&self) -> Connection {
        Connection {
            dst_addr: self.remote,
            dst_port: Some(self.remote_port).filter(|port| *port != 0 || self.proto.has_ports()),
            proto: self.proto.to_string(),
            src_port: Some(self.guest_port).filter(|port| *port != 0),
        }
    }
}

/// Names a flow from its opening to its closing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FlowRef(pub(crate) u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Shape {
    #[default]
    Ordinary,
    Housekeeping,
    Fragment,
    Malformed,
    IcmpError,
}

/// What sets flows of one tuple apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Variant {
    pub(crate) shape: Shape,
    pub(crate) icmp_type: u8,
    /// Traffic to the guest that has no notion of a reply.
    pub(crate) one_way_in: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Opening {
    Plain,
    /// Holds the sequence number.
    Syn(u32),
    /// Holds the datagram's identifier.
    Fragment(u32),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Flow {
    pub(crate) flow: FlowRef,
    pub(crate) event: EventId,
    pub(crate) tuple: Tuple,
    pub(crate) guest_addr: Option<IpAddr>,
    /// The device and its VLANs.
    pub(crate) path: (u32, [u16; 2]),
    pub(crate) variant: Variant,
    pub(crate) opening: Opening,
    pub(crate) by_guest: bool,
    /// It may be declared, and need not be.
    pub(crate) allowed: bool,
}

impl Flow {
    pub(super) fn is_syn(&self) -> bool {
        matches!(self.opening, Opening::Syn(_))
    }

    /// Whether its connections have a clear beginning, as TCP's and vsock's do.
    pub(super) fn is_stream(&self) -> bool {
        matches!(self.tuple.proto, Proto::TCP | Proto::Vsock)
            && self.variant.shape == Shape::Ordinary
    }
}

/// What the packets of one direction allow an honest count of payload bytes to be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Bounds {
    pub(crate) least: u64,
    pub(crate) most: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Volume {
    pub(crate) sent_packets: u64,
    pub(crate) sent: Bounds,
    pub(crate) received: Bounds,
}

/// A flow's counts since it opened.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    pub(crate) volume: Volume,
    pub(crate) last_sent: Time,
    /// Whoever opened it has sent more than SYNs.
    pub(crate) past_syn: bool,
    pub(crate) established: bool,
    pub(crate) ended: bool,
    /// The guest reset it before it was established.
    pub(crate) guest_refused: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Declaration {
    pub(crate) event: EventId,
    pub(crate) tuple: Tuple,
    pub(crate) process: Arc<Process>,
    pub(crate) midstream: bool,
    /// It waited in the guest for a host to listen.
    pub(crate) buffered: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct DeclaredClose {
    pub(crate) event: EventId,
    pub(crate) tuple: Tuple,
    pub(crate) sent: Option<u64>,
    pub(crate) received: Option<u64>,
}

/// A reason why one side's absence may mean nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Gap {
    /// A device of the VM is not being watched.
    Blind,
    /// Packets passed that are in no flow, through no fault of the guest.
    Missed,
    /// The guest had sent packets before we attached.
    Predates,
    /// The host was not listening to the guest.
    Channel,
    /// The guest overran a quota of its own.
    Overflow,
    /// The VM has a network device that no witness can see.
    Unobservable,
}

#[derive(Clone, Debug)]
pub(crate) enum Input {
    Opened(Flow),
    /// The answer to [`super::Join::wanted`].
    Counted(FlowRef, Counts),
    Closed(FlowRef, Counts),
    Declared(Declaration),
    DeclaredClose(DeclaredClose),
    /// The guest says that this connection is older than its channel to us.
    StillOpen(Tuple),
    /// A hello, and whether it promises to declare network activity.
    Hello {
        promises: bool,
    },
    /// A gap lasts from now on (`true`), or has lasted until now (`false`).
    Gap(Gap, bool),
    /// Likewise.
    Context(Context, bool),
}
