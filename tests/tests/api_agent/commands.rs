use std::{fs, os::unix::fs::PermissionsExt};

use crosswitness_lab::{
    agent::{Events, succeed, verify},
    channel::frame,
    command,
};
use serde_json::{Value, json};

use super::*;

#[test]
fn numbers_go_on_across_restarts_and_a_new_key() {
    let (folder, agent) = start("");
    says(&folder, "run --config agent.toml", 2, "another agent is using");
    agent.stop().unwrap();
    let mode = fs::metadata(folder.path().join("state/signing.key")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    says(&folder, "keygen --out stat --rotate", 2, "no stat/signing.key to rotate");
    says(&folder, "keygen --out state", 2, "--rotate replaces it");
    says(&folder, "keygen --out state --rotate", 0, "verify-keys.json");
    let events = Agent::spawn(folder.path(), &[]).unwrap().ready().unwrap().stop().unwrap();

    let numbers = |path: &str| {
        events.0.iter().map(|event| event.number(path)).filter(|n| *n != 0).collect::<Vec<_>>()
    };
    assert_eq!(numbers("seq"), (1..=events.0.len() as u64).collect::<Vec<_>>());
    assert_eq!(numbers("runSeq"), (1..=6).collect::<Vec<_>>());
    assert_eq!(events.list("summary", "total"), ["3", "6"]);
    let kids = events.list("agent", "kid");
    assert_ne!(kids[0], kids[2]);
    verify(folder.path()).unwrap();
    says(&folder, "verify --keys state/verify-keys.json state", 0, "verified");
}

#[test]
fn with_no_sink_events_go_to_standard_output_and_the_log_to_standard_error() {
    let folder = TempDir::new().unwrap();
    let tables = "[http]\nlisten = '127.0.0.1:0'\n[discovery]\nenabled = false\n[witness]\nhost_wide = false\n";
    fs::write(folder.path().join("agent.toml"), tables).unwrap();
    Agent::spawn(folder.path(), &[]).unwrap().ready().unwrap().stop().unwrap();
    assert_eq!(
        Events::read(&folder.path().join("stdout")).unwrap().list("agent", "state"),
        ["started", "stopped"]
    );
    says(&folder, "verify --keys state/verify-keys.json stdout", 0, "verified");
}

#[test]
fn the_variables_that_keygen_prints_sign_and_its_key_file_verifies() {
    let folder = TempDir::new().unwrap();
    let (_, text) = cli(&folder, "keygen --kid fleet-1");
    let variables: Vec<(&str, &str)> =
        text.lines().filter_map(|line| line.split_once('=')).collect();
    fs::write(folder.path().join("keys.json"), &text[text.find('{').unwrap()..]).unwrap();
    Agent::configure(folder.path(), "").unwrap();
    let events = Agent::spawn(folder.path(), &variables).unwrap().ready().unwrap().stop().unwrap();
    assert_eq!(events.list("agent", "algorithm kid")[0], "ed25519 fleet-1");
    says(&folder, "verify --keys keys.json events.jsonl", 0, "verified");
}

#[test]
fn verify_and_compare_tell_a_finding_from_a_failure_to_run() {
    let (folder, agent) = start("");
    dial(&folder).declare("tcp", 1, "127.0.0.1", 80).unwrap();
    agent.stop().unwrap();
    let log = fs::read_to_string(folder.path().join("events.jsonl")).unwrap();
    let write = |name: &str, bytes: &[u8]| fs::write(folder.path().join(name), bytes).unwrap();
    write("changed", log.replacen("127.0.0.1", "127.0.0.2", 1).as_bytes());
    write("empty", b"\n");
    write("junk", b"junk\n");
    let windows = format!("\u{feff}{}", log.replace('\n', "\r\n\r\n"));
    write("utf16", &windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>());

    let verify = "verify --keys state/verify-keys.json";
    says(&folder, &format!("{verify} utf16"), 0, "verified");
    says(&folder, &format!("{verify} changed"), 1, "changed: the signature does not match");
    says(&folder, &format!("{verify} --json changed"), 1, r#""verified":false"#);
    says(&folder, &format!("{verify} empty"), 1, "no events");
    says(&folder, &format!("{verify} missing"), 2, "cannot read missing");
    says(&folder, "verify --keys junk events.jsonl", 2, "junk: not a JSON key file");
    says(&folder, "verify events.jsonl", 2, "give --keys");
    says(&folder, "compare utf16", 0, "not_observable");
    write("holed", log.replacen(log.lines().nth(3).unwrap(), "", 1).as_bytes());
    says(&folder, "compare holed", 0, "lacks 1 event from the middle");
    assert_eq!(
        cli(&folder, "compare events.jsonl events.jsonl"),
        cli(&folder, "compare events.jsonl")
    );
    says(&folder, "compare events.jsonl", 0, "Signatures were not checked");
    let compare = "compare --keys state/verify-keys.json";
    says(&folder, &format!("{compare} --json utf16"), 0, r#""verified":true"#);
    says(&folder, &format!("{compare} changed"), 1, "NOT VERIFIED: 1 fault");
    says(&folder, &format!("{compare} holed"), 1, "removed");
    write("growing", &log.as_bytes()[..log.len() - 20]);
    says(&folder, &format!("{compare} growing"), 0, "but there may be more");
    says(&folder, "compare", 0, "with the keys that lie beside the log");
    says(&folder, "compare --since yesterday", 2, "such as 15m");
    says(&folder, "compare junk", 2, "junk: line 1 is not an event");
    says(&folder, "compare empty", 2, "no events");
    says(&folder, "compare --vm nobody events.jsonl", 2, "no events of VM \"nobody\"");
}

#[test]
fn compare_groups_repeats_and_keeps_guest_text_inert() {
    let (folder, agent) = start("");
    let comm = "\u{1b}[2J\n\u{202e}x";
    for port in [1, 2] {
        let extra = json!({"proto": "tcp", "dst_addr": "192.0.2.1", "dst_port": 80, "src_port": port, "guest_comm": comm});
        dial(&folder).send(&frame("net.connect_attempted", extra)).unwrap();
    }
    agent.stop().unwrap();
    let (_, table) = cli(&folder, "compare events.jsonl");
    let row =
        table.lines().find(|line| line.starts_with("unverifiable")).unwrap().split_whitespace();
    assert_eq!(
        row.collect::<Vec<_>>(),
        [
            "unverifiable",
            "2",
            "tcp",
            "192.0.2.1:80",
            "-",
            r"\u{1b}[2J\n\u{202e}x",
            "-",
            "-",
            "-",
            "witness_gap"
        ]
    );
    let json: Value =
        serde_json::from_str(&cli(&folder, "compare --json --vm build-17 events.jsonl").1).unwrap();
    assert_eq!(
        (&json["findings"], &json["vms"][0]["verdicts"]["unverifiable"]),
        (&json!(0), &json!(2))
    );
    assert_eq!(
        (&json["connections"][0]["count"], &json["connections"][0]["process"]["comm"]),
        (&json!(2), &json!(comm))
    );
}

#[test]
fn a_bad_configuration_is_refused_with_its_file_and_line() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("agent.toml"), "\u{feff}[join]\r\n\r\nwindw = '2s'\r\n").unwrap();
    says(&folder, "run --config agent.toml", 2, "agent.toml: TOML parse error at line 3");
    says(&folder, "run --config none.toml", 2, "cannot read none.toml");
    assert!(!folder.path().join("state").exists());
}

#[test]
fn a_sink_may_not_write_into_the_agents_own_files() {
    let folder = TempDir::new().unwrap();
    for path in ["state/signing.key", "agent.toml", "state/log/v1/x.jsonl"] {
        Agent::configure(folder.path(), &format!("[[sink]]\ntype = 'file'\npath = '{path}'"))
            .unwrap();
        says(&folder, "run --config agent.toml", 2, "one of the agent's own files");
    }
}

#[test]
fn the_completions_the_manual_and_the_schema_are_read_by_their_own_tools() {
    let folder = TempDir::new().unwrap();
    let save = |name: &str, arguments: &str| {
        fs::write(folder.path().join(name), cli(&folder, arguments).1).unwrap()
    };
    save("complete", "completions bash");
    let script = "source complete; COMP_WORDS=(crosswitness compare --verdict unw); COMP_CWORD=3
        _crosswitness crosswitness unw --verdict; echo $COMPREPLY";
    assert_eq!(
        succeed(command("bash -c").arg(script).current_dir(&folder)).unwrap(),
        "unwitnessed\n"
    );
    says(&folder, "completions zsh", 0, "#compdef crosswitness");
    says(&folder, "man --out pages", 0, "");
    let page = succeed(
        command("groff -man -Tascii -P-cbou pages/crosswitness-compare.1").current_dir(&folder),
    )
    .unwrap();
    assert!(page.contains("--since") && page.contains("Exit status"), "{page}");
    let published =
        fs::read_to_string(crosswitness_toolchain::workspace().join("docs/events.schema.json"));
    assert_eq!(cli(&folder, "schema"), (0, published.unwrap()));
}
