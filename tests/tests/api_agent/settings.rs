//! Layers of settings, reloads, class caps and trace contexts.

use std::{fs, process::Command};

use crosswitness_lab::{
    agent::{Events, check_schema, crosswitness, succeed, verify},
    channel::frame,
};
use crosswitness_toolchain::workspace;
use serde_json::{Value, json};

use super::*;

const SINKS: &str = "[[sink]]\ntype = 'file'\npath = 'events.jsonl'\n[[sink]]\ntype = 'file'\npath = 'away.jsonl'\nremote = true\n";
const VERIFY: &str = "verify --keys state/verify-keys.json";

fn write(folder: &TempDir, name: &str, text: &str) {
    fs::write(folder.path().join(name), text).unwrap();
}

fn read(folder: &TempDir, name: &str) -> String {
    fs::read_to_string(folder.path().join(name)).unwrap_or_default()
}

fn spawn_process(channel: &Channel, comm: &str) {
    channel.send(&frame("process.spawned", json!({"guest_comm": comm, "guest_pid": 9}))).unwrap();
}

#[test]
fn each_setting_says_which_layer_it_came_from() {
    let folder = TempDir::new().unwrap();
    write(&folder, "agent.toml", "recording = 'debug'\n[join]\nwindow = '3s'\n[limits]\nflows = 5");
    write(&folder, "policy.toml", "recording = 'off'");
    let mut show = crosswitness().unwrap();
    show.args("config show --json --config agent.toml --policy policy.toml --recording on --set limits.flows=6".split(' '));
    show.envs([("CROSSWITNESS_JOIN_WINDOW", "4s"), ("CROSSWITNESS_LOG_MAX_SIZE", "1GiB")]);
    let shown: Vec<Value> =
        serde_json::from_str(&succeed(show.current_dir(&folder)).unwrap()).unwrap();
    let set = shown.iter().filter(|setting| setting["from"] != "default");
    assert_eq!(
        set.map(|setting| json!([setting["key"], setting["value"], setting["from"]]))
            .collect::<Value>(),
        json!([
            ["join.window", "3s", "file agent.toml"],
            ["limits.flows", 6, "flag --set limits.flows"],
            ["log.max_size", "1GiB", "variable CROSSWITNESS_LOG_MAX_SIZE"],
            ["recording", "off", "policy policy.toml"],
        ])
    );
    says(
        &folder,
        "config show --set join.window=0s",
        2,
        "flag --set join.window: expected a time from 10ms",
    );
    says(&folder, "config show --set join.windw=1s", 2, "no such setting");
    says(&folder, "config show --policy none.toml", 2, "cannot read none.toml");
}

#[test]
fn config_check_changes_nothing_and_tells_invalid_from_unreadable() {
    let folder = TempDir::new().unwrap();
    write(&folder, "good.toml", &format!("{SINKS}{VM}"));
    write(&folder, "typo.toml", "\n[join]\nwindw = '2s'");
    write(&folder, "key.toml", "[signing]\nkey_file = 'good.toml'");
    says(&folder, "config check good.toml", 0, "valid: 1 VM, 0 rules, 2 sinks");
    says(&folder, "config check typo.toml", 1, "line 3");
    says(&folder, "config check key.toml", 1, "is not a signing key");
    says(&folder, "config check none.toml", 2, "cannot read none.toml");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 3);
    for (text, words) in [
        ("recording = false".into(), r#""on", "off" or "debug""#),
        (SINKS.replace("away.jsonl", "state/../events.jsonl"), "two sinks write to"),
        (SINKS.replace("away.jsonl", "x/../state/log/y"), "the agent's own files"),
        (SINKS.replace("away.jsonl", ""), "is a folder"),
    ] {
        write(&folder, "bad.toml", &text);
        says(&folder, "config check bad.toml", 1, words);
    }
    for shipped in ["deploy/agent.toml", "deploy/kubernetes/agent.toml"] {
        says(workspace(), &format!("config check {shipped}"), 0, "0 sinks");
    }
    let manual = fs::read_to_string(workspace().join("docs/configuration.md")).unwrap();
    write(
        &folder,
        "manual.toml",
        manual.split("```toml").nth(1).unwrap().split("```").next().unwrap(),
    );
    says(&folder, "config check manual.toml", 0, "valid");
}

#[test]
fn a_remote_sink_gets_stubs_that_verify_and_cannot_hide_a_verdict() {
    for mode in ["event", "batch"] {
        let (folder, agent) = start(&format!("[signing]\nmode = '{mode}'\n{SINKS}"));
        let channel = dial(&folder);
        channel.declare("tcp", 1, "127.0.0.1", 80).unwrap();
        (0..3).for_each(|_| spawn_process(&channel, "SECRET"));
        agent.wait(3, "process_spawned").unwrap();
        agent.stop().unwrap();
        // A crash may leave a stub as the file's last line.
        let (away, whole) = (read(&folder, "away.jsonl"), read(&folder, "events.jsonl"));
        write(&folder, "away.jsonl", &away[..away.rfind("{\"withheld").unwrap() + 5]);
        Agent::spawn(folder.path(), &[]).unwrap().ready().unwrap().stop().unwrap();

        assert!(
            whole.contains("SECRET")
                && !away.contains("SECRET")
                && read(&folder, "away.jsonl").starts_with(&away)
        );
        check_schema(&folder.path().join("away.jsonl")).unwrap();
        says(&folder, &format!("{VERIFY} away.jsonl"), 1, "withheld: 3 events of class S2");
        says(
            &folder,
            &format!("{VERIFY} --allow-withheld S3 away.jsonl"),
            1,
            "--allow-withheld S2 accepts",
        );
        says(&folder, &format!("{VERIFY} --allow-withheld S2 away.jsonl"), 0, "verified");
        says(
            &folder,
            "compare --keys state/verify-keys.json away.jsonl",
            0,
            "Withheld: 3 events of class S2",
        );
        says(&folder, "export --vm build-17 away.jsonl", 2, "export from the whole log");

        let verdict = whole.lines().find(|line| line.contains("v1.verdict")).unwrap();
        write(&folder, "line", verdict);
        let hash = succeed(Command::new("sha256sum").arg(folder.path().join("line"))).unwrap();
        let data = Events::read(&folder.path().join("events.jsonl"))
            .unwrap()
            .of("verdict")
            .next()
            .unwrap()
            .0["data"]
            .clone();
        for (class, words, independent) in
            [("S1", "--allow-withheld S1,S2", true), ("S2", "changed", false)]
        {
            let stub = json!({"withheld": {"class": class, "hash": &hash[..64], "seq": data["seq"], "stream": data["stream"]}});
            write(&folder, "hidden", &away.replace(verdict, &stub.to_string()));
            says(&folder, &format!("{VERIFY} --allow-withheld S2 hidden"), 1, words);
            assert_eq!(cli(&folder, "compare --keys state/verify-keys.json hidden").0, 1);
            assert_eq!(
                cli(&folder, "watch --until 0s hidden").1.contains("findings may be missing"),
                independent
            );
            let mut python = Command::new("/usr/bin/python3");
            python.arg(workspace().join("tests/verify.py")).args([
                "state/verify-keys.json",
                "hidden",
                "S1",
                "S2",
            ]);
            assert_eq!(succeed(python.current_dir(&folder)).is_ok(), independent);
        }
    }
}

#[test]
fn policy_lowers_or_forbids_remote_export_and_doctor_shows_what_would_leave() {
    let folder = TempDir::new().unwrap();
    Agent::configure(folder.path(), &format!("{SINKS}max_class = 'S3'\n{VM}")).unwrap();
    write(&folder, "policy.toml", "[export]\nremote = false");
    let mut run = crosswitness().unwrap();
    run.args(["run", "--set", "export.remote=true", "--policy"])
        .arg(folder.path().join("policy.toml"));
    let agent = Agent::spawn_as(&mut run, folder.path()).unwrap().ready().unwrap();
    spawn_process(&dial(&folder), "SECRET");
    agent.wait(1, "process_spawned").unwrap();
    assert!(!folder.path().join("away.jsonl").exists());
    let doctor = "doctor --config agent.toml --policy policy.toml";
    says(&folder, doctor, 0, "policy.toml forbids remote export");

    write(&folder, "policy.toml", "[export]\nmax_class = 'S1'");
    says(&folder, doctor, 0, "differ in export.max_class, export.remote");
    agent.stop().unwrap();
    let (_, shown) = cli(&folder, doctor);
    let sample = shown
        .split_once("Next to leave through")
        .unwrap()
        .1
        .lines()
        .filter(|line| line.starts_with('{'));
    let mut run = crosswitness().unwrap();
    run.args(["run", "--policy"]).arg(folder.path().join("policy.toml"));
    Agent::spawn_as(&mut run, folder.path()).unwrap().ready().unwrap().stop().unwrap();
    let away = read(&folder, "away.jsonl");
    assert_eq!(sample.collect::<Vec<_>>(), away.lines().take(5).collect::<Vec<_>>());
    assert!(away.contains("withheld") && !away.contains("SECRET"));
}

#[test]
fn a_reload_takes_all_or_nothing_and_keeps_the_guests_connection() {
    let (folder, agent) = start("");
    let channel = dial(&folder);
    assert!(agent.reload().unwrap());
    let second = "[[vm]]\nid = 'second'\nvsock_uds = 'w.sock'\n";
    let good = format!("[join]\nwindow = '50ms'\n[signing]\nmode = 'batch'\n{SINKS}{second}{VM}");
    for bad in ["[probes]\nintervl = '1s'", "[[sink]]\ntype = 'file'\npath = 'agent.toml/x'"] {
        Agent::configure(folder.path(), &format!("{good}{bad}")).unwrap();
        assert!(!agent.reload().unwrap());
    }
    Agent::configure(folder.path(), &good).unwrap();
    let moved = read(&folder, "agent.toml").replace("\"state\"", "'elsewhere'");
    write(&folder, "agent.toml", &moved);
    assert!(!agent.reload().unwrap());
    agent.wait_for_log("state_dir changes only with a restart").unwrap();
    assert!(!folder.path().join("w.sock_9001").exists() && read(&folder, "away.jsonl").is_empty());
    assert_eq!(agent.metric("config_last_reload_successful").unwrap(), Some(0.0));
    says(&folder, "doctor --config agent.toml --state-dir state", 1, "the last reload was refused");

    Agent::configure(folder.path(), &good).unwrap();
    says(&folder, "keygen --out state --rotate", 0, "verify-keys.json");
    assert!(agent.reload().unwrap());
    agent.wait_until("both VMs", |events| events.of("vm").count() == 2).unwrap();
    channel.declare("tcp", 1, "127.0.0.1", 80).unwrap();
    agent.wait(1, "verdict").unwrap();
    Agent::configure(folder.path(), VM).unwrap();
    assert!(agent.reload().unwrap());
    agent.wait(1, "summary").unwrap();
    spawn_process(&channel, "later");
    agent.wait(1, "process_spawned").unwrap();

    let events = agent.stop().unwrap();
    let refused = "reload_refused";
    assert_eq!(
        events.list("agent", "state"),
        ["started", refused, refused, refused, "reloaded", "reloaded", "stopped"]
    );
    assert_eq!(
        events.list("agent", "changed")[4],
        r#"["join.window","signing.mode","sink","vm","signing key"]"#
    );
    assert_ne!(events.list("agent", "kid")[0], events.list("agent", "kid")[4]);
    assert_eq!(
        events.list("summary", "host/cellId reason"),
        ["second reconfigured", "build-17 agent_stopped"]
    );
    assert!(
        events.0.iter().any(|event| event.fields("host/cellId join/windowMs") == "build-17 50")
    );
    assert_eq!(events.list("channel", "state")[..2], ["connected", "disconnected"]);
    let away = read(&folder, "away.jsonl");
    assert!(away.contains("v1.verdict") && !away.contains("\"stopped\""));
    verify(folder.path()).unwrap();
    check_schema(&folder.path().join("events.jsonl")).unwrap();
}

#[test]
fn a_vms_events_carry_its_trace_context_under_the_signature() {
    let context = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
    let folder = TempDir::new().unwrap();
    let agent = Agent::start(folder.path(), &format!("{VM}traceparent = '{context}'")).unwrap();
    dial(&folder).declare("tcp", 1, "127.0.0.1", 80).unwrap();
    for event in &agent.stop().unwrap().0 {
        assert_eq!(
            event.0["traceparent"].as_str(),
            (event.number("runSeq") != 0).then_some(context)
        );
    }
    verify(folder.path()).unwrap();
    check_schema(&folder.path().join("events.jsonl")).unwrap();
    write(&folder, "changed", &read(&folder, "events.jsonl").replacen("00f067aa", "00f067ab", 1));
    says(&folder, &format!("{VERIFY} changed"), 1, "changed");
}

#[test]
fn doctor_reports_a_sink_that_fails_in_the_running_agent() {
    let (folder, agent) = start("[[sink]]\ntype = 'file'\npath = '/dev/full'");
    agent
        .wait_for_metric(r#"sink_errors_total{sink="/dev/full"}"#, |errors| errors >= Some(2.0))
        .unwrap();
    says(&folder, "doctor --config agent.toml", 1, "FAILED: No space left");
}
