//! CellOS's own crates as judges.

use std::{collections::HashMap, fs};

use cellos_core::{
    SignedEventEnvelopeV1,
    trust_keys::{parse_trust_verify_keys, verify_signed_event_envelope},
};
use cellos_telemetry::{ProbeEvent, encode_frame, probe_source};
use serde_json::Value;

use super::*;

const HMAC: [(&str, &str); 3] = [
    ("CELLOS_HOST_TELEMETRY_SIGN_ALG", "hmac-sha256"),
    ("CELLOS_HOST_TELEMETRY_SIGN_KID", "shared"),
    ("CELLOS_HOST_TELEMETRY_SIGN_HMAC_KEY", "c2VjcmV0"),
];

fn record(tables: &str, variables: &[(&str, &str)]) -> TempDir {
    let folder = TempDir::new().unwrap();
    Agent::configure(folder.path(), &format!("{tables}\n{VM}")).unwrap();
    let agent = Agent::spawn(folder.path(), variables).unwrap().ready().unwrap();
    let channel = dial(&folder);
    for (pid, source) in probe_source::ALL.iter().enumerate() {
        let guest_comm = "q\"\\\n\u{7f}é\u{2028}".into();
        let event = ProbeEvent {
            probe_source: source,
            guest_pid: pid as u32,
            guest_comm,
            guest_monotonic_ns: u64::MAX,
        };
        channel.send(&encode_frame(&event).unwrap()).unwrap();
    }
    channel.declare("tcp", 1, "192.0.2.1", 443).unwrap();
    let events = agent.stop().unwrap();
    let sources: Vec<String> = events
        .0
        .iter()
        .map(|event| event.text("guest/probeSource"))
        .filter(|s| !s.is_empty())
        .collect();
    assert_eq!(sources[..5], *probe_source::ALL);
    assert_eq!(events.verdicts(), ["unverifiable witness_gap tcp 192.0.2.1 443"]);
    folder
}

/// Whether cellos-core verifies each line.
fn judged(folder: &TempDir) -> Vec<bool> {
    let read = |name: &str| fs::read_to_string(folder.path().join(name)).unwrap();
    let public = parse_trust_verify_keys(&read("state/verify-keys.json")).unwrap();
    let shared = HashMap::from([("shared".to_owned(), b"secret".to_vec())]);
    let verifies = |line: &str| {
        let envelope: SignedEventEnvelopeV1 = serde_json::from_str(line).unwrap();
        assert_eq!(serde_json::to_string(&envelope).unwrap(), line, "not as CellOS writes it");
        verify_signed_event_envelope(&envelope, &public, &shared).is_ok()
    };
    read("events.jsonl").lines().map(verifies).collect()
}

#[test]
fn cellos_frames_are_accepted_and_cellos_verifies_every_line() {
    let folder = record("", &[]);
    assert!(judged(&folder).into_iter().all(|verifies| verifies));
    let folder = record("", &HMAC);
    assert!(judged(&folder).into_iter().all(|verifies| verifies));
    says(
        &folder,
        "verify --keys state/verify-keys.json events.jsonl",
        1,
        "unknown key: no hmac-sha256 key with id shared",
    );
    fs::write(folder.path().join("hmac.json"), r#"{"shared": "c2VjcmV0"}"#).unwrap();
    says(&folder, "verify --hmac-keys hmac.json events.jsonl", 0, "verified");
    let mut with_variables = crosswitness_lab::agent::crosswitness().unwrap();
    assert!(
        with_variables
            .args(["verify", "events.jsonl"])
            .envs(HMAC)
            .current_dir(&folder)
            .output()
            .unwrap()
            .status
            .success()
    );
}

#[test]
fn the_newer_payload_form_verifies_here_and_not_in_the_older_cellos() {
    let folder = record("[signing]\npayload = 'cellos-0.8'", &[]);
    assert!(judged(&folder).into_iter().all(|verifies| !verifies));
    says(&folder, "verify --keys state/verify-keys.json events.jsonl", 0, "verified");
}

#[test]
fn with_signing_off_events_are_bare_and_do_not_verify() {
    let folder = record("", &[("CELLOS_HOST_TELEMETRY_SIGN_ALG", "off")]);
    assert!(
        fs::read_to_string(folder.path().join("events.jsonl"))
            .unwrap()
            .lines()
            .all(|line| line.starts_with("{\"specversion\""))
    );
    assert!(!folder.path().join("state/signing.key").exists());
    says(&folder, "verify --keys state/verify-keys.json events.jsonl", 1, "unsigned");
}

#[test]
fn declarations_have_the_types_and_members_of_the_vectors() {
    let (folder, agent) = start("");
    let rows: Vec<Value> = include_str!("../../vectors/declarations.jsonl")
        .lines()
        .map(|row| serde_json::from_str(row).unwrap())
        .collect();
    let channel = dial(&folder);
    for hex in rows.iter().map(|row| row["input"]["frame_hex"].as_str().unwrap()) {
        channel.send(&hex::decode(hex).unwrap()).unwrap();
    }
    let events = agent.stop().unwrap();
    let ours: Vec<&Value> = events
        .0
        .iter()
        .filter(|event| event.text("provenance") == "declared")
        .map(|e| &e.0)
        .collect();
    assert_eq!(ours.len(), rows.len());
    for (ours, row) in ours.into_iter().zip(&rows) {
        let theirs: Value =
            serde_json::from_str(row["core_0_7"]["event"].as_str().unwrap()).unwrap();
        for path in ["/type", "/source", "/datacontenttype", "/traceparent", "/data/guest"] {
            assert_eq!(ours.pointer(path), theirs.pointer(path), "{path}");
        }
        let time = ours["time"].as_str().unwrap();
        assert_eq!(time.len(), theirs["time"].as_str().unwrap().len());
        let host = serde_json::json!({"cellId": "build-17", "hostReceivedAt": time, "runId": "r1", "specSignatureHash": "sha256:ab"});
        assert_eq!(ours["data"]["host"], host);
    }
}
