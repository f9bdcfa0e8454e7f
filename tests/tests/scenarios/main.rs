//! Black-box scenarios on real kernels and real guests. They need root: run `cargo xtask test`.

mod discovery;
mod enclave;
mod faults;
mod guests;
mod host_wide;
mod kernels;
mod names;
mod operating;
mod probes;
mod reports;
mod restarts;
mod soak;
mod tap;
mod traffic;
mod vmm;

use std::{collections::BTreeSet, path::Path};

use crosswitness_lab::{
    agent::{Agent, Event, Events, check_schema, cli, verify},
    channel::Channel,
    in_guest,
    netns::Netns,
    tap::Tap,
};
use serde_json::{Value, json};
use tempfile::TempDir;

/// A short window keeps the scenarios quick. An emulated host needs the usual one.
fn join_table() -> &'static str {
    if in_guest() { "[join]\nwindow = '2s'\n" } else { "[join]\nwindow = '500ms'\n" }
}

fn entry(id: &str, netns: &Netns, taps: &[&str]) -> String {
    format!(
        "[[vm]]\nid = {id:?}\nnetns = {:?}\ntaps = {taps:?}\nvsock_uds = '{id}.sock'\nexpect = ['net']\n",
        netns.path()
    )
}

/// A VM whose guest and VMM the scenario plays, on a real TAP.
struct Vm {
    tap: Tap,
    netns: Netns,
    folder: TempDir,
}

impl Vm {
    fn new() -> Self {
        let netns = Netns::new().unwrap();
        Self { tap: Tap::new(&netns, "tap0").unwrap(), netns, folder: TempDir::new().unwrap() }
    }

    fn watch(&self) -> Agent {
        self.watch_with("")
    }

    fn watch_with(&self, tables: &str) -> Agent {
        Agent::start(
            self.folder.path(),
            &format!("{}{tables}\n{}", join_table(), entry("a", &self.netns, &["tap0"])),
        )
        .unwrap()
    }

    fn send(&self, frame: Vec<u8>) {
        self.tap.send(&frame).unwrap();
    }

    fn dial(&self) -> Channel {
        dial(&self.folder, "a")
    }
}

fn dial(folder: &TempDir, id: &str) -> Channel {
    Channel::dial(&folder.path().join(format!("{id}.sock"))).unwrap()
}

/// Stops the agent. Whatever a scenario made it write must verify, and be as the schema says.
fn stop(agent: Agent) -> Events {
    let folder = agent.folder.clone();
    let events = agent.stop().unwrap();
    verify(&folder).unwrap();
    if !in_guest() {
        check_schema(&folder.join("events.jsonl")).unwrap();
    }
    events
}

/// What a command prints as JSON.
fn json_of(folder: &Path, arguments: &str) -> Value {
    let output = cli(folder, arguments).unwrap();
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{arguments}: {output:?}"))
}

/// Under the recorded settings, a replay must give the recorded verdicts.
fn assert_replays(folder: &Path) {
    let [recorded, replayed] = ["compare", "replay"].map(|command| {
        let report = json_of(folder, &format!("{command} --json events.jsonl"));
        let members = [
            "/vm",
            "/verdict",
            "/reason",
            "/count",
            "/witnessed/dstAddr",
            "/witnessed/dstPort",
            "/declared/dstAddr",
            "/process/comm",
            "/names",
            "/context",
            "/txBytes",
        ];
        let rows = report["connections"].as_array().unwrap().iter();
        rows.map(|row| json!(members.map(|path| row.pointer(path))).to_string())
            .collect::<BTreeSet<_>>()
    });
    let only =
        |one: &BTreeSet<String>, other| one.difference(other).take(10).cloned().collect::<Vec<_>>();
    assert_eq!(only(&replayed, &recorded), only(&recorded, &replayed));
}

/// The `hook` or the `reason` of each witness of this kind, in a `vm` event.
fn witness(event: &Event, kind: &str) -> String {
    let all = event.0["data"]["witnesses"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|witness| witness["witness"] == kind);
    all.map(|witness| witness["hook"].as_str().or(witness["reason"].as_str()).unwrap())
        .collect::<Vec<_>>()
        .join(", ")
}

/// Waits for a `vm` event of this VM for which `done` holds.
fn vm_event(agent: &Agent, id: &str, done: impl Fn(&Event) -> bool) -> Event {
    let find = |events: &Events| {
        events.of("vm").find(|event| event.text("host/cellId") == id && done(event)).cloned()
    };
    find(&agent.wait_until(&format!("vm {id}"), |events| find(events).is_some()).unwrap()).unwrap()
}

/// Waits until the VM's TAP and hybrid vsock channel are both live.
fn attached(agent: &Agent, id: &str) -> Event {
    vm_event(agent, id, |event| {
        witness(event, "tap") == tap_hook() && witness(event, "channel") == "unix"
    })
}

fn has_tcx() -> bool {
    !std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap().starts_with("6.1.")
}

fn tap_hook() -> &'static str {
    if has_tcx() { "tcx" } else { "packet_socket" }
}

#[track_caller]
fn assert_same(actual: impl IntoIterator<Item = String>, expected: &[&str]) {
    let (mut actual, mut expected): (Vec<String>, _) =
        (actual.into_iter().collect(), expected.to_vec());
    actual.sort();
    expected.sort();
    assert_eq!(actual, expected);
}
