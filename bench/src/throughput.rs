//! Traffic through a real TAP: bare, and under the agent, tcpdump and softflowd.

use std::{
    fs::{self, File},
    io::{Read, Write},
    net::{TcpListener, TcpStream, UdpSocket},
    path::Path,
    thread,
    time::Instant,
};

use anyhow::{Result, ensure};
use crosswitness_lab::{
    Process,
    netns::Netns,
    packets::udp,
    tap::{Cable, Tap},
    wait_for,
};
use tempfile::TempDir;

use crate::{
    figures::{Samples, Target},
    site::Site,
};

const ROUNDS: usize = 61;
const SMALL_PACKETS: u32 = 20_000;
const BULK_BYTES: usize = 64 << 20;
const WATCHERS: [&str; 4] = ["no agent", "crosswitness", "tcpdump", "softflowd"];

/// The host's end of a TAP, with a guest's network stack behind it.
struct Line<'a> {
    tap: &'a Tap,
    sender: TcpStream,
    receiver: TcpStream,
    _small_packets_end: UdpSocket,
    _guest: (Cable, Tap, Netns),
}

impl<'a> Line<'a> {
    fn new(host: &Netns, tap: &'a Tap) -> Result<Self> {
        let guest = Netns::new()?;
        let nic = Tap::new(&guest, "eth0")?;
        [tap, &nic].into_iter().try_for_each(Tap::take_bursts)?;
        let cable = Cable::new(tap, &nic)?;
        host.run(
            "ip link set tap0 address 02:00:00:00:00:99\nip address add 192.0.2.1/24 dev tap0",
        )?;
        guest.run("ip address add 192.0.2.2/24 dev eth0")?;
        let (listener, socket) = host.enter(|| {
            Ok((TcpListener::bind("192.0.2.1:5001")?, UdpSocket::bind("192.0.2.1:5001")?))
        })?;
        let sender = guest.enter(|| Ok(TcpStream::connect("192.0.2.1:5001")?))?;
        Ok(Self {
            tap,
            sender,
            receiver: listener.accept()?.0,
            _small_packets_end: socket,
            _guest: (cable, nic, guest),
        })
    }

    /// Gigabits a second.
    fn bulk(&self) -> Result<f64> {
        let (began, mut buffer) = (Instant::now(), vec![0; 1 << 18]);
        thread::scope(|scope| {
            scope.spawn(|| {
                let block = vec![7; 1 << 18];
                (0..BULK_BYTES / block.len()).try_for_each(|_| (&self.sender).write_all(&block))
            });
            (0..BULK_BYTES / buffer.len())
                .try_for_each(|_| (&self.receiver).read_exact(&mut buffer))
        })?;
        Ok(BULK_BYTES as f64 * 8.0 / began.elapsed().as_nanos() as f64)
    }

    /// Millions a second, written as a VMM writes them.
    fn small(&self) -> Result<f64> {
        // After an empty virtio header.
        let (frame, began) =
            ([&[0; 10][..], &udp(4000, "192.0.2.1", 5001, &[0; 22])].concat(), Instant::now());
        (0..SMALL_PACKETS).try_for_each(|_| (&self.tap.file).write_all(&frame))?;
        Ok(f64::from(SMALL_PACKETS) / began.elapsed().as_micros() as f64)
    }
}

/// Starts it, and waits until it has its packet socket.
fn capture(netns: &Netns, line: &str, log: &Path) -> Result<Process> {
    let out = File::create(log)?;
    let process = Process::spawn(netns.command(line).stdout(out.try_clone()?).stderr(out))?;
    let sockets = || fs::read_to_string(format!("/proc/{}/net/packet", process.0.id()));
    let is_inside = || {
        fs::read_link(format!("/proc/{}/exe", process.0.id())).is_ok_and(|exe| !exe.ends_with("ip"))
    };
    wait_for(line, 30, || Ok((is_inside() && sockets()?.contains(" 0003 ")).then_some(())))?;
    Ok(process)
}

pub(crate) fn run() -> Result<()> {
    let (mut site, folder) = (Site::new("", &[])?, TempDir::new()?);
    let others = [Netns::new()?, Netns::new()?, Netns::new()?];
    let taps = others.iter().map(|netns| Tap::new(netns, "tap0")).collect::<Result<Vec<_>>>()?;
    let ends = [
        (&others[0], &taps[0]),
        (&site.netns, &site.tap),
        (&others[1], &taps[1]),
        (&others[2], &taps[2]),
    ];
    let lines =
        ends.into_iter().map(|(netns, tap)| Line::new(netns, tap)).collect::<Result<Vec<_>>>()?;
    let softflowd = format!(
        "softflowd -d -i tap0 -n 127.0.0.1:2055 -c {0}/control -p {0}/pid",
        folder.path().display()
    );
    let _peers = [
        capture(&others[1], "tcpdump -i tap0 -s 128 -w /dev/null", &folder.path().join("tcpdump"))?,
        capture(&others[2], &softflowd, &folder.path().join("softflowd"))?,
    ];
    type Load = fn(&Line) -> Result<f64>;
    let loads: [(&str, &str, f64, Load); 2] = [
        ("bulk TCP", "Gbit/s", 98.0, |line| line.bulk()),
        ("64-byte packets", "M/s", 93.0, |line| line.small()),
    ];
    for (name, unit, goal, load) in loads {
        let (mut rates, mut random) = (<[Samples; 4]>::default(), fastrand::Rng::with_seed(1));
        for _ in 0..ROUNDS {
            let mut order = [0, 1, 2, 3];
            random.shuffle(&mut order);
            order
                .into_iter()
                .try_for_each(|index| load(&lines[index]).map(|rate| rates[index].push(rate)))?;
        }
        rates[0].report(&format!("{name}: {}", WATCHERS[0]), unit, Target::None);
        for (index, watcher) in WATCHERS.iter().enumerate().skip(1) {
            let target = if index == 1 { Target::AtLeast(goal) } else { Target::None };
            rates[index].over(&rates[0]).scaled(100.0).report(
                &format!("{name}: {watcher}"),
                "%",
                target,
            );
        }
    }
    drop(lines);
    site.stop()?;
    let device = site.netns.run("ip -j -s link show tap0")?;
    let device = &serde_json::from_str::<serde_json::Value>(&device)?[0]["stats64"]["rx"];
    let counted = &site.summary()?["traffic"];
    ensure!(
        counted["txPackets"] == device["packets"] && counted["txBytes"] == device["bytes"],
        "we counted {counted}, and the device {device}"
    );
    Ok(())
}
