//! What the fuzz targets call: each parser, and what must hold of whatever it returns.

use crosswitness_common::packet::Packet;
use crosswitness_evidence::{
    envelope::Line,
    extract::Extractor,
    keys::VerifyKeys,
    seal::{Head, Sealer, Signing},
    verify::Verifier,
};

use crate::{channel, names};

fn is_printable(text: &str) -> bool {
    !text.contains(char::is_control)
}

pub fn frames(mut bytes: &[u8]) {
    while let Some((frame, size)) = channel::frames::next(bytes) {
        assert!(size >= 4 && frame.err().is_none_or(|bad| is_printable(&bad.detail)));
        bytes = &bytes[size..];
    }
}

pub fn packets(bytes: &[u8]) {
    let [sent, received] = [true, false].map(|from_guest| {
        let mut packet = Packet::new(from_guest, 0);
        packet.read_ethernet(bytes);
        packet
    });
    assert!(sent.payload as usize <= bytes.len() && sent.payload == received.payload);
    assert_eq!(sent.key.guest_addr, received.key.remote_addr);
}

pub fn dns(bytes: &[u8]) {
    assert!(names::dns::read(bytes).is_none_or(|dns| is_printable(&dns.name)));
}

pub fn tls(bytes: &[u8]) {
    if let names::tls::Hello::Done(Some(name)) = names::tls::read(bytes) {
        assert!(is_printable(&name));
    }
}

pub fn gateway(bytes: &[u8]) {
    crosswitness_gateway::fuzz(bytes);
}

/// As `verify`, `export` and recovery read it.
pub fn log(bytes: &[u8]) {
    let keys = VerifyKeys::default();
    let mut verifier = Verifier::new(&keys);
    let _ = verifier.read(bytes, |_| {});
    let report = verifier.finish();
    assert!(!report.passes(true) && report.faults.iter().all(|fault| is_printable(&fault.detail)));

    let mut sealer =
        Sealer::new(Head { stream: "s".into(), ..Head::new_stream() }, Signing::default());
    let mut extractor = Extractor::new("a", std::io::sink());
    for line in bytes.split(|byte| *byte == b'\n').flat_map(Line::parse) {
        sealer.replay(&line);
        extractor.push(&line).expect("a sink takes everything");
    }
}
