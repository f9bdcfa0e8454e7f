//! A disk that fills and a sink that blocks. Neither may reach the VM.

use std::{
    fs::{self, File},
    io::{self, Read},
    thread,
};

use crosswitness_lab::{
    channel::frame, command, mount::Mount, packets::syn, peers::Peers, wait_for,
};
use serde_json::json;

use super::{traffic::Stack, *};

/// More connects than the listener's backlog holds, so they would block if nobody accepted.
fn vmm_and_guest_are_unharmed(vm: &Vm) {
    let _peers = Peers::start(&vm.netns, "tap0").unwrap();
    Stack::behind(&vm.tap).echo("198.51.100.7:7", 200_000);
    (0..5000).for_each(|_| drop(vm.dial()));
}

#[test]
fn a_full_disk_harms_no_vm_and_the_agent_recovers_unaided() {
    let vm = Vm::new();
    let disk = Mount::new("tmpfs", &vm.folder.path().join("state"), c"size=16m").unwrap();
    let agent = vm.watch();
    let channel = vm.dial();
    assert!(
        io::copy(&mut io::repeat(0), &mut File::create(disk.0.join("ballast")).unwrap()).is_err()
    );
    // More than may wait for the disk, so that the VM's task comes to a stand.
    let bulky = frame("process.spawned", json!({"exe": "x".repeat(60_000)})).repeat(60);
    thread::scope(|scope| {
        scope.spawn(|| {
            channel.send(&bulky).unwrap();
            channel.declare("tcp", 1, "198.51.100.1", 1).unwrap();
        });
        wait_for("the stall", 60, || {
            Ok(agent.get("/readyz")?.1.contains("No space left").then_some(()))
        })
        .unwrap();
        vm.send(syn(1, "198.51.100.1", 1));
        vmm_and_guest_are_unharmed(&vm);
        // Long enough to be more than a hiccup.
        thread::sleep(std::time::Duration::from_secs(3));
        fs::remove_file(disk.0.join("ballast")).unwrap();
    });
    let agent = agent.ready().unwrap();
    agent.wait(1, "net_connect_attempted").unwrap();
    let events = stop(agent);
    assert!(events.list("agent", "state").contains(&"log_resumed".into()));
    assert_eq!(events.of("process_spawned").count(), 60);
    assert!(
        events.verdicts().contains(&"corroborated tcp 198.51.100.1 1".into()),
        "{:?}",
        events.verdicts()
    );
    assert!(events.closed_flows().any(|flow| flow.number("txPayloadBytes") >= 200_000));
}

#[test]
fn a_blocked_sink_holds_up_nothing_and_catches_up() {
    let vm = Vm::new();
    let pipe = vm.folder.path().join("pipe");
    assert!(command("mkfifo").arg(&pipe).status().unwrap().success());
    let agent = vm.watch_with(
        "[[sink]]\ntype = 'file'\npath = 'pipe'\n[[sink]]\ntype = 'file'\npath = 'events.jsonl'",
    );
    let mut reader = File::open(&pipe).unwrap();
    vm.dial().send(&frame("process.spawned", json!({})).repeat(500)).unwrap();
    agent.wait(500, "process_spawned").unwrap();
    vmm_and_guest_are_unharmed(&vm);
    let reading = thread::spawn(move || {
        let mut all = Vec::new();
        reader.read_to_end(&mut all).map(|_| all).unwrap()
    });
    stop(agent);
    assert!(reading.join().unwrap() == fs::read(vm.folder.path().join("events.jsonl")).unwrap());
}
