//! `compare`, `watch` and `replay`, on what a real TAP witnessed.

use std::{
    fs::{self, File},
    process::Stdio,
};

use crosswitness_lab::{
    Process,
    agent::crosswitness,
    browser::Browser,
    channel::frame,
    packets::{syn, tcp, udp},
    wait_for,
};
use rustix::process::Signal;

use super::*;
use crosswitness_lab::packets::client_hello;

const HOSTILE: &str = "=<img src=x onerror=alert(1)>\u{1b}[2J\u{9b}\u{202e}";

fn declare(channel: &Channel, comm: &str, port: u16, to: &str, dst_port: u16) {
    let said = json!({"proto": "tcp", "src_port": port, "dst_addr": to, "dst_port": dst_port, "guest_comm": comm});
    channel.send(&frame("net.connect_attempted", said)).unwrap();
}

/// VM `a` has every kind of finding, and `b` is honest.
fn story() -> Vm {
    let (vm, other) = (Vm::new(), Vm::new());
    let agent = vm.watch_with(&entry("b", &other.netns, &["tap0"]));
    let channel = vm.dial();
    declare(&channel, "curl", 1, "198.51.100.1", 443);
    vm.send(syn(1, "198.51.100.1", 443));
    vm.send(tcp(1, "198.51.100.1", 443, "A", 2, &client_hello("api.example")));
    (2..=4).for_each(|port| vm.send(udp(port, "203.0.113.66", 4444, &[0; 58])));
    declare(&channel, HOSTILE, 5, "2001:db8::5", 22);
    declare(&channel, "updater", 6, "198.51.100.30", 443);
    vm.send(syn(6, "203.0.113.99", 443));
    declare(&dial(&vm.folder, "b"), "wget", 7, "198.51.100.7", 80);
    other.send(syn(7, "198.51.100.7", 80));
    agent.wait(7, "verdict").unwrap();
    stop(agent);
    vm
}

fn printed(folder: &Path, arguments: &str) -> (i32, String) {
    let output = cli(folder, arguments).unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
}

fn rows(report: &Value) -> Vec<String> {
    let row = |row: &Value| Event(json!({"data": row})).fields("vm verdict reason count");
    report["connections"].as_array().unwrap().iter().map(row).collect()
}

#[test]
fn compare_filters_groups_and_adds_up_bytes_in_every_format() {
    let vm = story();
    let folder = vm.folder.path();
    let [undeclared, unwitnessed, contradicted, a, b] = [
        "a undeclared 3",
        "a unwitnessed 1",
        "a contradicted 1",
        "a corroborated 1",
        "b corroborated 1",
    ];
    for (filter, expected) in [
        ("", &[undeclared, unwitnessed, contradicted, a, b][..]),
        ("--vm b", &[b]),
        ("--vm [ab] --verdict corroborated,unwitnessed", &[unwitnessed, a, b]),
        ("--verdict undeclared --reason witness_gap", &[undeclared]),
        ("--findings", &[undeclared, unwitnessed, contradicted]),
        ("--addr 203.0.113.0/24", &[undeclared, contradicted]),
        ("--addr 198.51.100.30 --addr 2001:db8::/32", &[unwitnessed, contradicted]),
        ("--port 443", &[contradicted, a]),
        ("--port 443 --process curl", &[a]),
        ("--name *.EXAMPLE.", &[a]),
        ("--since 1h --process w*", &[b]),
        ("--until 1h", &[]),
        ("--since 2999-01-01", &[]),
    ] {
        let report = json_of(folder, &format!("compare --json {filter} events.jsonl"));
        assert_same(rows(&report), expected);
        let finds = expected.iter().any(|row| !row.contains("corroborated"));
        assert_eq!(printed(folder, &format!("compare {filter} events.jsonl")).0, i32::from(finds));
    }

    let (_, table) = printed(folder, "compare --config agent.toml");
    let words = |start: &str| {
        table
            .lines()
            .find(|line| line.starts_with(start))
            .unwrap()
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(words("a "), "a 1 3 1 1 0");
    assert_eq!(words("undeclared"), "undeclared 3 - udp 203.0.113.66:4444 - - 300 B 0 B");
    assert!(words("corroborated").contains("curl (311) api.example (SNI)"));
    assert!(words("5 findings").contains("Verified"));

    let (_, csv) = printed(folder, "compare --format csv events.jsonl");
    assert!(csv.contains(",udp,203.0.113.66,4444,,,,,,300,0,\n"));
    assert!(csv.contains(r",'=<img src=x onerror=alert(1)>\u{1b}[2J\u{9b}\u{202e},311,"));
    for format in ["table", "json", "csv", "html"] {
        let (_, text) = printed(folder, &format!("compare -o {format} events.jsonl"));
        assert!(text.chars().all(|c| c == '\n' || (' '..='~').contains(&c)), "{text}");
    }
    assert_replays(folder);
}

#[test]
fn the_html_report_shows_a_timeline_for_each_vm_in_a_real_browser_and_loads_nothing() {
    let vm = story();
    let page = vm.folder.path().join("report.html");
    fs::write(&page, printed(vm.folder.path(), "compare --html state").1).unwrap();
    let mut browser = Browser::open(&page).unwrap();
    let mut each = |selector: &str, what: &str| {
        browser
            .evaluate(&format!("[...document.querySelectorAll('{selector}')].map(e => {what})"))
            .unwrap()
    };
    assert_eq!(each("h1", "e.innerText"), json!(["5 findings in 2 VMs"]));
    assert_eq!(each("#verification", "e.className"), json!(["good"]));
    assert_eq!(
        each("section svg", "[...e.querySelectorAll('g > text')].map(t => t.textContent)"),
        json!([["corroborated", "undeclared", "unwitnessed", "contradicted"], ["corroborated"]])
    );
    let drawn = "((r, s) => r.width > 2 && r.height > 2 && r.left >= s.left && r.right <= s.right)\
        (e.getBoundingClientRect(), e.ownerSVGElement.getBoundingClientRect())";
    let marks = each("svg rect", drawn);
    assert!(
        marks
            .as_array()
            .is_some_and(|marks| marks.len() >= 5 && marks.iter().all(|mark| mark == true))
    );
    assert_eq!(
        each("td.unwitnessed ~ td:nth-child(5)", "e.innerText")[1],
        "=<img src=x onerror=aler... (311)"
    );
    assert_eq!(each("script, img, link, iframe, [onerror]", "e.tagName"), json!([]));
    assert_eq!(each("#vm-1 details tbody td:first-child", "e.checkVisibility()"), json!([false]));
    each("#vm-1 summary", "e.click()");
    assert_eq!(each("#vm-1 details tbody td:first-child", "e.checkVisibility()"), json!([true]));

    let phone = json!({"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": true});
    browser.call("Emulation.setDeviceMetricsOverride", phone).unwrap();
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth").unwrap(), 390);
    let heard =
        |method: &str| browser.notices.iter().filter(|notice| notice["method"] == method).count();
    assert_eq!(
        ["Network.requestWillBeSent", "Log.entryAdded", "Page.javascriptDialogOpening"].map(heard),
        [1, 0, 0]
    );
}

#[test]
fn replay_judges_under_another_window_and_other_expectations() {
    let vm = Vm::new();
    let (folder, agent) = (vm.folder.path(), vm.watch());
    let channel = vm.dial();
    vm.send(syn(1, "198.51.100.1", 443));
    agent.wait(1, "verdict").unwrap();
    declare(&channel, "late", 1, "198.51.100.1", 443);
    // A second declaration on a flow that is open, which only a recount can bear out.
    for count in [3, 4] {
        channel.declare("udp", 2, "198.51.100.2", 53).unwrap();
        vm.send(udp(2, "198.51.100.2", 53, b"x"));
        agent.wait(count, "verdict").unwrap();
    }
    stop(agent);
    assert_replays(folder);
    fs::write(folder.join("other.toml"), "[join]\nwindow = '1m'").unwrap();
    let (udp, tcp) = ("a corroborated 2", "a corroborated 1");
    for (settings, expected) in [
        ("", &["a undeclared 1", "a unwitnessed 1", udp][..]),
        ("--window 1m --port 443", &[tcp]),
        ("--config other.toml --port 443", &[tcp]),
        ("--expect none", &["a unverifiable not_expected 1", "a unwitnessed 1", udp]),
    ] {
        assert_same(
            rows(&json_of(folder, &format!("replay --json {settings} events.jsonl"))),
            expected,
        );
    }
    let (status, table) = printed(folder, "replay --window 1m --port 443 events.jsonl");
    assert!(status == 0 && table.contains("1 (0)") && table.contains("not evidence"), "{table}");

    // Without its beginning, a log accuses nobody whom the agent did not.
    let log = fs::read_to_string(folder.join("events.jsonl")).unwrap();
    let lines: Vec<&str> = log.split_inclusive('\n').collect();
    for cut in 1..lines.len() - 4 {
        fs::write(folder.join("cut.jsonl"), lines[cut..].concat()).unwrap();
        assert_eq!(json_of(folder, "replay --json --port 53 cut.jsonl")["findings"], 0, "{cut}");
    }
}

struct Watch(Process, std::path::PathBuf);

impl Watch {
    fn start(folder: &Path, name: &str, arguments: &str) -> Self {
        let (out, mut command) =
            (File::create(folder.join(name)).unwrap(), crosswitness().unwrap());
        command.arg("watch").args(arguments.split(' ')).current_dir(folder).stdin(Stdio::null());
        Self(
            Process::spawn(command.stdout(out.try_clone().unwrap()).stderr(out)).unwrap(),
            folder.join(name),
        )
    }

    /// All that it has printed, once that holds these words.
    fn shows(&self, words: &str) -> String {
        let text = || fs::read_to_string(&self.1).unwrap();
        wait_for(words, 60, || Ok(Some(text()).filter(|text| text.contains(words))))
            .unwrap_or_else(|_| panic!("no {words}: {}", text()))
    }
}

#[test]
fn watch_shows_a_tail_and_follows_through_rotations_and_restarts() {
    let vm = Vm::new();
    let (folder, agent) = (vm.folder.path(), vm.watch_with("[log]\nsegment_size = '4KiB'"));
    let send = |port: u16| vm.send(syn(port, "203.0.113.1", port));
    (1..=20).for_each(send);
    agent.wait(20, "verdict").unwrap();
    let watches =
        [("log", "--config agent.toml"), ("file", "events.jsonl")].map(|(name, source)| {
            Watch::start(folder, name, &format!("--tail 12 --addr 203.0.113.0/24 {source}"))
        });
    watches.iter().for_each(|watch| drop(watch.shows("203.0.113.1:20")));
    fs::rename(folder.join("events.jsonl"), folder.join("events.jsonl.1")).unwrap();
    vm.send(syn(99, "198.51.100.1", 99));
    (21..=30).for_each(send);
    agent.stop().unwrap();
    let _agent = Agent::spawn(folder, &[]).unwrap().ready().unwrap();
    send(31);
    for watch in &watches {
        let text = watch.shows("203.0.113.1:31");
        let ports = text
            .lines()
            .filter_map(|line| line.split_once("203.0.113.1:")?.1.split(' ').next()?.parse().ok());
        assert_eq!(ports.collect::<Vec<u16>>(), Vec::from_iter(9..=31), "{text}");
        assert!(
            text.contains("stopped")
                && text.contains("started, and recording")
                && !text.contains("198.51.100.1"),
            "{text}"
        );
    }
    let past = printed(folder, "watch --json --since 1h --until 0s --port 7 state").1;
    let verdicts = past.lines().filter(|line| line.contains(".verdict")).count();
    assert_eq!(verdicts, 1, "{past}");
}

#[test]
fn watch_says_when_it_lags_and_what_it_has_missed() {
    let vm = Vm::new();
    let (folder, agent) =
        (vm.folder.path(), vm.watch_with("[log]\nsegment_size = '4KiB'\nmax_size = '16KiB'"));
    let watch = Watch::start(folder, "out", "state");
    watch.shows("attached");
    watch.0.signal(Signal::STOP).unwrap();
    agent
        .wait_until("retention", |events| {
            vm.send(syn(events.0.len() as u16, "203.0.113.1", 1));
            events.of("agent").any(|event| event.number("firstKept") > 100)
        })
        .unwrap();
    // Two idle checkpoints are three seconds apart.
    let checkpoints = agent.events().unwrap().of("checkpoint").count();
    agent.wait(checkpoints + 3, "checkpoint").unwrap();
    watch.0.signal(Signal::CONT).unwrap();
    let text = watch.shows("caught up");
    assert!(printed(folder, "compare state").1.contains("The input lacks all before 2"));
    assert!(text.contains("lagging: ") && text.contains("that the log no longer has"), "{text}");
}
