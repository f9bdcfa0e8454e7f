//! The egress proxy, and the verdicts on what goes through it.

use std::io::Read;

use crosswitness_lab::origin::shouter;
use rustix::process::{Pid, Signal, kill_process};

use super::*;

fn proxy(allowed: &[&str]) -> String {
    format!("{VM}expect = ['net']\nproxy_port = 8080\nallowed_hosts = {allowed:?}\n")
}

fn tunnel(folder: &TempDir, target: &str) -> UnixStream {
    let (mut stream, mut answer) = (dial(folder, "a", 8080), [0; 39]);
    write!(stream, "CONNECT {target} HTTP/1.1\r\n\r\n").unwrap();
    stream.read_exact(&mut answer).unwrap();
    assert!(answer.starts_with(b"HTTP/1.1 200 ") && answer.ends_with(b"\r\n\r\n"));
    stream
}

/// The agent's one child.
fn worker(agent: &Agent) -> String {
    let id = agent.process.0.id();
    fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap().trim().into()
}

#[test]
fn each_request_allowed_or_not_is_one_connection_with_one_verdict() {
    let (origin, shouter) = (Origin::new().unwrap(), shouter().unwrap());
    let (folder, agent) = start(&proxy(&[&origin.address, &shouter]));
    let channel = Channel::dial(&folder.path().join("a")).unwrap();
    declare(&channel, "curl", Some(&origin.address));
    // What follows the body is a request that nobody has checked.
    let post = format!(
        "POST http://{}/x HTTP/1.1\r\nHost: other\r\nContent-Length: 2\r\n\r\nokGET / HTTP/1.1\r\nHost: other\r\n\r\n",
        origin.address
    );
    assert!(exchange(dial(&folder, "a", 8080), post).unwrap().ends_with("\r\n\r\nhello\n"));
    declare(&channel, "socat", None);
    assert_eq!(
        exchange(tunnel(&folder, &shouter), "x".repeat(3_000_000)).unwrap(),
        "X".repeat(3_000_000)
    );
    declare(&channel, "wget", Some("forbidden.example:80"));
    assert_eq!(fetch(&folder, "Forbidden.Example."), "403");
    agent.wait(3, "verdict").unwrap();
    declare(&channel, "nc", None);
    assert!(
        exchange(dial(&folder, "a", 8080), "\u{1b}[2J\r\n\r\n")
            .unwrap()
            .starts_with("HTTP/1.1 400 ")
    );
    counts(
        &agent,
        &[
            r#"outbound_connections_total{cid="a",result="allowed"} 2"#,
            r#"outbound_connections_total{cid="a",result="denied"} 1"#,
            r#"outbound_connections_total{cid="a",result="error"} 1"#,
        ],
    );
    let events = stop(agent);
    let sent = format!(
        "POST /x HTTP/1.1\r\nHost: {}\r\nContent-Length: 2\r\nConnection: close\r\n\r\nok",
        origin.address
    );
    assert_eq!(*origin.heard.lock().unwrap(), [&*sent]);
    assert_eq!(
        sorted(
            events.list(
                "verdict",
                "verdict process/comm gateway/decision names/dns connection/proto"
            )
        ),
        [
            "corroborated curl allowed tcp",
            "corroborated nc malformed vsock",
            "corroborated socat allowed tcp",
            "corroborated wget denied forbidden.example tcp"
        ]
    );
    let closings: Vec<String> = events
        .of("gateway")
        .filter(|event| event.text("state") == "closed")
        .map(|event| event.fields("reason txBytes rxBytes"))
        .collect();
    assert_eq!(
        sorted(closings),
        sorted(vec![
            "denied 0 0".into(),
            "finished 3000000 3000000".into(),
            format!("finished {} 63", sent.len()),
            "malformed 0 0".into()
        ])
    );
    for command in ["compare", "replay"] {
        let (status, text) = run(&folder, &format!("{command} events.jsonl"));
        assert!(
            status == 0
                && text.contains("denied: not on the allowlist")
                && text.contains("2.9 MiB"),
            "{text}"
        );
    }
}

#[test]
fn lies_about_requests_are_found_and_a_slow_client_is_none() {
    let (folder, agent) = start(&proxy(&[]));
    let channel = Channel::dial(&folder.path().join("a")).unwrap();
    let slow = dial(&folder, "a", 8080);
    declare(&channel, "slow", None);
    // Another verdict shows that the window has passed.
    channel.declare("tcp", 1, "127.0.0.1", 1).unwrap();
    agent.wait(1, "verdict").unwrap();
    exchange(slow, "CONNECT slow.example:443 HTTP/1.1\r\n\r\n").unwrap();
    agent.wait(2, "verdict").unwrap();
    fetch(&folder, "unsaid.example");
    agent.wait(3, "verdict").unwrap();
    declare(&channel, "liar", Some("said.example:80"));
    fetch(&folder, "other.example");
    agent.wait(4, "verdict").unwrap();
    declare(&channel, "liar", Some("never.example:80"));
    let verdicts = agent
        .wait(5, "verdict")
        .unwrap()
        .list("verdict", "verdict gateway/target gateway/declaredTarget");
    assert_eq!(
        verdicts[1..],
        [
            "corroborated slow.example:443",
            "undeclared unsaid.example:80",
            "contradicted other.example:80 said.example:80",
            "unwitnessed never.example:80"
        ]
    );
    stop(agent);
}

#[test]
fn a_reload_changes_only_new_connections_and_a_stop_waits_for_the_open_ones() {
    let shouter = shouter().unwrap();
    let (folder, mut agent) =
        start(&format!("[gateway]\nshutdown_grace = '1h'\n{}", proxy(&[&shouter])));
    let [first, second] = [(); 2].map(|()| tunnel(&folder, &shouter));
    edit(&folder.path().join("agent.toml"), &shouter, "other.example:80");
    assert!(agent.reload().unwrap());
    wait_for("the new rules", 60, || Ok((fetch(&folder, &shouter) == "403").then_some(())))
        .unwrap();
    assert_eq!(exchange(first, "old").unwrap(), "OLD");
    // As systemd does it, to both.
    agent.process.signal(Signal::TERM).unwrap();
    kill_process(Pid::from_raw(worker(&agent).parse().unwrap()).unwrap(), Signal::TERM).unwrap();
    agent.wait_for_log("waiting up to").unwrap();
    assert_eq!(
        (fetch(&folder, &shouter), exchange(second, "late").unwrap()),
        (String::new(), "LATE".into())
    );
    assert!(agent.process.0.wait().unwrap().success());
    assert!(agent.events().unwrap().list("gateway", "decision").contains(&"refused".into()));
}

#[test]
fn the_cap_the_idle_timeout_and_the_end_of_the_grace_close_connections_on_record() {
    let shouter = shouter().unwrap();
    let (folder, agent) = start(&format!(
        "[gateway]\nconnections = 1\nidle_timeout = '1h'\nshutdown_grace = '100ms'\n{}",
        proxy(&[&shouter])
    ));
    let held = tunnel(&folder, &shouter);
    assert_eq!(fetch(&folder, &shouter), "");
    let settings = folder.path().join("agent.toml");
    edit(&settings, "connections = 1\nidle_timeout = '1h'", "idle_timeout = '200ms'");
    assert!(agent.reload().unwrap());
    assert_eq!(tunnel(&folder, &shouter).read(&mut [0]).unwrap(), 0);
    (&held).write_all(b"12345").unwrap();
    agent.wait(5, "gateway").unwrap();
    let events = stop(agent);
    assert_eq!(
        sorted(
            events
                .list("gateway", "reason txBytes")
                .into_iter()
                .filter(|line| !line.is_empty())
                .collect()
        ),
        ["idle 0", "refused 0", "stopped 5"]
    );
}

#[test]
fn the_worker_holds_no_key_and_its_death_costs_only_its_open_connections() {
    let (shouter, folder) = (shouter().unwrap(), TempDir::new().unwrap());
    Agent::configure(folder.path(), &proxy(&[&shouter])).unwrap();
    let agent = Agent::spawn(folder.path(), &[("LAB_SECRET", "sesame")]).unwrap().ready().unwrap();
    let (held, id) = (tunnel(&folder, &shouter), worker(&agent));
    let status = fs::read_to_string(format!("/proc/{id}/status")).unwrap();
    assert!(
        ["NoNewPrivs:\t1", "CapEff:\t0000000000000000", "CapPrm:\t0000000000000000"]
            .iter()
            .all(|line| status.contains(line)),
        "{status}"
    );
    if rustix::process::geteuid().is_root() {
        assert!(
            status.contains("Uid:\t65534\t65534\t65534\t65534") && status.contains("Groups:\t \n"),
            "{status}"
        );
        assert_eq!(fs::read(format!("/proc/{id}/environ")).unwrap(), b"");
        let held = fs::read_dir(format!("/proc/{id}/fd"))
            .unwrap()
            .map(|file| fs::read_link(file.unwrap().path()).unwrap());
        assert_eq!(held.filter(|file| !file.to_string_lossy().starts_with("socket:")).count(), 2);
    }
    kill_process(Pid::from_raw(id.parse().unwrap()).unwrap(), Signal::KILL).unwrap();
    assert_eq!(exchange(held, "").unwrap(), "");
    assert_eq!(
        agent.wait(1, "loss").unwrap().list("loss", "stage cause count"),
        ["gateway counts_not_kept 1"]
    );
    assert_eq!(exchange(tunnel(&folder, &shouter), "again").unwrap(), "AGAIN");
    stop(agent);
}

#[test]
fn an_applications_event_is_bounded_and_tied_to_the_connection_that_it_names() {
    let origin = Origin::new().unwrap();
    let (folder, agent) =
        start(&format!("{VM}proxy_port = 8080\nallowed_hosts = [{:?}]", origin.address));
    let (channel, trace) = (
        Channel::dial(&folder.path().join("a")).unwrap(),
        "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01",
    );
    let say = |said: Value| channel.send(&frame("app.event", said)).unwrap();
    say(json!({"event": "before", "target": origin.address}));
    assert_eq!(fetch(&folder, &origin.address), "200");
    say(
        json!({"event": "model_call", "target": origin.address, "traceparent": trace, "attributes": {"tokens": 812, "cached": false, "model": "m"}}),
    );
    say(json!({"event": "task"}));
    say(json!({"event": "invented", "target": "never.example:443"}));
    let many: Value = (0..33).map(|index| (format!("a{index}"), index)).collect();
    for bad in [
        json!({}),
        json!({"event": "a b"}),
        json!({"event": "a", "attributes": many}),
        json!({"event": "a", "attributes": {"a": 0.5}}),
        json!({"event": "a", "attributes": {"a": "x".repeat(1025)}}),
        json!({"event": "a", "traceparent": "x"}),
        json!({"event": "a", "target": "x"}),
    ] {
        say(bad);
    }
    agent.wait(4, "app").unwrap();
    let events = stop(agent);
    let opening = json!([events.of("gateway").next().unwrap().0["id"]]);
    assert_eq!(
        sorted(events.list("app", "event witnessed")),
        [
            format!("before {opening}"),
            "invented []".into(),
            format!("model_call {opening}"),
            "task".into()
        ]
    );
    let call = events.of("app").find(|event| event.text("event") == "model_call").unwrap();
    assert_eq!(
        call.fields("class provenance attributes/tokens claimedTraceparent process/comm"),
        format!("S3 declared 812 {trace} curl")
    );
    assert!(
        call.0["traceparent"].is_null() && events.list("summary", "badFrames findings") == ["7 0"]
    );
}
