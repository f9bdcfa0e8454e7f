//! What happens while no agent runs.

use std::fs;

use crosswitness_lab::{
    agent::cli,
    channel::frame,
    mount::Mount,
    packets::{syn, tcp, udp},
};
use serde_json::json;

use super::*;

/// A BPF file system of the scenario's own, and the table that has the agent pin in it.
pub(crate) fn pins(folder: &TempDir) -> (Mount, String) {
    (
        Mount::new("bpf", &folder.path().join("bpf"), c"").unwrap(),
        "[witness]\nhost_wide = false\npin_dir = 'bpf/cw'\n".into(),
    )
}

pub(crate) fn pinned_links(pins: &Mount) -> usize {
    let entries = |folder: std::path::PathBuf| {
        fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path())
    };
    entries(pins.0.join("cw/v1"))
        .flat_map(entries)
        .filter(|path| path.is_dir() && !path.is_symlink())
        .count()
}

fn again(vm: &Vm) -> Agent {
    Agent::spawn(vm.folder.path(), &[]).unwrap().ready().unwrap()
}

#[test]
fn connections_made_while_the_agent_was_dead_or_being_upgraded_get_their_verdicts() {
    for killed in [true, false] {
        let vm = Vm::new();
        let (_pins, table) = pins(&vm.folder);
        let agent = vm.watch_with(&table);
        let to = "198.51.100.1";
        vm.dial().declare("udp", 1, to, 1).unwrap();
        vm.send(udp(1, to, 1, b"before"));
        agent.wait(1, "verdict").unwrap();
        if killed {
            drop(agent)
        } else {
            drop(stop(agent))
        }

        vm.send(udp(1, to, 1, b"meanwhile"));
        [2, 3].into_iter().for_each(|port| vm.send(syn(port, to, port)));
        vm.send(tcp(2, to, 2, "A", 2, &[0; 100]));
        let agent = again(&vm);
        let buffered =
            json!({"proto": "tcp", "dst_addr": to, "dst_port": 2, "src_port": 2, "buffered": true});
        let channel = vm.dial();
        channel.send(&frame("net.connect_attempted", buffered)).unwrap();
        agent
            .wait_until("its verdict", |events| {
                events.verdicts().iter().any(|verdict| verdict.ends_with("tcp 198.51.100.1 2"))
            })
            .unwrap();
        vm.send(syn(4, to, 4));

        let events = stop(agent);
        let tcp = events.of("verdict").filter(|verdict| verdict.text("connection/proto") == "tcp");
        let tcp = tcp.map(|verdict| verdict.fields("verdict reason connection/dstPort"));
        if has_tcx() {
            assert_same(tcp, &["corroborated 2", "unverifiable channel_gap 3", "undeclared 4"]);
            assert_eq!(events.closed_flows().map(|flow| flow.number("txPackets")).sum::<u64>(), 6);
        } else {
            // A packet socket dies with its process, so the gap is stated instead.
            assert_same(tcp, &["unverifiable predates_attach 2", "undeclared 4"]);
        }
        assert!(!events.verdicts().iter().any(|verdict| verdict.starts_with("undeclared udp")));
        assert_eq!(
            events.list("loss", "stage cause").contains(&"restart agent_crashed".into()),
            killed
        );
    }
}

#[test]
fn a_quota_that_filled_while_the_agent_was_dead_is_not_held_against_the_guest() {
    let vm = Vm::new();
    let (_pins, table) = pins(&vm.folder);
    let agent = vm.watch_with(&format!("{table}[limits]\nflows = 50"));
    agent.wait(1, "vm").unwrap();
    drop(agent);
    (1..=80).for_each(|port| vm.send(syn(port, "198.51.100.1", 443)));
    let agent = again(&vm);
    let channel = vm.dial();
    (1..=80).for_each(|port| channel.declare("tcp", port, "198.51.100.1", 443).unwrap());
    agent.wait(80, "net_connect_attempted").unwrap();
    let events = stop(agent);
    let fields = "findings verdicts/corroborated verdicts/unverifiable";
    // Without pins the first agent's run is another one, with a summary of its own.
    let summary = events.of("summary").find(|summary| summary.text("reason") == "agent_stopped");
    assert_eq!(summary.unwrap().fields(fields), if has_tcx() { "0 50 30" } else { "0 80" });
    if has_tcx() {
        assert!(events.list("loss", "stage cause count").contains(&"flow_table host 30".into()));
    }
}

#[test]
fn what_waited_for_a_verdict_at_a_crash_is_rebuilt_from_the_log() {
    let vm = Vm::new();
    let tables =
        format!("[join]\nwindow = '20s'\n{}run_id = 'r'", entry("a", &vm.netns, &["tap0"]));
    let agent = Agent::start(vm.folder.path(), &tables).unwrap();
    vm.send(syn(1, "198.51.100.1", 1));
    vm.dial().declare("tcp", 2, "198.51.100.1", 2).unwrap();
    let before = agent
        .wait_until("both", |events| {
            events.of("flow").chain(events.of("net_connect_attempted")).count() == 2
        })
        .unwrap();
    drop(agent);

    let agent = again(&vm);
    vm.dial().declare("tcp", 1, "198.51.100.1", 1).unwrap();
    vm.send(syn(2, "198.51.100.1", 2));
    let events = stop(agent);
    assert_eq!(
        events.verdicts(),
        ["corroborated tcp 198.51.100.1 1", "corroborated tcp 198.51.100.1 2"]
    );
    let cited = events.list("verdict", "declared witnessed").concat();
    assert!(
        before
            .of("flow")
            .chain(before.of("net_connect_attempted"))
            .all(|event| cited.contains(event.0["id"].as_str().unwrap()))
    );
    if !in_guest() {
        assert_replays(vm.folder.path());
    }
    // With no pins, the first flow's counts went with the agent.
    assert!(events.list("loss", "cause count").contains(&"counts_not_kept 1".into()));
}

#[test]
fn pins_go_with_their_vm_or_on_command() {
    let (vm, other) = (Vm::new(), Vm::new());
    let (pins, table) = pins(&vm.folder);
    let agent = vm.watch_with(&format!("{table}{}", entry("gone", &other.netns, &["tap0"])));
    let per_vm = usize::from(has_tcx());
    let unpin = || cli(vm.folder.path(), "unpin --pin-dir bpf/cw").unwrap().status.code();
    assert_eq!((unpin(), pinned_links(&pins)), (Some(2), 2 * per_vm));
    drop(agent);
    other.send(syn(1, "198.51.100.1", 1));
    drop(other);

    let agent = vm.watch_with(&table);
    let closed = |events: &Events| {
        events.list("summary", "host/cellId reason").contains(&"gone not_resumed".into())
    };
    let events = agent.wait_until("its summary", closed).unwrap();
    assert_eq!(events.list("verdict", "host/cellId connection/dstPort"), vec!["gone 1"; per_vm]);
    stop(agent);
    assert_eq!(pinned_links(&pins), per_vm);
    assert_eq!((unpin(), pinned_links(&pins)), (Some(0), 0));
}
