//! The supervisor, with a Unix socket for the host's log relay.

use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::net::UnixListener,
    process::{Child, Command, Stdio},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

struct Supervisor(Child, TempDir);

impl Drop for Supervisor {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

fn process(name: &str, role: &str, script: &str, more: Value) -> Value {
    let mut process = json!({"name": name, "role": role, "command": "sh", "args": ["-c", script]});
    process.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap_or_default());
    process
}

impl Supervisor {
    /// As Windows would save the file.
    fn start(mut settings: Value) -> Self {
        let folder = TempDir::new().unwrap();
        settings["log_port"] = 5140.into();
        let text = format!("\u{feff}{settings:#}\n").replace('\n', "\r\n");
        fs::write(
            folder.path().join("yaml"),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
        )
        .unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_crosswitness-guest"));
        command
            .args("supervise -debug -config yaml --socket relay".split(' '))
            .current_dir(&folder)
            .stderr(Stdio::null());
        Self(command.spawn().unwrap(), folder)
    }

    fn records(&self) -> impl Iterator<Item = Value> + use<> {
        let listener = UnixListener::bind(self.1.path().join("relay")).unwrap();
        socket2::SockRef::from(&listener).set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        BufReader::new(listener.accept().unwrap().0)
            .lines()
            .map(|line| serde_json::from_str(&line.unwrap()).unwrap())
    }

    fn status(mut self) -> i32 {
        self.0.wait().unwrap().code().unwrap()
    }
}

/// All but the supervisor's own words.
fn told(records: impl Iterator<Item = Value>) -> Vec<String> {
    let words = |record: Value| {
        let text = |name| {
            record.get(name).map(|value| value.as_str().map_or(value.to_string(), Into::into))
        };
        ["src", "type", "msg", "code", "signal"]
            .into_iter()
            .filter_map(text)
            .collect::<Vec<_>>()
            .join(" ")
    };
    records.filter(|record| record["src"] != "supervisor").map(words).collect()
}

fn sidecar(name: &str) -> Value {
    process(
        name,
        "sidecar",
        "trap 'echo bye; exit 0' TERM; sleep 1000 & sleep 0.2; echo up; wait",
        json!({"ready": "up"}),
    )
}

#[test]
fn sidecars_start_first_and_stop_last_in_reverse() {
    let task =
        process("app", "task", "printf '%s' $GREETING >&2", json!({"env": {"GREETING": "hi"}}));
    let supervisor = Supervisor::start(
        json!({"tags": {"service": "abc"}, "processes": [task, sidecar("one"), sidecar("two")]}),
    );
    let records: Vec<Value> = supervisor.records().collect();
    assert!(records.iter().all(|record| record["tags"]["service"] == "abc"
        && record["ts"].is_string()
        && record["pid"].is_u64()));
    assert!(records.iter().any(|record| record["msg"] == "hi" && record["stream"] == "stderr"));
    let expected = "one start, one log up, two start, two log up, app start, app log hi, app exit 0, two log bye, two exit 0, one log bye, one exit 0";
    assert_eq!((told(records.into_iter()).join(", "), supervisor.status()), (expected.into(), 0));
}

#[test]
fn a_crash_loop_is_given_up_and_takes_the_rest_with_it_only_if_told_to() {
    let crashing = |then| {
        process(
            "bad",
            "task",
            "exit 3",
            json!({"max_restarts": 2, "restart_window": "1h", "on_failure": then}),
        )
    };
    let supervisor = Supervisor::start(
        json!({"processes": [crashing("terminate"), process("other", "task", "exec sleep 1000", json!({}))]}),
    );
    let all = told(supervisor.records());
    assert_eq!(
        (
            all.iter().filter(|line| *line == "bad exit 3").count(),
            all.last().unwrap().as_str(),
            supervisor.status()
        ),
        (3, "other exit -1 SIGTERM", 1)
    );

    let patient = process("other", "task", "until [ -e go ]; do sleep 0.05; done", json!({}));
    let missing = json!({"name": "missing", "role": "task", "command": "/nonexistent", "on_failure": "continue"});
    let supervisor =
        Supervisor::start(json!({"processes": [crashing("continue"), missing, patient]}));
    let mut records = supervisor.records();
    records.find(|record| record["msg"] == "giving up on bad").unwrap();
    fs::write(supervisor.1.path().join("go"), "").unwrap();
    assert_eq!((told(records), supervisor.status()), (vec!["other exit 0".into()], 1));
}

#[test]
fn a_signal_suspends_restarts_and_what_ignores_it_is_killed_and_orphans_are_reaped() {
    let script = "trap '' TERM; (sh -c 'echo $$ >orphan' &); until [ -s orphan ]; do sleep 0.05; done; \
        while [ -e /proc/$(cat orphan) ]; do sleep 0.05; done; echo reaped; exec sleep 1000";
    let stubborn = process(
        "stubborn",
        "sidecar",
        script,
        json!({"restart": "always", "max_restarts": 9, "restart_window": "1s", "stop_timeout": "100ms"}),
    );
    let supervisor = Supervisor::start(json!({"processes": [stubborn]}));
    let mut records = supervisor.records();
    records.find(|record| record["msg"] == "reaped").unwrap();
    kill_process(Pid::from_child(&supervisor.0), Signal::TERM).unwrap();
    assert_eq!((told(records), supervisor.status()), (vec!["stubborn exit -1 SIGKILL".into()], 0));
}

#[test]
fn while_the_host_is_away_nothing_blocks_and_the_oldest_records_are_dropped_and_counted() {
    let task = process(
        "app",
        "task",
        "seq 100000; head -c 40000 /dev/zero | tr '\\0' x; echo; touch written; until [ -e go ]; do sleep 0.05; done",
        json!({}),
    );
    let supervisor = Supervisor::start(json!({"buffer": {"max_records": 50}, "processes": [task]}));
    (0..6000)
        .find(|_| {
            (
                std::thread::sleep(Duration::from_millis(10)),
                supervisor.1.path().join("written").exists(),
            )
                .1
        })
        .unwrap();
    let records = supervisor.records();
    fs::write(supervisor.1.path().join("go"), "").unwrap();
    let records: Vec<Value> = records.collect();
    let (dropped, kept): (u64, Vec<&Value>) = (
        records.iter().filter_map(|record| record["count"].as_u64()).sum(),
        records.iter().filter(|record| record["src"] == "app").collect(),
    );
    // With its start, its exit, and the long line in two parts.
    assert!(records[0]["type"] == "drop" && dropped + kept.len() as u64 == 100_004);
    let end = &kept[kept.len() - 4..];
    assert_eq!(
        json!([end[0]["msg"], end[1]["partial"], end[2]["msg"].as_str().unwrap().len()]),
        json!(["100000", true, 40000 - 32768])
    );
}
