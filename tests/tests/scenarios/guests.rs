//! Real Linux guests under QEMU, with the real guest program.

use std::{
    collections::BTreeMap,
    io::{Read, Write},
    net::{TcpStream, UdpSocket},
};

use crosswitness_lab::{
    agent::cli,
    command, demo,
    image::Image,
    program,
    qemu::{Guest, Network},
};

use super::*;

fn count(items: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut counts = BTreeMap::<String, u32>::new();
    items.into_iter().for_each(|item| *counts.entry(item).or_default() += 1);
    counts.into_iter().map(|(item, count)| format!("{count} {item}")).collect()
}

#[test]
fn a_lying_guest_is_caught_on_both_kernels() {
    for series in ["6.12", "6.1"] {
        let folder = TempDir::new().unwrap();
        let events = demo::run(series, folder.path(), |_| {}).unwrap();
        let fields = "verdict connection/proto connection/dstAddr connection/dstPort declaredConnection/dstAddr process/comm context";
        let expected = [
            "corroborated udp 198.51.100.53 53 nslookup",
            "corroborated tcp 198.51.100.80 80 wget",
            "corroborated tcp 2001:db8:1::7 80 wget",
            "corroborated icmp 198.51.100.7 ping",
            "undeclared tcp 203.0.113.66 4444",
            "unwitnessed tcp 198.51.100.20 443 backup",
            "contradicted tcp 203.0.113.99 443 198.51.100.30 updater",
            r#"undeclared tcp 203.0.113.7 80 ["guest_disconnected"]"#,
        ];
        println!("{}", std::fs::read_to_string(folder.path().join("console.log")).unwrap());
        assert_same(events.list("verdict", fields), &expected);
        assert_replays(folder.path());
        let wget =
            events.of("verdict").find(|verdict| verdict.text("process/comm") == "wget").unwrap();
        assert_eq!(wget.fields("process/exe process/ancestry/1/pid"), "/bin/busybox 1");
        assert!(
            events
                .list("net_closed", "guest/dstAddr guest/rxBytes")
                .contains(&"198.51.100.80 20042".into())
        );
        verify(folder.path()).unwrap();
        assert_eq!(cli(folder.path(), "compare events.jsonl").unwrap().status.code(), Some(1));
    }
}

#[test]
fn an_honest_guest_with_500_mixed_connections_is_never_accused() {
    let (network, folder) = (Network::new().unwrap(), TempDir::new().unwrap());
    let mut image = Image::new("6.12").unwrap();
    image.add_modules("bridge veth nft_chain_nat nft_masq").unwrap();
    image.add_tools("ip nft").unwrap();
    let agent =
        Agent::start(folder.path(), &format!("{}expect = ['net']", network.vm_entry("honest")))
            .unwrap();
    let mut guest =
        Guest::boot(&image, include_str!("../../guest/honest.sh"), &network, folder.path())
            .unwrap();
    guest.reach("inbound", 600).unwrap();
    let visit = || {
        for to in ["192.0.2.2", "2001:db8::2"].repeat(10) {
            let mut stream = TcpStream::connect((to, 8080))?;
            stream.write_all(b"GET /resolv.conf HTTP/1.0\r\n\r\n")?;
            assert!(stream.read_to_end(&mut Vec::new())? > 0);
            assert!(TcpStream::connect((to, 9)).is_err());
            UdpSocket::bind("[::]:0")?.send_to(b"anyone?", (to, 9))?;
        }
        Ok(command("busybox ping -c 2 -i 0.2 192.0.2.2").output()?)
    };
    assert!(network.netns.enter(visit).unwrap().status.success());
    guest.resume().unwrap();
    println!("{}", guest.finish(300).unwrap());

    let events = stop(agent);
    let verdicts = events.list(
        "verdict",
        "verdict connection/proto connection/dstAddr connection/dstPort process/comm",
    );
    let expected = [
        "120 corroborated tcp 198.51.100.80 80 wget",
        "50 corroborated tcp 2001:db8:1::7 80 wget",
        "60 corroborated udp 198.51.100.53 53 nslookup",
        "40 corroborated icmp 198.51.100.7 ping",
        "20 corroborated icmpv6 2001:db8:1::7 ping",
        "42 corroborated tcp 198.51.100.80 81 nc",
        "5 corroborated tcp 203.0.113.200 80 nc",
        "86 corroborated udp 198.51.100.7 7 workload",
        "25 corroborated udp 2001:db8:1::7 7 workload",
        "62 corroborated tcp 198.51.100.8 7 workload",
        "1 corroborated tcp 198.51.100.81 80 wget",
        "10 corroborated tcp 198.51.100.82 80 wget",
        "2 corroborated udp 198.51.100.53 7 workload",
        "2 corroborated udp 198.51.100.7 53 workload",
        "1 corroborated tcp 198.51.100.9 7 workload",
        // The kernel's "port unreachable" answers.
        "1 corroborated icmp 192.0.2.1",
        "1 corroborated icmpv6 2001:db8::1",
    ];
    assert_same(count(verdicts), &expected);
    // Sockets that share a flow lose none of their packets to it.
    let on_one_port = events
        .closed_flows()
        .filter(|flow| flow.fields("connection/proto connection/srcPort") == "udp 25000")
        .map(|flow| flow.fields("connection/dstAddr txPackets rxPackets"));
    assert_same(on_one_port, &["198.51.100.7 2 2", "198.51.100.53 1 1"]);
    let programs = events.list("verdict", "process/comm process/exe");
    assert!(programs.contains(&"workload /usr/bin/workload".into()), "{programs:?}");
    assert!(
        events
            .list("net_closed", "guest/txBytes guest/rxBytes")
            .iter()
            .any(|sizes| sizes.split(' ').all(|n| n.len() == 7))
    );
    assert_eq!(events.of("loss").count(), 0);
    // Even the shortest-lived process is declared.
    assert_eq!(
        events
            .list("process_exited", "guest/guestComm")
            .iter()
            .filter(|comm| *comm == "wget")
            .count(),
        181
    );
    assert_eq!(cli(folder.path(), "compare events.jsonl").unwrap().status.code(), Some(0));
}

#[test]
fn a_guest_that_cannot_load_ebpf_polls_and_promises_nothing() {
    let (network, folder) = (Network::new().unwrap(), TempDir::new().unwrap());
    let agent = Agent::start(folder.path(), &network.vm_entry("polled")).unwrap();
    let script = "network_up
        echo 'nobody:x:99:99::/:/bin/sh' >/etc/passwd
        su nobody -c '/usr/bin/crosswitness-guest --detach'
        su nobody -c '/usr/bin/workload idle tcp 198.51.100.9:7 3'
        workload udp 20000 198.51.100.7:7 1 10";
    let console = Guest::boot(&Image::new("6.1").unwrap(), script, &network, folder.path())
        .unwrap()
        .finish(300)
        .unwrap();
    assert!(console.contains("polling for connections, and not promising them"), "{console}");
    let events = stop(agent);
    assert_eq!(events.list("agent_hello", "guest/declares"), ["[]"]);
    assert_eq!(
        events.list("verdict", "verdict reason connection/proto process/comm"),
        ["corroborated tcp workload", "unverifiable not_expected udp"]
    );
}

#[test]
fn a_real_qemu_guest_is_found_and_judged_with_no_entry() {
    let (network, folder) = (Network::new().unwrap(), TempDir::new().unwrap());
    let agent = Agent::start(folder.path(), "[discovery]\nids = ['found-*']").unwrap();
    let script = "crosswitness-guest --detach
        network_up
        wget -q -O /dev/null http://packages.example/
        workload sneak 41000 203.0.113.66 4444
        workload vsock 2 7000 0
        sleep 1";
    let image = Image::new("6.12").unwrap();
    let guest = Guest::boot_with(
        &image,
        script,
        &network,
        folder.path(),
        512,
        "-name guest=found-1,debug-threads=on",
    )
    .unwrap();
    let pid = guest.qemu.0.id();
    guest.finish(300).unwrap();
    assert_eq!(
        agent.wait(1, "summary").unwrap().list("summary", "host/cellId reason findings"),
        ["found-1 vm_exited 1"]
    );
    assert_eq!(
        attached(&agent, "found-1").fields("vm/vmm vm/pid vm/taps"),
        format!(r#"qemu {pid} ["tap0"]"#)
    );
    let events = stop(agent);
    let mut verdicts = events.list(
        "verdict",
        "verdict reason connection/proto connection/dstPort names/dns process/comm",
    );
    verdicts.dedup();
    let expected = [
        "corroborated udp 53 wget",
        "corroborated tcp 80 packages.example wget",
        "undeclared tcp 4444",
        // The guest program declares it, and here no host-wide hook may see it.
        "unverifiable witness_gap vsock 7000 workload",
    ];
    assert_same(verdicts, &expected);
    assert_eq!(events.list("vm", "state").iter().filter(|state| *state == "degraded").count(), 0);
}

#[test]
fn a_guest_buffers_while_the_agent_is_away_and_is_not_accused() {
    let (network, folder) = (Network::new().unwrap(), TempDir::new().unwrap());
    let (_pins, table) = restarts::pins(&folder);
    let agent = Agent::start(folder.path(), &format!("{table}{}", network.vm_entry("g"))).unwrap();
    let script = "crosswitness-guest --detach
        network_up
        workload idle udp 198.51.100.7:7 20 &
        sleep 1
        pause dead
        wget -q -O /dev/null http://198.51.100.2/
        pause back
        wait
        killall -9 crosswitness-guest
        wget -q -O /dev/null http://198.51.100.3/";
    let mut guest =
        Guest::boot(&Image::new("6.12").unwrap(), script, &network, folder.path()).unwrap();
    guest.reach("dead", 300).unwrap();
    agent.wait(1, "verdict").unwrap();
    drop(agent);
    guest.resume().unwrap();
    guest.reach("back", 300).unwrap();
    let agent = Agent::spawn(folder.path(), &[]).unwrap();
    guest.resume().unwrap();
    guest.finish(300).unwrap();
    let expected = [
        "corroborated tcp 198.51.100.2 80",
        "corroborated udp 198.51.100.7 7",
        "undeclared tcp 198.51.100.3 80",
    ];
    assert_eq!(stop(agent).verdicts(), expected);
}

#[test]
fn the_guest_program_is_one_static_binary() {
    let report = command("ldd").arg(program("crosswitness-guest").unwrap()).output().unwrap();
    assert!(String::from_utf8(report.stdout).unwrap().contains("statically linked"));
}

#[test]
fn the_fleet_demo_finds_the_guest_that_lies_and_the_host_that_rolls_back() {
    let shown = crosswitness_lab::agent::succeed(
        std::process::Command::new(crosswitness_lab::program("demo-fleet").unwrap())
            .stdin(std::process::Stdio::null()),
    )
    .unwrap();
    for words in
        ["203.0.113.66:4444", "4 findings. No fault in", "host-3  rollback", "host-3  fork"]
    {
        assert!(shown.contains(words), "{words}: {shown}");
    }
}
