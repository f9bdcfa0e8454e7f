//! The CellOS vectors.

use crosswitness_evidence::{
    envelope::{self, Line, Signature},
    event::{Event, PayloadForm},
    keys::{Environment, Signer, VerifyKeys},
    verify::Verifier,
};
use serde_json::Value;

fn rows(name: &str) -> Vec<Value> {
    let text = std::fs::read_to_string(format!("../../tests/vectors/{name}.jsonl")).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn text<'a>(row: &'a Value, key: &str) -> &'a str {
    row[key].as_str().unwrap()
}

fn signers() -> [(&'static str, Signer); 2] {
    let keys = &rows("keys")[0];
    [
        ("hmac_envelope", Signer::hmac(text(keys, "hmac_kid"), text(keys, "hmac_key")).unwrap()),
        (
            "ed25519_envelope",
            Signer::ed25519(Some(text(keys, "ed25519_kid")), text(keys, "ed25519_seed")).unwrap(),
        ),
    ]
}

fn keys() -> VerifyKeys {
    let mut keys =
        VerifyKeys::parse(include_str!("../../../tests/vectors/verify-keys.json")).unwrap();
    keys.add(&signers()[0].1).unwrap();
    keys
}

#[test]
fn both_payload_forms_and_both_algorithms_give_the_bytes_that_cellos_gives() {
    let rows = [rows("events"), rows("declarations")].concat();
    assert_eq!(rows.len(), 31);
    for row in rows.iter().filter(|row| row["name"] != "float_unstable") {
        for (generation, form) in
            [("core_0_7", PayloadForm::Cellos07), ("core_0_8", PayloadForm::Cellos08)]
        {
            let expected = &row[generation];
            let input = row["input"].as_str().unwrap_or(text(expected, "event"));
            let payload = serde_json::from_str::<Event>(input).unwrap().payload(form);
            assert_eq!(
                str::from_utf8(&payload).unwrap(),
                text(expected, "payload"),
                "{}",
                row["name"]
            );
            for (member, signer) in signers() {
                let mut line = Vec::new();
                envelope::write(&mut line, text(expected, "event").as_bytes(), &payload, &signer);
                assert_eq!(str::from_utf8(&line).unwrap(), text(expected, member));
                assert_eq!(
                    Line::parse(&line).unwrap().signature(&keys()),
                    Signature::Valid,
                    "{}",
                    row["name"]
                );
            }
        }
    }
}

#[test]
fn an_envelope_verifies_if_either_generation_verifies_it_bare_or_wrapped() {
    let (keys, rows) = (keys(), rows("verify"));
    assert_eq!(rows.len(), 54);
    for row in rows {
        let bare = text(&row, "envelope");
        let wrapped = format!(
            r#"{{"specversion":"1.0","id":"i","source":"s","type":"dev.cellos.events.signed_envelope.v1","data":{}}}"#,
            bare.replace('\n', "")
        );
        for input in [bare, &wrapped] {
            let mut verifier = Verifier::new(&keys);
            verifier.read(input.as_bytes(), |_| {}).unwrap();
            assert_eq!(
                verifier.finish().passes(false),
                row["core_0_7"] == true || row["core_0_8"] == true,
                "{}",
                row["name"]
            );
        }
    }
}

#[test]
fn the_signing_variables_follow_cellos_except_when_none_is_set() {
    for row in rows("env") {
        let (result, kid) =
            match Signer::from_environment(|name| row["env"][name].as_str().map(String::from)) {
                Ok(Environment::Unset) => ("unset", Value::Null),
                Ok(Environment::Off) => ("off", Value::Null),
                Ok(Environment::Key(signer)) => (signer.algorithm(), signer.kid().into()),
                Err(_) => ("error", Value::Null),
            };
        let expected =
            if row["env"].as_object().unwrap().is_empty() { "unset" } else { text(&row, "result") };
        assert_eq!((result, &kid), (expected, &row["kid"]), "{row}");
    }
}

#[test]
fn key_files_are_accepted_as_cellos_accepts_them() {
    for row in rows("keyfiles") {
        assert_eq!(VerifyKeys::parse(text(&row, "text")).is_ok(), row["accepted"] == true, "{row}");
    }
}

#[test]
fn a_key_does_not_print() {
    assert_eq!(format!("{:?}", signers()[1].1), r#"ed25519 key "test-vectors-ed""#);
}
