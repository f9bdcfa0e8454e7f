//! The TAP witness under a real network stack, which a namespace behind a cable plays.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    net::{Shutdown, TcpStream, UdpSocket},
    path::Path,
    thread,
    time::Duration,
};

use crosswitness_lab::{Process, packets, peers::Peers, tap::Cable, wait_for};
use rustix::process::Signal;

use super::*;

pub(crate) struct Stack {
    _cable: Cable,
    pub(crate) nic: Tap,
    pub(crate) netns: Netns,
}

impl Stack {
    pub(crate) fn behind(tap: &Tap) -> Self {
        let netns = Netns::new().unwrap();
        let nic = Tap::new(&netns, "eth0").unwrap();
        let cable = Cable::new(tap, &nic).unwrap();
        let script = "ip address add 192.0.2.2/24 dev eth0
            ip address add 2001:db8::2/64 dev eth0 nodad
            ip route add default via 192.0.2.1
            ip route add default via 2001:db8::1";
        netns.run(script).unwrap();
        Self { _cable: cable, nic, netns }
    }

    pub(crate) fn echo(&self, to: &str, size: usize) {
        let stream = self
            .netns
            .enter(|| Ok(TcpStream::connect_timeout(&to.parse()?, Duration::from_secs(20))?))
            .unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                (&stream)
                    .write_all(&vec![7; size])
                    .and_then(|()| stream.shutdown(Shutdown::Write))
                    .unwrap()
            });
            assert_eq!(io::copy(&mut &stream, &mut io::sink()).unwrap(), size as u64);
        });
    }

    pub(crate) fn ask(&self, to: &str, datagram: &[u8]) -> usize {
        let socket = self.netns.enter(|| Ok(UdpSocket::bind("[::]:0")?)).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        socket.send_to(datagram, to).unwrap();
        socket.recv(&mut [0; 20_000]).unwrap()
    }
}

struct Capture {
    tcpdump: Process,
    file: std::path::PathBuf,
}

impl Capture {
    /// `direction` is `in` for what the guest sends.
    fn start(netns: &Netns, direction: &str, folder: &Path) -> Self {
        let (file, log) =
            (folder.join(format!("{direction}.pcap")), folder.join(format!("{direction}.log")));
        let mut tcpdump = netns.command(&format!(
            "tcpdump -i tap0 -p -Q {direction} -s 64 -B 65536 -Z root --immediate-mode -U -w -"
        ));
        let tcpdump = Process::spawn(
            tcpdump.stdout(File::create(&file).unwrap()).stderr(File::create(&log).unwrap()),
        )
        .unwrap();
        wait_for("tcpdump", 60, || {
            Ok(fs::read_to_string(&log)?.contains("listening on").then_some(()))
        })
        .unwrap();
        Self { tcpdump, file }
    }

    /// Packets, and bytes on the wire.
    fn count(&self) -> [u64; 2] {
        let mut bytes = Vec::new();
        File::open(&self.file).unwrap().read_to_end(&mut bytes).unwrap();
        let (mut rest, mut totals) = (bytes.get(24..).unwrap_or_default(), [0, 0]);
        while let Some(header) = rest.get(..16) {
            let word = |at: usize| u32::from_le_bytes(header[at..at + 4].try_into().unwrap());
            totals = [totals[0] + 1, totals[1] + u64::from(word(12))];
            rest = rest.get(16 + word(8) as usize..).unwrap_or_default();
        }
        totals
    }
}

#[test]
fn witnessed_packets_and_bytes_equal_tcpdumps() {
    for bursts in [false, true] {
        let vm = Vm::new();
        let agent = vm.watch();
        let captures =
            ["in", "out"].map(|direction| Capture::start(&vm.netns, direction, vm.folder.path()));
        if bursts {
            vm.tap.take_bursts().unwrap();
        }
        let _peers = Peers::start(&vm.netns, "tap0").unwrap();
        let stack = Stack::behind(&vm.tap);
        if bursts {
            stack.nic.take_bursts().unwrap();
        }
        for to in ["198.51.100.7:7", "[2001:db8:1::7]:7"] {
            stack.echo(to, 2_000_000);
            assert_eq!([100, 9000].map(|size| stack.ask(to, &vec![0; size])), [100, 9000]);
        }
        vm.send(packets::tagged(&packets::syn(1, "198.51.100.1", 1), 0x8100, 7));
        drop(stack);
        // With no address and too small an MTU for IPv6, the host has nothing more to say.
        vm.netns.run("ip address flush dev tap0\nip link set tap0 mtu 1000").unwrap();

        let events = stop(agent);
        let sum = |path: &str| events.closed_flows().map(|flow| flow.number(path)).sum::<u64>();
        let witnessed = [[sum("txPackets"), sum("txBytes")], [sum("rxPackets"), sum("rxBytes")]];
        let captured = || captures.each_ref().map(Capture::count);
        let _ = wait_for("tcpdump to catch up", 10, || Ok((captured() == witnessed).then_some(())));
        captures.iter().for_each(|capture| capture.tcpdump.signal(Signal::INT).unwrap());
        assert_eq!(witnessed, captured(), "bursts: {bursts}");
        assert_eq!(witnessed[1][1] / witnessed[1][0] > 1514, bursts);
    }
}

#[test]
fn traffic_through_a_mirred_filter_flows_while_the_agent_runs_and_after_it_is_killed() {
    let (vm, outside) = (Vm::new(), Netns::new().unwrap());
    let mut agent = vm.watch();
    // As Kata does it, and after us: it needs the ingress qdisc to be free.
    let mut script = format!(
        "ip link add eth0 type veth peer name wan netns {}\nip link set eth0 up\n",
        outside.path().display()
    );
    for (from, to) in [("tap0", "eth0"), ("eth0", "tap0")] {
        script += &format!("tc qdisc add dev {from} ingress\n");
        script += &format!(
            "tc filter add dev {from} parent ffff: protocol all u32 match u8 0 0 action mirred egress redirect dev {to}\n"
        );
    }
    vm.netns.run(&script).unwrap();
    let _peers = Peers::start(&outside, "wan").unwrap();
    let stack = Stack::behind(&vm.tap);
    stack.echo("198.51.100.7:7", 100_000);
    let both_ways = |flow: &Event| flow.number("txBytes").min(flow.number("rxBytes")) > 100_000;
    agent.wait_until("the flow's closing", |events| events.closed_flows().any(both_ways)).unwrap();

    agent.process.signal(Signal::STOP).unwrap();
    stack.echo("198.51.100.7:7", 100_000);
    agent.process.0.kill().unwrap();
    agent.process.0.wait().unwrap();
    stack.echo("198.51.100.7:7", 100_000);
}

#[test]
fn a_busy_connection_keeps_its_counts_when_a_new_one_takes_over_its_ports() {
    let vm = Vm::new();
    let (agent, _peers) = (vm.watch(), Peers::start(&vm.netns, "tap0").unwrap());
    let stack = Stack::behind(&vm.tap);
    let mut stream = stack.netns.enter(|| Ok(TcpStream::connect("198.51.100.7:7")?)).unwrap();
    for _ in 0..100 {
        stream.write_all(&[7; 100]).and_then(|()| stream.read_exact(&mut [0; 100])).unwrap();
    }
    let port = stream.local_addr().unwrap().port();
    vm.send(packets::syn(port, "198.51.100.7", 7));
    (0..3).for_each(|index| {
        vm.send(packets::tcp(port, "198.51.100.7", 7, "A", 2 + 10 * index, &[0; 10]))
    });
    let events = stop(agent);
    let flows = events.closed_flows().filter(|flow| flow.text("connection/dstPort") == "7");
    let counts: Vec<String> = flows.map(|flow| flow.fields("reason tally/tx/0")).collect();
    assert_eq!(counts, ["replaced 10000", "detached 30"]);
}
