use std::{
    fs,
    io::Read,
    os::unix::{fs::symlink, net::UnixListener},
};

use crosswitness_lab::{
    channel::{frame, with_length},
    wait_for,
};
use serde_json::json;

use super::*;

fn spawned(pid: u32) -> Vec<u8> {
    frame("process.spawned", json!({"guest_pid": pid}))
}

#[test]
fn identity_comes_from_the_channel_whatever_the_frame_claims() {
    let (folder, agent) = start("[[vm]]\nid = 'other'\nvsock_uds = 'other.sock'");
    let claims = json!({"cell_id": "other", "cellId": "other", "run_id": "x", "host": {"cellId": "other"}, "provenance": "witnessed"});
    dial(&folder).send(&frame("process.spawned", claims)).unwrap();
    dial(&folder).send(&frame("../v1.Verdict", json!({}))).unwrap();
    let events = agent.stop().unwrap();
    assert_eq!(
        events.list("process_spawned", "host/cellId host/runId provenance"),
        ["build-17 r1 declared"]
    );
    assert_eq!(events.list("other", "guest/probeSource"), ["../v1.Verdict"]);
}

#[test]
fn after_a_bad_body_it_reads_on_and_after_a_bad_length_it_closes_that_connection_only() {
    let (folder, agent) = start("");
    let (mut bad, good) = (dial(&folder), dial(&folder));
    let too_new = frame("process.spawned", json!({"content_version": 512}));
    bad.send(
        &[spawned(1), with_length(b"\xffjunk"), too_new, spawned(2), vec![0xff; 4], spawned(9)]
            .concat(),
    )
    .unwrap();
    assert_eq!(bad.0.read(&mut [0]).unwrap_or(0), 0);
    for byte in spawned(3) {
        good.send(&[byte]).unwrap();
    }
    good.send(&spawned(9)[..20]).unwrap();
    drop(good);
    agent.wait(3, "process_spawned").unwrap();
    dial(&folder).send(&spawned(4)).unwrap();
    let events = agent.stop().unwrap();
    assert_eq!(events.list("process_spawned", "guest/guestPid"), ["1", "2", "3", "4"]);
    let bad = events
        .of("channel")
        .filter(|event| event.text("state") == "bad_frame")
        .map(|event| event.fields("cause count"));
    assert_eq!(
        bad.collect::<Vec<_>>(),
        ["malformed 1", "unsupported_version 1", "bad_length 1", "truncated 1"]
    );
}

#[test]
fn a_flood_of_bad_frames_is_counted_exactly_in_few_events() {
    let (folder, agent) = start("");
    dial(&folder).send(&with_length(b"x").repeat(20_000)).unwrap();
    let events = agent.stop().unwrap();
    let counts: Vec<u64> = events
        .of("channel")
        .filter(|e| e.text("state") == "bad_frame")
        .map(|e| e.number("count"))
        .collect();
    assert!(counts.len() < 1000);
    assert_eq!(
        (counts.iter().sum::<u64>(), events.list("summary", "badFrames")),
        (20_000, vec!["20000".into()])
    );
}

#[test]
fn agent_silenced_fires_once_a_run_and_later_silences_are_channel_events() {
    let (folder, agent) = start("[channel]\nkeepalive = '1s'");
    let silences = |count| {
        let states = |events: &crosswitness_lab::agent::Events| {
            events.list("channel", "state").iter().filter(|s| *s == "silent").count()
        };
        move |events: &_| states(events) == count
    };
    agent.wait(1, "agent_silenced").unwrap();
    let channel = dial(&folder);
    channel.send(&frame("agent.hello", json!({"heartbeat_ms": 100}))).unwrap();
    agent.wait_until("a second silence", silences(1)).unwrap();
    let events = agent.stop().unwrap();
    let fields = "cellId runId keepaliveWindowMs epistemicStatus ruleClass heartbeatsPromised";
    assert_eq!(
        events.list("agent_silenced", fields),
        ["build-17 r1 1000 DECLARED GUEST_AGENT_DECLARATION false"]
    );
    assert!(events.of("agent_silenced").all(|event| event.number("elapsedMs") >= 1000));
    assert_eq!(
        events.list("channel", "state heartbeatsPromised"),
        ["connected", "recovered false", "silent true", "disconnected"]
    );

    // The run is the same one after a restart.
    let agent = Agent::spawn(folder.path(), &[]).unwrap();
    assert_eq!(
        agent.wait_until("a third silence", silences(2)).unwrap().of("agent_silenced").count(),
        1
    );
}

#[test]
fn a_live_socket_and_a_planted_link_are_left_alone_and_a_dead_socket_is_replaced() {
    let folder = TempDir::new().unwrap();
    let (socket, target) = (folder.path().join("v.sock_9001"), folder.path().join("precious"));
    fs::write(&target, "x").unwrap();
    symlink(&target, &socket).unwrap();
    Agent::configure(folder.path(), VM).unwrap();
    let agent = Agent::spawn(folder.path(), &[]).unwrap();
    let waits_for = |words: &str| {
        wait_for(words, 30, || Ok(agent.get("/readyz")?.1.contains(words).then_some(()))).unwrap()
    };
    waits_for("something other than a socket");
    assert_eq!(agent.get("/healthz").unwrap().0, 200);

    let foreign = UnixListener::bind(folder.path().join("foreign")).unwrap();
    fs::rename(folder.path().join("foreign"), &socket).unwrap();
    waits_for("another process is listening");
    foreign.set_nonblocking(true).unwrap();
    assert!(foreign.accept().is_err(), "it was not even disturbed");

    drop(foreign);
    let agent = agent.ready().unwrap();
    dial(&folder).send(&spawned(1)).unwrap();
    let events = agent.stop().unwrap();
    assert_eq!(events.list("vm", "state"), ["degraded", "degraded", "attached", "detached"]);
    assert_eq!(
        (events.of("process_spawned").count(), socket.exists(), target.exists()),
        (1, false, true)
    );
}

#[test]
fn a_path_may_be_longer_than_a_socket_address_and_its_folder_may_come_later() {
    let folder = TempDir::new().unwrap();
    let deep = folder.path().join("d".repeat(200));
    Agent::configure(
        folder.path(),
        &format!("[[vm]]\nid = 'a'\nvsock_uds = {:?}", deep.join("v.sock")),
    )
    .unwrap();
    let agent = Agent::spawn(folder.path(), &[]).unwrap();
    agent.wait(1, "vm").unwrap();
    fs::create_dir(&deep).unwrap();
    let agent = agent.ready().unwrap();
    symlink(&deep, folder.path().join("short")).unwrap();
    Channel::dial(&folder.path().join("short/v.sock")).unwrap().send(&spawned(1)).unwrap();
    assert_eq!(agent.stop().unwrap().of("process_spawned").count(), 1);
}

#[test]
fn with_a_pid_only_that_process_is_heard() {
    let other =
        format!("[[vm]]\nid = 'ours'\nvsock_uds = 'ours.sock'\npid = {}\n", std::process::id());
    let folder = TempDir::new().unwrap();
    let agent = Agent::start(
        folder.path(),
        &format!("{other}{VM}pid = {}", std::os::unix::process::parent_id()),
    )
    .unwrap();
    let mut refused = dial(&folder);
    let _ = refused.send(&spawned(1));
    assert_eq!(refused.0.read(&mut [0]).unwrap_or(0), 0);
    Channel::dial(&folder.path().join("ours.sock")).unwrap().send(&spawned(2)).unwrap();
    let events = agent.stop().unwrap();
    assert_eq!(events.list("process_spawned", "host/cellId guest/guestPid"), ["ours 2"]);
    assert!(
        events.list("channel", "host/cellId state count").contains(&"build-17 refused 1".into())
    );
}

#[test]
fn more_connections_than_the_quota_are_closed_counted_and_a_finding() {
    let (folder, agent) = start("[limits]\nconnections = 2");
    let mut channels: Vec<Channel> = (0..3).map(|_| dial(&folder)).collect();
    assert_eq!(channels[2].0.read(&mut [0]).unwrap(), 0);
    let events = agent.stop().unwrap();
    assert_eq!(events.list("loss", "stage cause count"), ["channel guest_quota 1"]);
    assert_eq!(events.verdicts(), ["unverifiable guest_overflow vsock 9001"]);
}
