//! Whatever is done to a closed log is caught, and named.

use std::sync::Arc;

use crosswitness_evidence::{
    checkpoint::{Cause, Mode},
    data::Data,
    envelope::Line,
    event::Kind,
    extract::Extractor,
    keys::{Signer, VerifyKeys},
    seal::{Draft, Head, Run, Sealer, Signing},
    verify::{
        FaultKind::{self, *},
        Report, Verifier,
    },
};
use serde_json::{Value, json};

const MODES: [Mode; 2] = [Mode::Event, Mode::Batch];

fn hmac() -> Signer {
    Signer::hmac("one", "c2VjcmV0").unwrap()
}

fn ed25519() -> Signer {
    Signer::ed25519(Some("two"), &"A".repeat(43)).unwrap()
}

fn event(kind: Kind, vm: &str) -> Draft {
    let run = Run { vm: vm.into(), run: "r1".into() };
    let data = Data::new().with("host", json!({"cellId": vm, "runId": "r1"})).with("port", 443);
    let mut draft = Draft::new(kind, data);
    draft.run = Some(Arc::new(run));
    draft
}

/// 26 lines. Lines 8, 16, 24 and 26 are checkpoints; the events of VMs a and b come before.
fn log_with(mode: Mode, signers: [Signer; 2]) -> Vec<String> {
    let [first, second] =
        signers.map(|signer| Signing { signer: Some(signer), mode, ..Signing::default() });
    let (mut sealer, mut out) = (Sealer::new(Head::new_stream(), first), Vec::new());
    for batch in 0..3 {
        for index in 0..7 {
            let kind = if batch == 2 && index >= 5 { Kind::Summary } else { Kind::Flow };
            sealer.seal(event(kind, if index % 5 == 1 { "a" } else { "b" }), &mut out);
        }
        sealer.checkpoint(Cause::Periodic, &mut out);
        sealer.set_signing(second.clone());
    }
    sealer.seal(Draft::new(Kind::Agent, Data::new().with("state", "stopped")), &mut out);
    sealer.checkpoint(Cause::Final, &mut out);
    String::from_utf8(out).unwrap().lines().map(String::from).collect()
}

fn log(mode: Mode) -> Vec<String> {
    log_with(mode, [hmac(), hmac()])
}

fn verify_with(lines: &[impl AsRef<[u8]>], signers: &[Signer]) -> Report {
    let mut keys = VerifyKeys::default();
    signers.iter().for_each(|signer| keys.add(signer).unwrap());
    let mut verifier = Verifier::new(&keys);
    let lines: Vec<&[u8]> = lines.iter().map(AsRef::as_ref).collect();
    verifier.read(&lines.join(&b'\n')[..], |_| {}).unwrap();
    verifier.finish()
}

fn verify(lines: &[impl AsRef<[u8]>]) -> Report {
    verify_with(lines, &[hmac(), ed25519()])
}

#[track_caller]
fn names(mode: Mode, tamper: impl Fn(&mut Vec<String>), expected: &[(u64, FaultKind)]) {
    let mut lines = log(mode);
    tamper(&mut lines);
    let report = verify(&lines);
    let faults: Vec<_> = report.faults.iter().map(|fault| (fault.place.line, fault.kind)).collect();
    assert_eq!(faults, expected, "{mode:?}: {:#?}", report.faults);
}

fn strip(line: &mut String) {
    *line = line[r#"{"event":"#.len()..line.rfind(r#","signerKid""#).unwrap()].into();
}

#[test]
fn each_kind_of_fault_is_named_with_its_line() {
    for mode in MODES {
        names(mode, |_| {}, &[]);
        names(mode, |lines| lines[10] = lines[10].replace(":443,", ":444,"), &[(11, Changed)]);
        names(mode, |lines| lines[8] = lines[8].replace("\"seq\":9", "\"seq\":3"), &[(9, Changed)]);
        names(mode, |lines| lines[10].truncate(50), &[(11, Changed)]);
        names(
            mode,
            |lines| lines[15] = lines[15].replace("\"first\":9", "\"first\":8"),
            &[(16, Changed)],
        );
        names(mode, |lines| drop(lines.remove(10)), &[(11, Removed)]);
        names(mode, |lines| drop(lines.remove(0)), &[(1, Removed)]);
        names(mode, |lines| drop(lines.remove(15)), &[(16, Removed)]);
        names(mode, |lines| drop(lines.drain(8..16)), &[(9, Removed)]);
        names(
            mode,
            |lines| lines.insert(10, lines[10].replace(":443,", ":22,")),
            &[(11, Inserted)],
        );
        names(mode, |lines| lines.insert(10, "hello".into()), &[(11, Inserted)]);
        names(mode, |lines| lines.swap(10, 11), &[(12, Reordered)]);
        names(mode, |lines| lines.swap(2, 18), &[(3, Reordered), (19, Reordered)]);
        names(mode, |lines| lines.swap(14, 15), &[(16, Reordered)]);
        names(mode, |lines| lines.insert(11, lines[10].clone()), &[(12, Duplicated)]);
        names(mode, |lines| lines.insert(20, lines[2].clone()), &[(21, Duplicated)]);
        names(mode, |lines| lines.insert(16, lines[15].clone()), &[(17, Duplicated)]);
        names(mode, |lines| lines.insert(10, log(mode)[10].clone()), &[(11, Spliced)]);
        names(
            mode,
            |lines| lines[15] = lines[15].replace("\"one\"", "\"other\""),
            &[(16, UnknownKey)],
        );
        names(mode, |lines| strip(&mut lines[15]), &[(16, SignatureStripped)]);
    }
    names(Mode::Event, |lines| strip(&mut lines[10]), &[(11, SignatureStripped)]);
    names(
        Mode::Event,
        |lines| lines[10] = lines[10].replace("\"one\"", "\"other\""),
        &[(11, UnknownKey)],
    );
}

#[test]
fn ten_thousand_seeded_changes_are_caught_in_both_modes() {
    for mode in MODES {
        let (original, other) = (log(mode), log(mode));
        let original: Vec<Vec<u8>> = original.into_iter().map(String::into_bytes).collect();
        let mut random = fastrand::Rng::with_seed(7);
        let mut changes = 0;
        while changes < 10_000 {
            let mut lines = original.clone();
            let (a, b) = (random.usize(..lines.len()), random.usize(..lines.len()));
            let (at, byte) = (random.usize(1..lines[a].len()), random.u8(b' '..=b'~'));
            let kind = random.u8(..11);
            match kind {
                0 => lines[a][at] ^= 1 << random.u8(..8),
                1 => lines[a][at] = byte,
                2 => lines[a].insert(at, byte),
                3 => drop(lines[a].remove(at)),
                4 => drop(lines.drain(a.min(b)..=a.max(b))),
                5 => lines.swap(a, b),
                6 => lines.insert(a, lines[b].clone()),
                7 => lines[a.min(b)..=a.max(b)].rotate_left(1),
                8 => lines[a] = other[b].clone().into_bytes(),
                9 => lines.insert(a, other[b].clone().into_bytes()),
                _ => lines[a.min(b)..=a.max(b)].reverse(),
            }
            if lines != original {
                changes += 1;
                assert!(
                    !verify(&lines).passes(false),
                    "{mode:?}: change {kind} at lines {a} and {b}, byte {at}"
                );
            }
        }
    }
}

#[test]
fn a_log_without_its_end_or_its_beginning_is_open_ended_and_empty_input_is_no_pass() {
    for mode in MODES {
        let lines = log(mode);
        for part in [&lines[..24], &lines[..20], &lines[8..]] {
            let report = verify(part);
            assert_eq!(
                (report.open_ends.len(), report.passes(false), report.passes(true)),
                (1, false, true)
            );
        }
    }
    assert!(!verify(&[""]).passes(true));
}

#[test]
fn a_key_can_change_inside_a_stream_and_each_is_needed() {
    for mode in MODES {
        let lines = log_with(mode, [hmac(), ed25519()]);
        assert!(verify(&lines).passes(false));
        let report = verify_with(&lines, &[ed25519()]);
        assert!(
            report.faults.iter().all(|fault| fault.kind == UnknownKey && fault.place.line <= 8)
        );
        assert!(!report.passes(true));
    }
}

#[test]
fn whole_streams_may_follow_each_other() {
    let report = verify(&[log(Mode::Event), log(Mode::Batch)].concat());
    assert_eq!((report.passes(false), report.streams.len()), (true, 2));
}

fn extract(lines: &[String], vm: &str) -> Vec<String> {
    let mut out = Vec::new();
    let mut extractor = Extractor::new(vm, &mut out);
    lines.iter().for_each(|line| extractor.push(&Line::parse(line.as_bytes()).unwrap()).unwrap());
    extractor.finish().unwrap();
    String::from_utf8(out).unwrap().lines().map(String::from).collect()
}

#[test]
fn an_extract_verifies_without_other_vms_and_cannot_lose_an_event() {
    for mode in MODES {
        let whole = log(mode);
        let lines = extract(&whole, "a");
        assert!(verify(&lines).passes(false), "{:?}", verify(&lines));
        assert!(verify(&extract(&whole, "b")).passes(false));
        assert!(lines.iter().all(|line| !line.contains(r#""cellId":"b""#)));
        for index in 1..lines.len() {
            assert!(!verify(&[&lines[..index], &lines[index + 1..]].concat()).passes(false));
            assert!(!verify(&lines[..index]).passes(false));
        }
        // A hash in place of one of its own events leaves the root right, and the count wrong.
        let renamed = extract(&whole[..8], "b");
        let hidden = renamed
            .iter()
            .find(|line| serde_json::from_str::<Value>(line).unwrap()["omitted"]["seq"] == 7);
        let position = lines.iter().position(|line| line.contains(r#""seq":7,"#)).unwrap();
        let mut forged = lines.clone();
        forged[position] = hidden.unwrap().clone();
        assert_eq!(
            verify(&forged).faults.iter().map(|fault| fault.kind).collect::<Vec<_>>(),
            [Removed]
        );
    }
}
