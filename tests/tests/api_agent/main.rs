//! The agent and its commands from outside, as far as that needs no privilege.

mod cellos;
mod channel;
mod commands;
mod evidence;
mod kubernetes;
mod monitoring;
mod settings;

use std::{path::Path, process::Output};

use crosswitness_lab::{agent::Agent, channel::Channel};
use tempfile::TempDir;

const VM: &str =
    "[[vm]]\nid = 'build-17'\nrun_id = 'r1'\nspec_hash = 'sha256:ab'\nvsock_uds = 'v.sock'\n";

fn start(tables: &str) -> (TempDir, Agent) {
    let folder = TempDir::new().unwrap();
    let agent = Agent::start(folder.path(), &format!("{tables}\n{VM}")).unwrap();
    (folder, agent)
}

fn dial(folder: &TempDir) -> Channel {
    Channel::dial(&folder.path().join("v.sock")).unwrap()
}

/// The exit status, and all that was printed.
fn cli(folder: impl AsRef<Path>, arguments: &str) -> (i32, String) {
    let Output { status, stdout, stderr } =
        crosswitness_lab::agent::cli(folder.as_ref(), arguments).unwrap();
    (status.code().unwrap(), String::from_utf8([stdout, stderr].concat()).unwrap())
}

#[track_caller]
fn says(folder: impl AsRef<Path>, arguments: &str, status: i32, words: &str) {
    let (actual, text) = cli(folder, arguments);
    assert!(actual == status && text.contains(words), "`{arguments}` gave {actual}: {text}");
}
