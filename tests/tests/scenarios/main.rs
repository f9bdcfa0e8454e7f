//! Black-box scenarios on real kernels and real guests. They need root: run `cargo xtask test`.

mod guests;
mod tap;
mod traffic;

use crosswitness_lab::{
    agent::{Agent, Events, verify},
    channel::Channel,
    in_guest,
    netns::Netns,
    tap::Tap,
};
use tempfile::TempDir;

/// A short window keeps the scenarios quick. An emulated host needs the usual one.
fn join_table() -> &'static str {
    if in_guest() { "[join]\nwindow = '2s'\n" } else { "[join]\nwindow = '500ms'\n" }
}

fn entry(id: &str, netns: &Netns, taps: &[&str]) -> String {
    format!(
        "[[vm]]\nid = {id:?}\nnetns = {:?}\ntaps = {taps:?}\nvsock_uds = '{id}.sock'\nexpect = ['net']\n",
        netns.path()
    )
}

/// A VM whose guest and VMM the scenario plays, on a real TAP.
struct Vm {
    tap: Tap,
    netns: Netns,
    folder: TempDir,
}

impl Vm {
    fn new() -> Self {
        let netns = Netns::new().unwrap();
        Self { tap: Tap::new(&netns, "tap0").unwrap(), netns, folder: TempDir::new().unwrap() }
    }

    fn watch(&self) -> Agent {
        self.watch_with("")
    }

    fn watch_with(&self, tables: &str) -> Agent {
        Agent::start(
            self.folder.path(),
            &format!("{}{tables}\n{}", join_table(), entry("a", &self.netns, &["tap0"])),
        )
        .unwrap()
    }

    fn send(&self, frame: Vec<u8>) {
        self.tap.send(&frame).unwrap();
    }

    fn dial(&self) -> Channel {
        dial(&self.folder, "a")
    }
}

fn dial(folder: &TempDir, id: &str) -> Channel {
    Channel::dial(&folder.path().join(format!("{id}.sock"))).unwrap()
}

/// Stops the agent. Whatever a scenario made it write must verify.
fn stop(agent: Agent) -> Events {
    let folder = agent.folder.clone();
    let events = agent.stop().unwrap();
    verify(&folder).unwrap();
    events
}

#[track_caller]
fn assert_same(actual: impl IntoIterator<Item = String>, expected: &[&str]) {
    let (mut actual, mut expected): (Vec<String>, _) =
        (actual.into_iter().collect(), expected.to_vec());
    actual.sort();
    expected.sort();
    assert_eq!(actual, expected);
}
