//! Tracepoints, AF_VSOCK and the clock. These touch a whole machine, so `kernels` runs them inside
//! QEMU, and nothing else may.

use std::fs;

use crosswitness_lab::{Process, channel::frame, command, packets::syn, standin::Cgroup};
use serde_json::json;

use super::{discovery::Site, *};

fn host_wide() -> &'static str {
    assert!(in_guest(), "this scenario runs only inside a test guest");
    "[witness]\nhost_wide = true\npins = false\n"
}

#[test]
#[ignore = "kernels:: runs it inside QEMU"]
fn what_a_vmm_runs_its_exits_and_its_oom_kills_are_witnessed() {
    let site = Site::new(&format!("{}[vmm]\nallow_exec = ['/usr/bin/workload']", host_wide()));
    let cgroup = Cgroup::new("").unwrap();
    fs::write(cgroup.path.join("memory.max"), "16M").unwrap();
    let mut vmm = site.start("firecracker --id lab-a --no-api", "tap tap0", Some(&cgroup));
    vm_event(&site.agent, "lab-a", |event| witness(event, "exec") == "tracepoint");
    assert!(!site.agent.log().contains("no process events"), "it was found by polling");
    assert!(command("/bin/true").status().unwrap().success());
    vmm.order("run /bin/sh -c :\nrun /usr/bin/workload hog").unwrap();
    drop(vmm);
    site.agent.wait(1, "summary").unwrap();
    let events = stop(site.agent);
    let expected = [
        "exec /bin/sh sh true",
        "exit sh false",
        "exec /usr/bin/workload workload false",
        "oom_kill workload false",
        "exit standin false",
    ];
    assert_eq!(events.list("vmm", "action path process/comm finding"), expected);
    assert_eq!(events.list("cgroup", "output/memory_events/oom_kill"), ["0", "1"]);
}

#[test]
#[ignore = "kernels:: runs it inside QEMU"]
fn hybrid_vsock_connections_are_judged_like_any_flow() {
    let site = Site::new(&format!("{}[[rule]]\nids = ['*']\nvsock_ports = [52]", host_wide()));
    let mut vmm = site.start("firecracker --id lab-a --no-api", "listen v.sock\ntap tap0", None);
    vm_event(&site.agent, "lab-a", |event| {
        witness(event, "vsock") == "fexit" && witness(event, "channel") == "unix"
    });
    let declaration = frame(
        "net.connect_attempted",
        json!({"proto": "vsock", "dst_port": 70_000, "src_port": 5}),
    );
    vmm.order(&format!("dial v.sock_9001 {}", hex::encode(declaration))).unwrap();
    vmm.order("knock v.sock_70000\nknock v.sock_52\nknock v.sock_6666\nknock other.sock_1")
        .unwrap();
    // Not the VMM, so not the guest.
    let _ = std::os::unix::net::UnixStream::connect(site.path("v.sock_7777"));
    let events = stop(site.agent);
    assert_eq!(
        events.list("vsock", "connection/dstPort accepted allowed"),
        ["9001 true true", "70000 false false", "52 false true", "6666 false false"]
    );
    assert_eq!(events.verdicts(), ["corroborated vsock 70000", "undeclared vsock 6666"]);
}

#[test]
#[ignore = "kernels:: runs it inside QEMU"]
fn the_vsock_listener_is_open_only_for_a_vm_and_vhost_connections_are_counted() {
    let declare = |port: u32| {
        let connect = frame("net.connect_attempted", json!({"proto": "vsock", "dst_port": port}));
        let socket =
            socket2::Socket::new(socket2::Domain::VSOCK, socket2::Type::STREAM, None).unwrap();
        socket
            .connect(&socket2::SockAddr::vsock(1, 9001))
            .and_then(|()| socket.send(&connect))
            .map(|_| socket)
    };
    let folder = TempDir::new().unwrap();
    let agent = Agent::start(folder.path(), host_wide()).unwrap();
    assert!(declare(1).is_err());
    stop(agent);
    let agent =
        Agent::start(folder.path(), &format!("{}[[vm]]\nid = 'other'\ncid = 9", host_wide()))
            .unwrap();
    let _ = declare(1);
    agent
        .wait_until("the refusal", |events| {
            events.list("agent", "state cid").contains(&"unknown_cid 1".into())
        })
        .unwrap();
    assert_eq!(stop(agent).of("net_connect_attempted").count(), 0);

    // On the loopback transport this machine is its own guest, with CID 1.
    let folder = TempDir::new().unwrap();
    let _server = Process::spawn(&mut command("workload vsock-serve 7000")).unwrap();
    let agent = Agent::start(
        folder.path(),
        &format!("{}[[vm]]\nid = 'a'\ncid = 1\nexpect = ['net']", host_wide()),
    )
    .unwrap();
    let _channel = declare(7000).unwrap();
    for work in ["workload vsock 1 7000 5000", "workload vsock 1 7001 0"] {
        assert!(command(work).status().unwrap().success());
    }
    let events = stop(agent);
    assert_eq!(events.verdicts(), ["corroborated vsock 7000", "undeclared vsock 7001"]);
    let closings = events.list("vsock", "state connection/dstPort reason txBytes rxBytes");
    assert!(
        ["closed 7000 finished 5000 5000", "closed 7001 refused 0 0"]
            .iter()
            .all(|line| closings.contains(&line.to_string())),
        "{closings:?}"
    );
}

#[test]
#[ignore = "kernels:: runs it inside QEMU"]
fn a_stepped_wall_clock_changes_no_verdict() {
    host_wide();
    let vm = Vm::new();
    let agent = vm.watch();
    let (channel, mut declared) = (vm.dial(), 0);
    for (port, date) in [(1, "2001-01-01"), (2, "2090-01-01"), (3, "2027-01-01")] {
        channel.declare("tcp", port, "198.51.100.1", port).unwrap();
        declared += 1;
        agent.wait(declared, "net_connect_attempted").unwrap();
        assert!(command("date -s").arg(date).output().unwrap().status.success());
        vm.send(syn(port, "198.51.100.1", port));
    }
    let events = stop(agent);
    assert_eq!(
        (events.list("verdict", "verdict"), events.of("agent_silenced").count()),
        (vec!["corroborated".to_owned(); 3], 0)
    );
}

#[test]
#[ignore = "kernels:: runs it inside QEMU"]
fn the_gateway_serves_af_vsock_and_the_kernels_witness_does_not_count_its_connections_again() {
    use crosswitness_lab::origin::{Origin, exchange};
    let (folder, origin) = (TempDir::new().unwrap(), Origin::new().unwrap());
    let yaml = format!(
        "outbound: [{{port: 8080, cids: [{{cid: 1, allowed_hosts: [{:?}]}}]}}]\n\
         log_relay: [{{port: 5140, output: file, path: log, enrich: {{cid: true}}}}]\n\
         tcp_to_vsock: [{{bind: 127.0.0.1, port: 7100, vsock_cid: 1, vsock_port: 5140}}]",
        origin.address
    );
    fs::write(folder.path().join("vsockd.yaml"), yaml).unwrap();
    // On the loopback transport this machine is its own guest, with CID 1.
    let agent =
        Agent::start(folder.path(), &format!("{}[gateway]\nfile = 'vsockd.yaml'", host_wide()))
            .unwrap();
    let dial = |port: u32| {
        let socket =
            socket2::Socket::new(socket2::Domain::VSOCK, socket2::Type::STREAM, None).unwrap();
        socket.connect(&socket2::SockAddr::vsock(1, port)).map(|()| socket).unwrap()
    };
    let channel = dial(9001);
    channel
        .send(&frame("net.connect_attempted", json!({"proto": "vsock", "dst_port": 8080})))
        .unwrap();
    assert!(
        exchange(dial(8080), format!("GET http://{}/ HTTP/1.0\r\n\r\n", origin.address))
            .unwrap()
            .ends_with("hello\n")
    );
    exchange(std::net::TcpStream::connect("127.0.0.1:7100").unwrap(), "{}").unwrap();
    assert_eq!(fs::read_to_string(folder.path().join("log")).unwrap(), "{\"cid\":1}\n");
    let events = stop(agent);
    assert_eq!(
        events.list("verdict", "host/cellId verdict gateway/decision"),
        ["cid-1 corroborated allowed"]
    );
    assert!(events.list("vsock", "connection/dstPort").iter().all(|port| port == "9001"));
}
