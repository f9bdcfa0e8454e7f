//! The TAP witness, with frames made by hand.

use std::{os::unix::process::CommandExt, thread, time::Duration};

use crosswitness_lab::{
    channel::frame,
    packets::{datagram, ethernet, syn, tagged, tcp, transport, udp},
    program, wait_for,
};
use rustix::process::Signal;
use serde_json::json;

use super::*;

const FLOW: &str = "connection/proto connection/dstAddr connection/dstPort shape vlans txPackets";

/// Cuts an IPv4 frame's payload into fragments of 16 bytes.
fn fragments(frame: &[u8], id: u8) -> Vec<Vec<u8>> {
    let pieces: Vec<&[u8]> = transport(frame).chunks(16).collect();
    let fragment = |(index, piece): (usize, &&[u8])| {
        let mut fragment = [&frame[..34], piece].concat();
        let more = if index + 1 < pieces.len() { 0x20 } else { 0 };
        fragment[17..22].copy_from_slice(&[20 + piece.len() as u8, 0, id, more, 2 * index as u8]);
        fragment
    };
    pieces.iter().enumerate().map(fragment).collect()
}

#[test]
fn no_shape_of_packet_goes_unwitnessed_or_unjudged() {
    let vm = Vm::new();
    let agent = vm.watch();
    let to = "198.51.100.1";
    let v6 = "2001:db8:1::1";
    vm.send(syn(1, to, 1));
    vm.send(udp(1, v6, 2, b"x"));
    vm.send(tagged(&syn(1, to, 3), 0x8100, 7));
    vm.send(tagged(&tagged(&syn(1, to, 4), 0x8100, 9), 0x88a8, 7));
    let mut options = syn(1, to, 5);
    options.splice(34..34, [1; 8]);
    (options[14], options[17]) = (0x47, options[17] + 8);
    vm.send(options);
    let inner = syn(1, v6, 6);
    let chain = [
        &[60, 0, 1, 4, 0, 0, 0, 0][..],
        &[43, 1, 1, 12],
        &[0; 12],
        &[6, 0, 4, 0, 0, 0, 0, 0],
        transport(&inner),
    ];
    vm.send(datagram(v6, 0, &chain.concat()));
    fragments(&udp(1, to, 7, &[0; 40]), 1).into_iter().for_each(|fragment| vm.send(fragment));
    vm.send(datagram(
        v6,
        44,
        &[&[17, 0, 0, 1, 0, 0, 0, 9], transport(&udp(1, v6, 8, &[0; 8]))].concat(),
    ));
    vm.send(datagram(v6, 44, &[17, 0, 0, 16, 0, 0, 0, 9, 1, 2, 3]));
    vm.tap.send_paged(&udp(1, to, 9, &[0; 20_000])).unwrap();
    vm.send(tcp(1, to, 10, "A", 5, b""));
    vm.send(datagram(to, 132, &[0, 1, 0, 11, 0, 0, 0, 0, 0, 0, 0, 0]));
    vm.send(datagram(to, 47, &[0; 4]));
    vm.send(datagram(to, 253, b"?"));
    vm.send(datagram(to, 1, &[8, 0, 0, 0, 0, 5, 0, 1]));
    vm.send(datagram("198.51.100.2", 1, &[3, 3, 0, 0, 0, 0, 0, 0]));
    vm.send(fragments(&udp(1, "198.51.100.3", 12, &[0; 40]), 2).remove(1));
    vm.send(syn(1, "198.51.100.4", 13)[..40].into());
    vm.send(datagram("2001:db8:1::2", 60, &[60, 0, 1, 4, 0, 0, 0, 0].repeat(12)));
    vm.send(ethernet(0x0800, &[0x45]));
    vm.send(ethernet(0x88b5, b"covert"));
    // These need no declaration.
    vm.send(ethernet(0x0806, &[0; 28]));
    vm.send(udp(68, "255.255.255.255", 67, &[0; 300]));
    vm.send(datagram("224.0.0.22", 2, &[0x22; 16]));
    vm.send(datagram("ff02::2", 58, &[133, 0, 0, 0, 0, 0, 0, 0]));

    let events = stop(agent);
    let judged = [
        "tcp 198.51.100.1 1 1",
        "udp 2001:db8:1::1 2 1",
        "tcp 198.51.100.1 3 [7] 1",
        "tcp 198.51.100.1 4 [7,9] 1",
        "tcp 198.51.100.1 5 1",
        "tcp 2001:db8:1::1 6 1",
        "udp 198.51.100.1 7 3",
        "udp 2001:db8:1::1 8 2",
        "udp 198.51.100.1 9 1",
        "tcp 198.51.100.1 10 midstream 1",
        "sctp 198.51.100.1 11 1",
        "gre 198.51.100.1 1",
        "ip:253 198.51.100.1 1",
        "icmp 198.51.100.1 1",
        "icmp 198.51.100.2 icmp_error 1",
        "udp 198.51.100.3 0 fragment 1",
        "tcp 198.51.100.4 0 malformed 1",
        "ip:60 2001:db8:1::2 malformed 1",
        "ether:0x0800 malformed 1",
        "ether:0x88b5 1",
    ];
    let exempt = [
        "arp housekeeping 1",
        "udp 255.255.255.255 67 housekeeping 1",
        "igmp 224.0.0.22 housekeeping 1",
        "icmpv6 ff02::2 housekeeping 1",
    ];
    assert_same(
        events.closed_flows().map(|flow| flow.fields(FLOW)),
        &[&judged[..], &exempt].concat(),
    );
    assert_eq!(events.list("verdict", "verdict"), vec!["undeclared"; judged.len()]);
}

#[test]
fn a_flow_is_one_record_however_many_packets_and_a_new_syn_is_a_new_connection() {
    let vm = Vm::new();
    let agent = vm.watch();
    let to = "198.51.100.1";
    vm.dial().declare("tcp", 5, "::ffff:198.51.100.1", 443).unwrap();
    agent.wait(1, "net_connect_attempted").unwrap();
    (0..3).for_each(|_| vm.send(syn(5, to, 443)));
    (0..1000).for_each(|index| vm.send(tcp(5, to, 443, "A", 2 + index * 10, &[0; 10])));
    vm.send(tcp(5, to, 443, "R", 10_002, b""));
    vm.send(tcp(5, to, 443, "S", 900_000, b""));
    let events = stop(agent);
    let flows = events.list("flow", "state reason txPackets txBytes txPayloadBytes rxPackets");
    assert_eq!(
        flows,
        ["opened", "closed reset 1004 64216 10000 0", "opened", "closed detached 1 54 0 0"]
    );
    assert_eq!(
        events.list("verdict", "verdict process/comm process/pid"),
        ["corroborated curl 311", "undeclared"]
    );
    let ids = |kind| events.of(kind).map(|event| format!("[{}]", event.0["id"])).next().unwrap();
    assert_eq!(
        events.list("verdict", "declared witnessed")[0],
        format!("{} {}", ids("net_connect_attempted"), ids("flow"))
    );
}

#[test]
fn understated_and_overstated_byte_counts_are_contradicted() {
    let vm = Vm::new();
    let agent = vm.watch();
    let channel = vm.dial();
    for (port, declared) in [(1, 50_000), (2, 10), (3, 9_000_000)] {
        channel.declare("udp", port, "198.51.100.1", port).unwrap();
        (0..50).for_each(|_| vm.send(udp(port, "198.51.100.1", port, &[0; 1000])));
        let close = json!({"proto": "udp", "dst_addr": "198.51.100.1", "dst_port": port, "src_port": port, "tx_bytes": declared, "rx_bytes": 0});
        channel.send(&frame("net.closed", close)).unwrap();
    }
    agent.wait(5, "verdict").unwrap();
    let verdicts = stop(agent)
        .list("verdict", "verdict connection/dstPort bytes/tx/declared bytes/tx/atLeast");
    assert_same(
        verdicts,
        &[
            "corroborated 1",
            "corroborated 2",
            "corroborated 3",
            "contradicted 2 10 50000",
            "contradicted 3 9000000 50000",
        ],
    );
}

#[test]
fn clones_with_equal_addresses_and_several_taps_are_told_apart() {
    let (a, b) = (Vm::new(), Vm::new());
    let second = Tap::new(&a.netns, "tap1").unwrap();
    let tables =
        [join_table(), &entry("a", &a.netns, &["tap0", "tap1"]), &entry("b", &b.netns, &["tap0"])]
            .concat();
    let agent = Agent::start(a.folder.path(), &tables).unwrap();
    a.dial().declare("tcp", 1, "198.51.100.1", 443).unwrap();
    a.send(syn(1, "198.51.100.1", 443));
    b.send(syn(1, "198.51.100.1", 443));
    second.send(&syn(2, "198.51.100.1", 22)).unwrap();
    let events = stop(agent);
    assert_same(
        events.list("verdict", "host/cellId verdict connection/dstPort"),
        &["a corroborated 443", "a undeclared 22", "b undeclared 443"],
    );
    assert_same(
        events.closed_flows().map(|flow| flow.fields("host/cellId tap txPackets")),
        &["a tap0 1", "a tap1 1", "b tap0 1"],
    );
}

#[test]
fn a_namespace_and_a_tap_may_appear_late_and_come_back() {
    let (netns, folder) = (Netns::planned(), TempDir::new().unwrap());
    Agent::configure(folder.path(), &[join_table(), &entry("a", &netns, &["tap0"])].concat())
        .unwrap();
    let agent = Agent::spawn(folder.path(), &[]).unwrap();
    let waits_for = |agent: &Agent, words: &str| {
        wait_for(words, 60, || {
            Ok(Some(agent.get("/readyz")?)
                .filter(|(status, why)| *status == 503 && why.contains(words)))
        })
        .unwrap();
    };
    waits_for(&agent, "cannot open netns");
    netns.create().unwrap();
    waits_for(&agent, "vm a: no tap0 in netns");
    dial(&folder, "a").declare("tcp", 1, "198.51.100.1", 1).unwrap();
    agent.wait(1, "verdict").unwrap();
    let mut agent = agent;
    for port in [2, 3] {
        let tap = Tap::new(&netns, "tap0").unwrap();
        agent = agent.ready().unwrap();
        tap.send(&syn(port, "198.51.100.1", port)).unwrap();
        drop(tap);
        waits_for(&agent, "no tap0");
    }
    let events = stop(agent);
    assert_eq!(
        events.list("verdict", "verdict reason connection/dstPort"),
        ["unverifiable witness_gap 1", "undeclared 2", "undeclared 3"]
    );
    assert_eq!(events.closed_flows().count(), 2);
}

#[test]
fn a_connection_older_than_the_agent_is_no_accusation() {
    let vm = Vm::new();
    vm.send(syn(1, "198.51.100.1", 1));
    let agent = vm.watch();
    vm.send(tcp(1, "198.51.100.1", 1, "A", 2, b"more"));
    vm.send(syn(2, "198.51.100.1", 2));
    assert_eq!(
        stop(agent).verdicts(),
        ["undeclared tcp 198.51.100.1 2", "unverifiable predates_attach tcp 198.51.100.1 1"]
    );
}

#[test]
fn a_guest_that_promises_nothing_is_not_expected_to_declare() {
    let vm = Vm::new();
    let tables =
        [join_table(), &entry("a", &vm.netns, &["tap0"]).replace("expect = ['net']", "")].concat();
    let agent = Agent::start(vm.folder.path(), &tables).unwrap();
    vm.send(syn(1, "198.51.100.1", 1));
    agent.wait(1, "verdict").unwrap();
    vm.dial().send(&frame("agent.hello", json!({"declares": ["net"]}))).unwrap();
    vm.send(syn(2, "198.51.100.1", 2));
    assert_eq!(
        stop(agent).verdicts(),
        ["undeclared tcp 198.51.100.1 2", "unverifiable not_expected tcp 198.51.100.1 1"]
    );
}

#[test]
fn a_frozen_agent_loses_no_flow_and_accuses_nobody() {
    let vm = Vm::new();
    let agent = vm.watch();
    let channel = vm.dial();
    vm.send(syn(1, "198.51.100.1", 443));
    agent.wait(1, "flow").unwrap();
    agent.process.signal(Signal::STOP).unwrap();
    // More than the ring may hold of one link.
    let ports = 2..=3000;
    ports.clone().for_each(|port| vm.send(syn(port, "198.51.100.1", 443)));
    thread::scope(|scope| {
        scope.spawn(|| {
            (1..=*ports.end())
                .for_each(|port| channel.declare("tcp", port, "198.51.100.1", 443).unwrap())
        });
        // The freeze is what is being tested: it must outlast the window.
        thread::sleep(Duration::from_secs(3));
        agent.process.signal(Signal::CONT).unwrap();
    });
    agent.wait(3000, "verdict").unwrap();
    assert_eq!(stop(agent).list("verdict", "verdict"), vec!["corroborated"; 3000]);
}

#[test]
fn a_steady_stream_of_flows_does_not_put_off_their_verdicts() {
    let vm = Vm::new();
    let agent = vm.watch();
    let mut ports = 1..;
    wait_for("a verdict", 60, || {
        ports.by_ref().take(5).for_each(|port| vm.send(syn(port, "198.51.100.1", 1)));
        Ok(agent.get("/metrics")?.1.contains("verdict=\"undeclared\"").then_some(()))
    })
    .unwrap();
}

#[test]
fn the_kernel_programs_log_reaches_the_agents_log() {
    let vm = Vm::new();
    Agent::configure(vm.folder.path(), &entry("a", &vm.netns, &["tap0"])).unwrap();
    let agent = Agent::spawn(vm.folder.path(), &[("RUST_LOG", "info,link=debug")])
        .unwrap()
        .ready()
        .unwrap();
    vm.send(syn(1, "198.51.100.1", 1));
    agent.wait_for_log("link 1: first flow").unwrap();
}

#[test]
fn without_privileges_run_says_which_are_missing() {
    let folder = TempDir::new().unwrap();
    Agent::configure(folder.path(), &entry("a", &Netns::planned(), &["tap0"])).unwrap();
    let copy = folder.path().join("crosswitness");
    std::fs::copy(program("crosswitness").unwrap(), &copy).unwrap();
    std::os::unix::fs::chown(&folder, Some(65534), None).unwrap();
    let mut command = std::process::Command::new(copy);
    let output = command
        .args(["run", "--config", "agent.toml"])
        .current_dir(&folder)
        .uid(65534)
        .gid(65534)
        .output()
        .unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(
        output.status.code() == Some(2)
            && error.contains("CAP_SYS_ADMIN")
            && error.contains("CAP_NET_ADMIN"),
        "{error}"
    );
}

#[test]
fn a_busy_flows_counts_are_exact_whichever_way_its_packets_take() {
    let vm = Vm::new();
    let (agent, to, data) = (vm.watch(), "198.51.100.1", [7; 5000]);
    let _stack = crosswitness_lab::peers::Peers::start(&vm.netns, "tap0").unwrap();
    for port in [1, 2, 1] {
        for index in 0..40 {
            let frame = udp(port, to, 9, &data);
            // A frame with no linear headers takes the long way.
            if index % 3 == 0 { vm.tap.send_paged(&frame) } else { vm.tap.send(&frame) }.unwrap();
        }
    }
    let stack = super::traffic::Stack::behind(&vm.tap);
    stack.echo("198.51.100.1:7", 300_000);
    let is_echo = |flow: &&Event| flow.text("connection/dstPort") == "7";
    let events = agent
        .wait_until("the echo's closing", |events| events.closed_flows().any(|flow| is_echo(&flow)))
        .unwrap();
    let echo = events.closed_flows().find(is_echo).unwrap();
    assert_eq!(echo.fields("reason tally/tx/0"), "finished 300000");
    assert!((299_000..=300_000).contains(&echo.number("tally/rx/0")), "{echo:?}");
    let events = stop(agent);
    let udp = events.closed_flows().filter(|flow| flow.text("connection/dstPort") == "9");
    assert_same(
        udp.map(|flow| flow.fields("connection/srcPort txPackets txPayloadBytes")),
        &["1 80 400000", "2 40 200000"],
    );
}

#[test]
fn a_stall_is_not_the_silence_of_a_guest_that_has_long_been_idle() {
    let vm = Vm::new();
    let (agent, channel) = (vm.watch_with("[channel]\nkeepalive = '8s'"), vm.dial());
    let beat = |seconds: u64| {
        for _ in 0..seconds {
            channel.send(&frame("agent.heartbeat", json!({}))).unwrap();
            thread::sleep(Duration::from_secs(1));
        }
    };
    // Long enough for two audits to find nothing, after which the VM's task sleeps long.
    beat(6);
    agent.process.signal(Signal::STOP).unwrap();
    beat(9);
    agent.process.signal(Signal::CONT).unwrap();
    agent.wait(15, "agent_heartbeat").unwrap();
    assert_eq!(stop(agent).of("agent_silenced").count(), 0);
}
