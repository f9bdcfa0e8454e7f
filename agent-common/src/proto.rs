//! Protocol names, as they appear in frames and events.

use core::{fmt, str::FromStr};

use crate::flow::{DCCP, FlowKey, ICMP, ICMPV6, IGMP, SCTP, TCP, UDP, UDPLITE};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Proto {
    Ip(u8),
    /// A frame that is not IP, by EtherType; 0 stands for 802.3.
    Ether(u16),
    Vsock,
}

const NAMES: [(&str, Proto); 15] = [
    ("tcp", Proto::TCP),
    ("udp", Proto::UDP),
    ("icmp", Proto::Ip(ICMP)),
    ("icmpv6", Proto::Ip(ICMPV6)),
    ("icmp6", Proto::Ip(ICMPV6)),
    ("ipv6-icmp", Proto::Ip(ICMPV6)),
    ("igmp", Proto::Ip(IGMP)),
    ("dccp", Proto::Ip(DCCP)),
    ("gre", Proto::Ip(47)),
    ("esp", Proto::Ip(50)),
    ("ah", Proto::Ip(51)),
    ("sctp", Proto::Ip(SCTP)),
    ("udplite", Proto::Ip(UDPLITE)),
    ("vsock", Proto::Vsock),
    ("arp", Proto::Ether(0x0806)),
];

impl Proto {
    pub const TCP: Self = Self::Ip(TCP);
    pub const UDP: Self = Self::Ip(UDP);

    pub fn of(key: &FlowKey) -> Self {
        if key.ip_version == 0 { Self::Ether(key.remote_port) } else { Self::Ip(key.proto) }
    }

    /// Whether a connection of this protocol has a destination port.
    pub fn has_ports(self) -> bool {
        matches!(self, Self::Ip(TCP | UDP | UDPLITE | SCTP | DCCP) | Self::Vsock)
    }
}

impl fmt::Display for Proto {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (NAMES.iter().find(|(_, proto)| proto == self), self) {
            (None, Self::Ip(number)) => write!(f, "ip:{number}"),
            (None, Self::Ether(kind)) => write!(f, "ether:{kind:#06x}"),
            (named, _) => f.write_str(named.map_or("", |(name, _)| name)),
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct UnknownProto;

impl fmt::Display for UnknownProto {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("expected a name such as tcp, udp or icmp, or ip:<number> or ether:0x<type>")
    }
}

impl core::error::Error for UnknownProto {}

impl FromStr for Proto {
    type Err = UnknownProto;

    fn from_str(text: &str) -> Result<Self, UnknownProto> {
        if let Some((_, proto)) = NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
            return Ok(*proto);
        }
        match text.strip_prefix("ether:0x") {
            Some(kind) => u16::from_str_radix(kind, 16).map(Self::Ether),
            None => text.strip_prefix("ip:").unwrap_or(text).parse().map(Self::Ip),
        }
        .map_err(|_| UnknownProto)
    }
}
