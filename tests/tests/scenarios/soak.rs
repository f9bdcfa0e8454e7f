//! Many VMs, many crashes and many packets. Too much for an emulated host.

use std::{
    collections::{BTreeMap, HashSet, VecDeque},
    fs,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use crosswitness_lab::{
    channel::{connect_frame, frame, with_length},
    packets::{syn, tcp, udp},
    standin::Cgroup,
    wait_for,
};
use serde_json::json;

use super::{discovery::Site, restarts::pins, *};

/// How often the agent is killed. The full run is 200.
const KILLS: &str = "CROSSWITNESS_LAB_KILLS";
/// What docs/limits.md promises with the default limits and one hostile guest.
const MEMORY_CAP_KIB: u64 = 256 << 10;

/// Sets the flag when a scenario ends, even by failing.
struct Raise<'a>(&'a AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Connects and declares until told to stop, buffering and redialling. Returns how often it did.
fn honest_guest(vm: &Vm, done: &AtomicBool) -> usize {
    let (mut queue, mut channel, mut count) = (VecDeque::new(), None::<Channel>, 0);
    while !done.load(Ordering::Relaxed) || !queue.is_empty() {
        if !done.load(Ordering::Relaxed) {
            count += 1;
            let (port, to) =
                ((count % 50_000 + 1) as u16, format!("198.51.100.{}", count / 50_000 + 1));
            vm.send(syn(port, &to, 443));
            vm.send(tcp(port, &to, 443, "R", 2, b""));
            queue.push_back(connect_frame("tcp", port, &to, 443));
        }
        channel = channel.or_else(|| Channel::dial(&vm.folder.path().join("a.sock")).ok());
        while let (Some(open), Some(declaration)) = (&channel, queue.front()) {
            match open.send(declaration) {
                Ok(()) => drop(queue.pop_front()),
                Err(_) => channel = None,
            }
        }
        thread::sleep(Duration::from_millis(3));
    }
    count
}

#[test]
fn kills_at_random_moments_lose_nothing_exported_and_accuse_nobody() {
    let kills: usize = std::env::var(KILLS).map_or(20, |kills| kills.parse().unwrap());
    let vm = Vm::new();
    let (_pins, table) = pins(&vm.folder);
    let tables = format!(
        "{table}[signing]\nmode = 'batch'\n[log]\nsegment_size = '256KiB'\n{}",
        entry("a", &vm.netns, &["tap0"])
    );
    let mut agent = Agent::start(vm.folder.path(), &tables).unwrap();
    let (done, sink, mut random) = (
        AtomicBool::new(false),
        vm.folder.path().join("events.jsonl"),
        fastrand::Rng::with_seed(4),
    );
    let mut exported = Vec::new();
    let (agent, connections) = thread::scope(|scope| {
        let (guest, raise) = (scope.spawn(|| honest_guest(&vm, &done)), Raise(&done));
        for kill in 0..kills {
            // From in the middle of recovery to, now and then, long after it has caught up.
            thread::sleep(Duration::from_millis(
                random.u64(..if kill % 4 == 3 { 5000 } else { 1200 }),
            ));
            drop(agent);
            let now = fs::read(&sink).unwrap();
            assert!(now.starts_with(&exported), "an exported line was taken back");
            exported = now
                [..now.iter().rposition(|byte| *byte == b'\n').map_or(0, |last| last + 1)]
                .to_vec();
            agent = Agent::spawn(vm.folder.path(), &[]).unwrap();
        }
        let agent = agent.ready().unwrap();
        drop(raise);
        (agent, guest.join().unwrap())
    });
    // Verification also shows that no number is missing or used twice.
    let events = stop(agent);
    assert!(fs::read(&sink).unwrap().starts_with(&exported));
    let mut outcomes = BTreeMap::<String, usize>::new();
    events
        .list("verdict", "verdict reason")
        .into_iter()
        .for_each(|outcome| *outcomes.entry(outcome).or_default() += 1);
    println!("{kills} kills, {connections} connections: {outcomes:?}");
    assert!(
        outcomes
            .keys()
            .all(|outcome| ["corroborated", "unverifiable channel_gap"].contains(&&**outcome)),
        "{outcomes:?}"
    );
    let judged: HashSet<String> = events.list("verdict", "connection").into_iter().collect();
    assert_eq!(judged.len(), connections);
    let sides = |verdict: &Event| ["declared/0", "witnessed/0"].map(|side| verdict.text(side));
    let cited: Vec<String> =
        events.of("verdict").flat_map(sides).filter(|id| !id.is_empty()).collect();
    assert_eq!(
        cited.iter().collect::<HashSet<_>>().len(),
        cited.len(),
        "something was judged twice"
    );
    assert!(outcomes["corroborated"] > connections / 2);
}

#[test]
fn a_guest_that_floods_everything_costs_its_neighbour_nothing() {
    let (vm, hostile) = (Vm::new(), Vm::new());
    let tables = format!(
        "[signing]\nmode = 'batch'\n[limits]\nlog_per_hour = '96MiB'\n{}{}",
        entry("a", &vm.netns, &["tap0"]),
        entry("h", &hostile.netns, &["tap0"])
    );
    let agent = Agent::start(vm.folder.path(), &tables).unwrap();
    let (done, socket) = (AtomicBool::new(false), vm.folder.path().join("h.sock"));
    let until_done =
        |work: &dyn Fn(u32)| (0..).take_while(|_| !done.load(Ordering::Relaxed)).for_each(work);
    let connections = thread::scope(|scope| {
        let (guest, _raise) = (scope.spawn(|| honest_guest(&vm, &done)), Raise(&done));
        scope.spawn(|| {
            until_done(&|n| {
                hostile.send(syn(n as u16, &format!("203.0.113.{}", (n >> 16) as u8), 80));
                let name = format!("\0\x01\x01\0\0\x01\0\0\0\0\0\0\x08{n:08x}\0\0\x01\0\x01");
                hostile.send(udp(5353, "203.0.113.53", 53, name.as_bytes()));
            });
        });
        scope.spawn(|| {
            let channel = Channel::dial(&socket).unwrap();
            channel.0.set_write_timeout(Some(Duration::from_millis(200))).unwrap();
            let frames = [
                frame("process.spawned", json!({"guest_comm": "x".repeat(200)})),
                connect_frame("tcp", 1, "203.0.113.1", 1),
            ]
            .concat();
            until_done(&|_| drop(channel.send(&frames)));
        });
        scope.spawn(|| {
            let half_sent = || {
                Channel::dial(&socket)
                    .inspect(|channel| drop(channel.send(&with_length(&[0; 65_536])[..60_000])))
                    .unwrap()
            };
            thread::sleep(Duration::from_millis(200));
            let _held: Vec<Channel> = (0..200).map(|_| half_sent()).collect();
            until_done(&|_| drop(Channel::dial(&socket).unwrap()));
        });
        let stages = ["flow_table", "names", "channel", "disk"];
        let all_hit = |text: String| {
            stages.iter().all(|stage| text.contains(&format!("stage=\"{stage}\""))).then_some(())
        };
        wait_for("every quota to be hit", 120, || Ok(all_hit(agent.get("/metrics")?.1))).unwrap();
        thread::sleep(Duration::from_secs(3));
        done.store(true, Ordering::Relaxed);
        guest.join().unwrap()
    });
    let status = fs::read_to_string(format!("/proc/{}/status", agent.process.0.id())).unwrap();
    let peak: u64 = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .unwrap()
        .trim_end_matches("kB")
        .trim()
        .parse()
        .unwrap();
    println!("{connections} honest connections; the agent's peak was {} MiB", peak >> 10);
    assert!(peak < MEMORY_CAP_KIB);

    let (honest, hostile): (Vec<Event>, Vec<Event>) =
        stop(agent).0.into_iter().partition(|event| event.text("host/cellId") == "a");
    let (honest, hostile) = (Events(honest), Events(hostile));
    assert!(
        honest.list("verdict", "verdict") == vec!["corroborated"; connections]
            && honest.of("loss").count() == 0
    );
    assert!(hostile.of("loss").all(|loss| loss.number("count") > 0
        && loss.text("from") <= loss.text("to")
        && loss.text("host/cellId") == "h"));
    assert!(hostile.list("verdict", "reason").contains(&"guest_overflow".into()));
}

/// Descriptors, threads, links and maps that the agent holds, its pins, and its metric series.
fn holdings(site: &Site) -> [usize; 6] {
    let folder = |name: &str| {
        fs::read_dir(format!("/proc/{}/{name}", site.agent.process.0.id())).unwrap().flatten()
    };
    let targets: Vec<String> = folder("fd")
        .filter_map(|fd| Some(fs::read_link(fd.path()).ok()?.display().to_string()))
        .collect();
    let of_kind = |kind: &str| {
        targets.iter().filter(|target| target.replace('_', "-").contains(kind)).count()
    };
    let streams = fs::read_dir(site.folder.path().join("bpf/cw/v1")).unwrap().flatten();
    let pins = streams.flat_map(|stream| fs::read_dir(stream.path()).unwrap()).count();
    let series =
        site.agent.get("/metrics").unwrap().1.lines().filter(|line| !line.starts_with('#')).count();
    [targets.len(), folder("task").count(), of_kind("bpf-link"), of_kind("bpf-map"), pins, series]
}

#[test]
fn a_thousand_vms_come_and_go_and_leave_nothing_behind() {
    let folder = TempDir::new().unwrap();
    let (_pins, table) = pins(&folder);
    let site = Site::in_folder(folder, &format!("{table}[signing]\nmode = 'batch'\n"));
    let cgroups: Vec<Cgroup> = (0..25).map(|_| Cgroup::new("").unwrap()).collect();
    // By its first checkpoint the sink has opened its files.
    site.agent.wait(1, "checkpoint").unwrap();
    let before = holdings(&site);
    let attached = |count: usize| {
        let line = format!("crosswitness_vms{{state=\"attached\"}} {count}\n");
        wait_for(&line, 120, || Ok(site.agent.get("/metrics")?.1.contains(&line).then_some(())))
            .unwrap();
    };
    for round in 0..40 {
        let start = |(index, cgroup)| {
            let _ = fs::remove_file(site.path(&format!("{index}.sock")));
            site.start(
                &format!("firecracker --id lab-{round}-{index} --no-api"),
                &format!("listen {index}.sock\ntap tap{index}"),
                Some(cgroup),
            )
        };
        let vmms: Vec<_> = cgroups.iter().enumerate().map(start).collect();
        attached(25);
        // All at once: each waits for the kernel to take its TAP down.
        thread::scope(|scope| vmms.into_iter().for_each(|vmm| drop(scope.spawn(|| drop(vmm)))));
        attached(0);
    }
    let _ = wait_for("all to be released", 30, || Ok((holdings(&site) == before).then_some(())));
    let open = crosswitness_lab::command(&format!("ls -l /proc/{}/fd", site.agent.process.0.id()))
        .output()
        .unwrap();
    assert_eq!(holdings(&site), before, "{}", String::from_utf8_lossy(&open.stdout));
    assert_eq!(stop(site.agent).list("summary", "reason"), vec!["vm_exited"; 1000]);
}
