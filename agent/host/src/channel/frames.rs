//! Cuts a guest's byte stream into frames, and reads what each one declares.

use std::net::IpAddr;

use crosswitness_common::{
    claims::{APP_EVENT, Claims},
    flow::{ICMP, ICMPV6},
    frame::{Frame, MAX_BODY_BYTES, MAX_CONTENT_VERSION, source},
    proto::Proto,
};
use crosswitness_evidence::text::printable;
use crosswitness_gateway::allowlist::Target;

use crate::join::input::Tuple;

const MAX_DECLARES: usize = 16;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct BadFrame {
    pub(crate) cause: Cause,
    /// Safe to print.
    pub(crate) detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Cause {
    Malformed,
    UnsupportedVersion,
    /// The stream cannot be read further.
    BadLength,
    /// The stream ended inside a frame.
    Truncated,
}

fn bad<T>(cause: Cause, detail: impl std::fmt::Display) -> Result<T, BadFrame> {
    Err(BadFrame { cause, detail: printable(&detail.to_string(), 160) })
}

/// An accepted frame. It holds nothing about whose it is.
#[derive(Debug)]
pub(crate) struct Declared {
    pub(crate) frame: Frame,
    /// The connection that a network declaration names. A stock CellOS guest names none.
    pub(crate) tuple: Option<Tuple>,
    /// Only for an application's event, and for a request to the proxy.
    pub(crate) claims: Option<Box<(Claims, Option<Target>)>>,
}

/// Reads the frame at the start of `bytes`, and returns it with its size. `None` asks for more.
pub(crate) fn next(bytes: &[u8]) -> Option<(Result<Declared, BadFrame>, usize)> {
    let (length, rest) = bytes.split_first_chunk()?;
    match u32::from_le_bytes(*length) as usize {
        length @ 1..=MAX_BODY_BYTES => Some((decode(rest.get(..length)?), 4 + length)),
        length => {
            let detail = format!("a body has 1 to {MAX_BODY_BYTES} bytes, not {length}");
            Some((bad(Cause::BadLength, detail), bytes.len()))
        }
    }
}

/// What it means that the stream ended with these bytes unread.
pub(super) fn at_end(rest: &[u8]) -> Option<BadFrame> {
    let detail = format!("the stream ended {} bytes into a frame", rest.len());
    (rest.len() >= 4).then_some(BadFrame { cause: Cause::Truncated, detail })
}

fn decode(body: &[u8]) -> Result<Declared, BadFrame> {
    use ciborium::de::Error;
    let frame = super::flat::read(body).map_or_else(|| ciborium::from_reader(body), Ok);
    let mut frame: Frame = frame.or_else(|error| match error {
        Error::Io(_) => bad(Cause::Malformed, "the CBOR is cut short"),
        Error::Syntax(offset) => bad(Cause::Malformed, format!("not CBOR at byte {offset}")),
        Error::Semantic(_, detail) => bad(Cause::Malformed, detail),
        Error::RecursionLimitExceeded => bad(Cause::Malformed, "nested too deep"),
    })?;
    if frame.content_version > MAX_CONTENT_VERSION {
        return bad(
            Cause::UnsupportedVersion,
            format!("content_version {}", frame.content_version),
        );
    }
    if frame.declares.as_ref().is_some_and(|declares| declares.len() > MAX_DECLARES) {
        return bad(Cause::Malformed, format!("declares has more than {MAX_DECLARES} items"));
    }
    let about_network =
        matches!(&*frame.probe_source, source::CONNECT | source::CLOSED | source::STILL_OPEN);
    let names_one = frame.proto.is_some() || frame.dst_addr.is_some();
    let tuple = if about_network && names_one { Some(tuple(&frame)?) } else { None };
    frame.declares.iter_mut().for_each(Vec::shrink_to_fit);
    let is_app = frame.probe_source == APP_EVENT;
    let claims = match tuple {
        _ if is_app => Some(claims(body, true)?),
        Some(Tuple { proto: Proto::Vsock, .. }) => claims(body, false).ok(),
        _ => None,
    };
    Ok(Declared { frame, tuple, claims })
}

fn claims(body: &[u8], is_app: bool) -> Result<Box<(Claims, Option<Target>)>, BadFrame> {
    let claims: Claims = ciborium::from_reader(body).or_else(|error| match error {
        ciborium::de::Error::Semantic(_, detail) => bad(Cause::Malformed, detail),
        _ => bad(Cause::Malformed, "its claims cannot be read"),
    })?;
    let target = claims.target.as_deref().map(str::parse).transpose();
    let checked = if is_app { claims.check().map(|()| claims) } else { Ok(Claims::default()) };
    checked
        .and_then(|claims| Ok(Box::new((claims, target?))))
        .or_else(|why| bad(Cause::Malformed, why))
}

fn tuple(frame: &Frame) -> Result<Tuple, BadFrame> {
    let malformed =
        |detail: &str| BadFrame { cause: Cause::Malformed, detail: printable(detail, 160) };
    let name = frame.proto.as_deref().ok_or_else(|| malformed("dst_addr without proto"))?;
    let mut proto: Proto =
        name.parse().map_err(|error| malformed(&format!("proto: {error}, not {name}")))?;
    let remote = match (&frame.dst_addr, proto) {
        (Some(text), Proto::Ip(_)) => {
            // A zone, as in fe80::1%eth0, means something only inside the guest.
            let address = text.split('%').next().and_then(|address| address.parse::<IpAddr>().ok());
            Some(
                address
                    .ok_or_else(|| malformed(&format!("dst_addr is not an IP address: {text}")))?
                    .to_canonical(),
            )
        }
        (None, Proto::Ip(_)) => return Err(malformed("proto without dst_addr")),
        _ => None,
    };
    if name.eq_ignore_ascii_case("icmp") && remote.is_some_and(|address| address.is_ipv6()) {
        proto = Proto::Ip(ICMPV6);
    }
    if proto.has_ports() && frame.dst_port.is_none() {
        return Err(malformed("dst_port is missing"));
    }
    // An echo's identifier stands in for a port.
    let ported = proto.has_ports() || matches!(proto, Proto::Ip(ICMP | ICMPV6));
    let [remote_port, guest_port] =
        [frame.dst_port, frame.src_port].map(|port| port.filter(|_| ported).unwrap_or(0));
    if proto == Proto::Vsock {
        // Hybrid vsock shows the host no source port.
        return Ok(Tuple { remote, proto, remote_port, guest_port: 0 });
    }
    if remote_port.max(guest_port) > u16::MAX.into() {
        return Err(malformed("a port is at most 65535"));
    }
    Ok(Tuple { remote, proto, remote_port, guest_port })
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
    use serde_json::{Value, json};

    use super::*;

    fn encode(extra: Value) -> Vec<u8> {
        let mut map = json!({"content_version": 1, "probe_source": "net.connect_attempted",
            "guest_pid": 1, "guest_comm": "c", "guest_monotonic_ns": 0});
        map.as_object_mut().unwrap().extend(extra.as_object().unwrap().clone());
        let mut body = Vec::new();
        ciborium::into_writer(&map, &mut body).unwrap();
        [&(body.len() as u32).to_le_bytes(), &body[..]].concat()
    }

    fn read(extra: Value) -> Result<Option<Tuple>, BadFrame> {
        next(&encode(extra)).unwrap().0.map(|declared| declared.tuple)
    }

    #[test]
    fn the_cellos_frame_vectors_pass() {
        let rows = include_str!("../../../../tests/vectors/frames.jsonl").lines();
        assert_eq!(rows.clone().count(), 78);
        for row in rows.map(|row| serde_json::from_str::<Value>(row).unwrap()) {
            let (name, bytes) = (
                row["name"].as_str().unwrap(),
                hex::decode(row["frame_hex"].as_str().unwrap()).unwrap(),
            );
            let outcome = next(&bytes).map(|(frame, _)| frame).or_else(|| at_end(&bytes).map(Err));
            match (row["verdict"].as_str().unwrap(), outcome) {
                ("accept", Some(Ok(Declared { frame, .. }))) => {
                    let decoded = json!({"guest_comm": frame.guest_comm, "guest_pid": frame.guest_pid,
                        "guest_monotonic_ns": frame.guest_monotonic_ns, "probe_source": frame.probe_source});
                    assert_eq!(decoded, row["decoded"], "{name}");
                }
                // We also take the version that CellOS's published text describes.
                ("reject", Some(Ok(_))) => {
                    assert!(["version_256", "version_257"].contains(&name), "{name}")
                }
                ("reject", Some(Err(bad))) => {
                    assert!(!["version_256", "version_257"].contains(&name));
                    assert_eq!(
                        bad.cause == Cause::UnsupportedVersion,
                        row["error"] == "unsupported_version",
                        "{name}"
                    );
                }
                ("eof", None) => {}
                (_, outcome) => panic!("{name}: {outcome:?}"),
            }
        }
    }

    #[test]
    fn addresses_and_protocols_compare_by_value() {
        let to = |proto: &str, address: &str| {
            read(json!({"proto": proto, "dst_addr": address, "dst_port": 1})).unwrap()
        };
        assert_eq!(to("TCP", "::ffff:192.0.2.1"), to("6", "192.0.2.1"));
        assert_eq!(to("icmp", "FE80:0::1%eth0"), to("icmpv6", "fe80::1"));
        assert_ne!(to("tcp", "192.0.2.1"), to("udp", "192.0.2.1"));
    }

    #[test]
    fn a_connection_that_makes_no_sense_is_a_bad_frame_that_says_why() {
        for (extra, words) in [
            (
                json!({"proto": "tcp", "dst_addr": "example.org", "dst_port": 1}),
                "not an IP address",
            ),
            (json!({"proto": "tcp", "dst_addr": "::1"}), "dst_port is missing"),
            (json!({"proto": "tcp", "dst_addr": "::1", "dst_port": 65536}), "at most 65535"),
            (json!({"proto": "\u{1b}c", "dst_addr": "::1"}), "not \\u{1b}c"),
            (json!({"dst_addr": "::1"}), "without proto"),
        ] {
            assert!(read(extra).unwrap_err().detail.contains(words), "{words}");
        }
        assert_eq!(read(json!({})), Ok(None));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 5000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_damaged_body_costs_only_its_own_frame(changes in vec((4..150usize, any::<u8>()), 1..6)) {
            let good = encode(json!({"proto": "tcp", "dst_addr": "192.0.2.1", "dst_port": 443, "src_port": 40000}));
            let mut stream = good.clone();
            for (at, byte) in changes {
                stream[at.min(good.len() - 1)] = byte;
            }
            stream.extend(&good);
            let (_, size) = next(&stream).unwrap();
            prop_assert!(next(&stream[size..]).unwrap().0.unwrap().tuple.is_some());
        }
    }
}
