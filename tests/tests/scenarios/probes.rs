//! The four CellOS probes, and the audit of our own count.

use std::{fs, io::Write};

use crosswitness_lab::packets::{ethernet, syn};
use serde_json::json;

use super::*;

fn last(events: &Events, probe: &str) -> Event {
    events.of(probe).last().unwrap().clone()
}

#[test]
fn each_probe_gives_its_inputs_and_a_real_reading_or_the_cause_of_its_failure() {
    let vm = Vm::new();
    let rules = "add table netdev vm; add chain netdev vm in { type filter hook ingress device tap0 priority 0; };
        add rule netdev vm in tcp dport 443 counter; add rule netdev vm in accept";
    assert!(vm.netns.command("nft").arg(rules).status().unwrap().success());
    let metrics = vm.folder.path().join("metrics");
    fs::write(&metrics, "{\"net\":{\"rx\":1}}\n{\"net\":{\"rx\":2}}\n{\"net\":").unwrap();
    let extra = "nft_table = 'netdev vm'\nfc_metrics = 'metrics'\n[[vm]]\nid = 'b'\nnft_table = 'netdev vm'\nfc_metrics = 'none'\nnetns = ";
    let elsewhere = Netns::new().unwrap();
    let agent = Agent::start(
        vm.folder.path(),
        &format!(
            "{}{}{extra}{:?}",
            join_table(),
            entry("a", &vm.netns, &["tap0"]),
            elsewhere.path()
        ),
    )
    .unwrap();
    agent.wait(2, "fc_metrics").unwrap();
    (1..=3).for_each(|port| vm.send(syn(port, "198.51.100.1", 443)));
    fs::OpenOptions::new()
        .append(true)
        .open(&metrics)
        .unwrap()
        .write_all(b"{\"rx\":3,\"f\":0.5}}\ntorn\n")
        .unwrap();

    let (a, b): (Vec<Event>, Vec<Event>) =
        stop(agent).0.into_iter().partition(|event| event.text("cellId") == "a");
    let (a, b) = (Events(a), Events(b));
    let link = last(&a, "tap_link");
    assert_eq!(link.0["type"], "dev.cellos.events.cell.observability.host.v1.tap_link");
    assert!(
        link.0["id"].as_str().unwrap().starts_with("urn:cellos:event:")
            && link.0["time"] == link.0["data"]["hostReceivedAt"]
    );
    assert_eq!(link.0["data"]["inputs"], json!({"iface": "tap0", "sysfs": "/sys/class/net/tap0"}));
    assert_eq!(
        link.fields("probeSource output/carrier output/rxPackets output/rxBytes"),
        "host.tap_link 1 3 162"
    );
    let table = last(&a, "nftables");
    assert_eq!(table.text("inputs/command"), "nft -j list table netdev vm");
    assert_eq!(
        table.fields("output/rows/0/chain output/rows/0/packets output/rows/0/bytes output/rows/1"),
        "in 3 120"
    );
    assert!(table.text("output/rows/0/ruleRepr").contains("counter"));
    let readings = a.list("fc_metrics", "output/metrics/net error");
    assert_eq!(readings[..2], [r#"{"rx":2}"#, r#"{"f":"0.5","rx":3}"#]);
    assert!(readings[2].contains("torn or not JSON"));
    assert_eq!(last(&b, "nftables").fields("output error"), "there is no such table");
    assert!(last(&b, "fc_metrics").text("error").contains("No such file"));
}

#[test]
fn the_cgroup_probe_reads_all_three_files_or_names_the_missing_one() {
    let (folder, cgroup) =
        (TempDir::new().unwrap(), crosswitness_lab::standin::Cgroup::new("").unwrap());
    let agent =
        Agent::start(folder.path(), &format!("[[vm]]\nid = 'a'\ncgroup = {:?}", cgroup.path))
            .unwrap();
    let reading = last(&stop(agent), "cgroup");
    assert_eq!(
        reading.0["data"]["inputs"],
        json!({"cgroupLeaf": cgroup.path, "files": ["memory.events", "cpu.stat", "pids.events"]})
    );
    // The guests' kernels have every controller; a hybrid layout has not.
    if in_guest()
        || ["memory.events", "pids.events"].iter().all(|file| cgroup.path.join(file).exists())
    {
        assert_eq!(
            reading.fields(
                "output/memory_events/oom_kill output/cpu_stat/usage_usec output/pids_events/max"
            ),
            "0 0 0"
        );
    } else {
        assert!(
            reading.text("output").is_empty()
                && reading.text("error").contains(".events: No such file")
        );
    }
}

#[test]
fn a_guest_cannot_buy_a_gap_with_frames_that_no_hook_sees() {
    let vm = Vm::new();
    let agent = vm.watch();
    (0..6).for_each(|size| vm.send(ethernet(0x8100, &vec![0; size])));
    vm.dial().declare("tcp", 1, "198.51.100.1", 1).unwrap();
    let events = stop(agent);
    assert_eq!(events.verdicts(), ["unwitnessed tcp 198.51.100.1 1"]);
    assert_eq!(events.list("vm", "state"), ["attached", "detached"]);
}

#[test]
fn packets_that_the_device_counts_and_we_do_not_degrade_the_vm_and_excuse_its_declarations() {
    let vm = Vm::new();
    let agent = vm.watch();
    let thief = vm.netns.enter(|| crosswitness_lab::thief::attach("tap0", has_tcx())).unwrap();
    vm.dial().declare("tcp", 1, "198.51.100.1", 1).unwrap();
    vm.send(syn(1, "198.51.100.1", 1));
    let degraded = vm_event(&agent, "a", |event| event.text("state") == "degraded");
    assert!(witness(&degraded, "tap").contains("does not see"));
    assert_eq!(
        agent.wait(1, "verdict").unwrap().verdicts(),
        ["unverifiable witness_gap tcp 198.51.100.1 1"]
    );

    drop(thief);
    vm.send(syn(1, "198.51.100.1", 1));
    agent
        .wait_until("its recovery", |events| {
            events.list("vm", "state") == ["attached", "degraded", "attached"]
        })
        .unwrap();
    stop(agent);
}
