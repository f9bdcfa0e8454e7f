//! Reloads, the master switch, `doctor` and per-VM metrics, on real TAPs.

use std::fs;

use crosswitness_lab::packets::{syn, udp};

use super::{
    discovery::Site,
    restarts::{pinned_links, pins},
    *,
};

fn reload(agent: &Agent, tables: &str) {
    Agent::configure(&agent.folder, &format!("{}{tables}", join_table())).unwrap();
    assert!(agent.reload().unwrap(), "{}", agent.log());
}

#[test]
fn the_master_switch_lets_go_of_everything_and_its_use_is_on_record() {
    let vm = Vm::new();
    let (pins, table) = pins(&vm.folder);
    let agent = vm.watch_with(&table);
    let tables = format!("{table}{}", entry("a", &vm.netns, &["tap0"]));
    let switch = |position: &str| {
        let rest = fs::read_to_string(vm.folder.path().join("agent.toml")).unwrap();
        let rest = rest.lines().filter(|line| !line.starts_with("recording")).collect::<Vec<_>>();
        fs::write(
            vm.folder.path().join("agent.toml"),
            format!("recording = '{position}'\n{}", rest.join("\n")),
        )
        .unwrap();
        assert!(agent.reload().unwrap());
    };
    vm.send(syn(1, "198.51.100.1", 1));
    switch("off");
    agent.wait(1, "summary").unwrap();
    let agent_ready = || {
        crosswitness_lab::wait_for("/readyz", 60, || {
            Ok((agent.get("/readyz")?.0 == 200).then_some(()))
        })
    };
    agent_ready().unwrap();
    assert_eq!((pinned_links(&pins), vm.folder.path().join("a.sock_9001").exists()), (0, false));
    assert_eq!(agent.metric(r#"recording{state="off"}"#).unwrap(), Some(1.0));
    vm.send(syn(2, "198.51.100.1", 2));
    switch("debug");
    agent.wait(3, "vm").unwrap();
    vm.send(syn(3, "198.51.100.1", 3));
    agent.wait(2, "verdict").unwrap();
    agent.wait_for_log("dev.crosswitness.v1.verdict").unwrap();

    // What a stopped agent left counting goes too, when the next one is off.
    let events = stop(agent);
    assert_eq!(
        events.list("agent", "state recording"),
        ["started on", "reloaded off", "reloaded debug", "stopped"]
    );
    assert_eq!(events.list("summary", "reason"), ["recording_off", "agent_stopped"]);
    assert_eq!(
        events.list("verdict", "verdict connection/dstPort"),
        ["undeclared 1", "undeclared 3"]
    );
    assert_eq!(pinned_links(&pins), usize::from(has_tcx()));
    Agent::configure(vm.folder.path(), &tables).unwrap();
    let agent = Agent::spawn(vm.folder.path(), &[("CROSSWITNESS_RECORDING", "off")]).unwrap();
    let events = agent.wait(3, "summary").unwrap();
    assert_eq!(pinned_links(&pins), 0);
    assert_eq!(
        events.list("agent", "recording recordingSetBy")[4],
        "off variable CROSSWITNESS_RECORDING"
    );
    stop(agent);
}

#[test]
fn a_reload_that_attaches_again_loses_no_flow_and_accuses_nobody() {
    let vm = Vm::new();
    let (_pins, table) = pins(&vm.folder);
    let agent = vm.watch_with(&table);
    vm.dial().declare("udp", 1, "198.51.100.1", 1).unwrap();
    let mut sent = 0;
    for flows in [100, 200] {
        reload(
            &agent,
            &format!("{table}[limits]\nflows = {flows}\n{}", entry("a", &vm.netns, &["tap0"])),
        );
        let attached =
            |events: &Events| events.of("vm").any(|event| event.number("join/limit") == flows);
        crosswitness_lab::wait_for("the new limit", 60, || {
            sent += 1;
            vm.send(udp(1, "198.51.100.1", 1, b"x"));
            Ok(attached(&agent.events()?).then_some(()))
        })
        .unwrap();
        drop(vm.dial());
    }
    let events = stop(agent);
    assert_eq!(events.list("summary", "findings"), ["0"; 3]);
    if has_tcx() {
        assert_eq!(events.closed_flows().map(|flow| flow.number("txPackets")).sum::<u64>(), sent);
        assert_eq!(BTreeSet::from_iter(events.list("summary", "host/runId")).len(), 1);
    }
}

#[test]
fn a_reload_changes_which_found_vms_are_watched_and_what_is_expected_of_them() {
    let site = Site::new("");
    let mut vmm = site.start("firecracker --id other-a --no-api", "listen v.sock\ntap tap0", None);
    site.netns.run("ip link set tap0 up").unwrap();
    let ids = "[discovery]\nids = ['other-*']\n";
    reload(&site.agent, ids);
    attached(&site.agent, "other-a");
    vmm.send(&syn(1, "198.51.100.1", 1)).unwrap();
    site.agent.wait(1, "flow").unwrap();
    reload(&site.agent, &format!("{ids}[[rule]]\nids = ['*']\nexpect = ['net']"));
    vm_event(&site.agent, "other-a", |event| event.text("expect") == r#"["net"]"#);
    vmm.send(&syn(2, "198.51.100.1", 2)).unwrap();
    reload(&site.agent, "[discovery]\nids = []\n[[rule]]\nids = ['*']\nexpect = ['net']");
    site.agent.wait(1, "summary").unwrap();
    let events = stop(site.agent);
    let tcp = events.of("verdict").filter(|verdict| verdict.text("connection/proto") == "tcp");
    assert_same(
        tcp.map(|verdict| verdict.fields("verdict reason connection/dstPort")),
        &["unverifiable not_expected 1", "undeclared 2"],
    );
    assert_eq!(events.list("summary", "reason"), ["reconfigured"]);
}

#[test]
fn doctor_finds_vms_by_itself_and_asks_a_running_agent_for_their_witnesses() {
    let site = Site::new("");
    let _vmm = site.start("firecracker --id lab-a --no-api", "listen v.sock\ntap tap0", None);
    attached(&site.agent, "lab-a");
    let doctor = || json_of(site.folder.path(), "doctor --json --config agent.toml");
    let status = |report: &Value, name: &str| {
        report["checks"].as_array().unwrap().iter().find(|check| check["check"] == name).unwrap()["status"].clone()
    };
    let tap = |report: &Value| {
        Event(json!({"data": report}))
            .fields("agentRunning vms/0/id vms/0/witnesses/0/target vms/0/witnesses/0/live")
    };
    let report = doctor();
    assert_eq!(tap(&report), "true lab-a tap0 true");
    for name in ["agent", "privileges", "tap witness", "cgroup witness", "state_dir", "signing key"]
    {
        assert_eq!(status(&report, name), "ok", "{report:#}");
    }
    assert_eq!(
        (status(&report, "tcx") == "ok", status(&report, "hybrid vsock witness")),
        (has_tcx(), json!("unused"))
    );
    stop(site.agent);
    assert_eq!(tap(&doctor()), "false lab-a tap0 false");

    let mut weak = crosswitness_lab::command("setpriv --bounding-set=-sys_admin");
    weak.arg(crosswitness_lab::program("crosswitness").unwrap()).args([
        "doctor",
        "--config",
        "agent.toml",
    ]);
    let output = weak.current_dir(&site.folder).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(
        output.status.code() == Some(1)
            && text.contains("missing CAP_SYS_ADMIN")
            && text.contains("fix: use sudo"),
        "{text}"
    );
}

#[test]
fn a_vms_series_count_its_traffic_and_go_when_it_does() {
    let vm = Vm::new();
    let agent = vm.watch();
    (1..=3).for_each(|port| vm.send(udp(port, "198.51.100.1", 1, &[0; 58])));
    for (series, value) in [
        (r#"vm_traffic_bytes_total{direction="tx",vm="a"}"#, 300.0),
        (r#"vm_traffic_packets_total{direction="tx",vm="a"}"#, 3.0),
        (r#"vm_flows_total{vm="a"}"#, 3.0),
        (r#"vm_findings_total{vm="a"}"#, 3.0),
        (r#"verdicts_total{reason="",verdict="undeclared"}"#, 3.0),
    ] {
        agent.wait_for_metric(series, |now| now == Some(value)).unwrap();
    }
    reload(&agent, "");
    agent.wait_for_metric(r#"vm_degraded{vm="a"}"#, |now| now.is_none()).unwrap();
    assert!(!agent.get("/metrics").unwrap().1.contains("vm=\""));
    stop(agent);
}

#[test]
fn signals_while_the_programs_load_cost_no_witness() {
    let vm = Vm::new();
    Agent::configure(vm.folder.path(), &entry("a", &vm.netns, &["tap0"])).unwrap();
    let agent = Agent::spawn(vm.folder.path(), &[]).unwrap();
    let attached = agent.wait_until("the VM", |events| {
        (0..20).for_each(|_| agent.process.signal(rustix::process::Signal::HUP).unwrap());
        events.of("vm").count() != 0
    });
    assert_eq!(attached.unwrap().list("vm", "state"), ["attached"]);
    stop(agent);
}
