//! Collectors, and the sinks that leave the host, with real servers on loopback. No privilege is needed.

mod api;
mod ingestion;
mod jetstream;
mod otlp;
mod outages;
mod sinks;
mod web;
mod witness;

use std::{fs, process::Command};

use crosswitness_evidence::{
    checkpoint::{Cause, Mode},
    verdict::Verdict,
};
use crosswitness_lab::{
    agent::{Agent, Events, crosswitness, succeed},
    channel::{Channel, frame},
    fleet::{Author, Collector, Host, Nats, Reply, Store},
    wait_for,
};
use serde_json::{Value, json};

const VM: &str = "[[vm]]\nid = 'a'\nvsock_uds = 'v'\n";

fn on_both(test: impl Fn(&Store)) {
    test(&Store::sqlite().unwrap());
    test(&Store::postgres().unwrap());
}

/// A host whose log the test writes.
fn author(store: &Store, tenant: &str, node: &str) -> (Host, Author) {
    let mut author = Author::new(Mode::Batch).unwrap();
    author.start(node);
    (store.enroll(tenant, node, Some(&author.keys().unwrap())).unwrap(), author)
}

#[track_caller]
fn send(collector: &Collector, host: &Host, lines: &str) -> Value {
    collector.report(host, lines).unwrap().json().unwrap()
}

#[track_caller]
fn get(collector: &Collector, path: &str) -> Value {
    collector.get(path).unwrap().json().unwrap()
}

fn export(collector: &Collector, query: &str) -> String {
    collector.get(&format!("/v1/export?{query}")).unwrap().ok().unwrap_or_default()
}

/// The exit status, and all that was printed.
fn outcome(command: anyhow::Result<Command>) -> (i32, String) {
    let output = command.unwrap().output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[track_caller]
fn says(command: anyhow::Result<Command>, status: i32, words: &str) {
    let (actual, text) = outcome(command);
    assert!(actual == status && text.contains(words), "{actual}: {text}");
}

/// `verify` on this text, with the host's own keys.
fn verify(host: &Host, text: &str, flags: &str) -> anyhow::Result<Command> {
    fs::write(host.folder.join("checked.jsonl"), text)?;
    let mut command = crosswitness()?;
    command
        .args(
            format!("verify --keys state/verify-keys.json checked.jsonl {flags}")
                .split_whitespace(),
        )
        .current_dir(&host.folder);
    Ok(command)
}

fn dial(host: &Host) -> Channel {
    Channel::dial(&host.folder.join("v")).unwrap()
}

/// Waits until the collector has every line that the host has written so far, byte for byte.
#[track_caller]
fn wait_until_stored(collector: &Collector, host: &Host) -> String {
    let written = fs::read_to_string(host.folder.join("events.jsonl")).unwrap();
    let query = format!("node={}", host.credentials.owner.node);
    let stored = wait_for(&query, 120, || {
        Ok(Some(export(collector, &query)).filter(|stored| stored.len() >= written.len()))
    });
    let stored = stored.unwrap_or_else(|error| {
        panic!(
            "{error}\n{}\n{}",
            collector.log(),
            fs::read_to_string(host.folder.join("agent.log")).unwrap()
        )
    });
    assert!(stored.starts_with(&written), "the stored lines are not the host's");
    stored
}
