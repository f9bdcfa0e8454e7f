//! The vsock services, with the tests playing the guest and its VMM on Unix sockets.

mod bridges;
mod logs;
mod policy;
mod proxy;

use std::{fs, io::Write, os::unix::net::UnixStream, path::Path};

use crosswitness_lab::{
    agent::{Agent, Events, check_schema, cli, verify},
    channel::{Channel, frame},
    origin::{Origin, exchange},
    wait_for,
};
use serde_json::{Value, json};
use tempfile::TempDir;

const VM: &str = "[[vm]]\nid = 'a'\nvsock_uds = 'a'\n";

fn start(tables: &str) -> (TempDir, Agent) {
    let folder = TempDir::new().unwrap();
    let agent = Agent::start(folder.path(), tables).unwrap();
    (folder, agent)
}

fn dial(folder: &TempDir, vm: &str, port: u32) -> UnixStream {
    UnixStream::connect(folder.path().join(format!("{vm}_{port}"))).unwrap()
}

fn edit(path: &Path, old: &str, new: &str) {
    let text = fs::read_to_string(path).unwrap();
    assert!(text.contains(old));
    fs::write(path, text.replace(old, new)).unwrap();
}

/// Whatever was written must verify, and be as the schema says.
fn stop(agent: Agent) -> Events {
    let folder = agent.folder.clone();
    let events = agent.stop().unwrap();
    verify(&folder).unwrap();
    check_schema(&folder.join("events.jsonl")).unwrap();
    events
}

/// The exit status, and all that was printed.
fn run(folder: &TempDir, arguments: &str) -> (i32, String) {
    let output = cli(folder.path(), arguments).unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

/// Without a `target`, as a tracer of the guest's connects declares it.
fn declare(channel: &Channel, comm: &str, target: Option<&str>) {
    let mut said = json!({"proto": "vsock", "dst_port": 8080, "guest_comm": comm});
    target.inspect(|target| said["target"] = json!(target));
    channel.send(&frame("net.connect_attempted", said)).unwrap();
}

/// The status that the proxy gives to a GET.
fn fetch(folder: &TempDir, target: &str) -> String {
    exchange(dial(folder, "a", 8080), format!("GET http://{target}/ HTTP/1.1\r\n\r\n"))
        .unwrap()
        .split(' ')
        .nth(1)
        .unwrap_or_default()
        .into()
}

fn metrics(agent: &Agent) -> String {
    agent.get("/metrics").unwrap().1
}

#[track_caller]
fn counts(agent: &Agent, lines: &[&str]) {
    let has_all = |text: &String| lines.iter().all(|line| text.contains(&format!("\n{line}\n")));
    let found = wait_for("the metrics", 60, || Ok(Some(metrics(agent)).filter(has_all)));
    assert!(found.is_ok(), "{lines:?}: {}", metrics(agent));
}

fn sorted(mut lines: Vec<String>) -> Vec<String> {
    lines.sort();
    lines
}
