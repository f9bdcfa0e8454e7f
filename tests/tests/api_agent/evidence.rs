//! The evidence log and its sinks, under damage, rotation and retention.

use std::{fs, io::Write, path::PathBuf, process::Command};

use crosswitness_lab::{
    agent::{Events, verify},
    channel::frame,
    wait_for,
};
use serde_json::json;

use super::*;

const VERIFY: &str = "verify --keys state/verify-keys.json";
const SMALL_SEGMENTS: &str = "[log]\nsegment_size = '16KiB'\n";

fn declare(folder: &TempDir, agent: &Agent, count: usize) {
    let before = agent.events().unwrap().of("process_spawned").count();
    dial(folder).send(&frame("process.spawned", json!({})).repeat(count)).unwrap();
    agent.wait(before + count, "process_spawned").unwrap();
}

fn segments(folder: &TempDir, ending: &str) -> Vec<PathBuf> {
    let all = fs::read_dir(folder.path().join("state/log/v1"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let mut segments: Vec<PathBuf> =
        all.filter(|path| path.to_str().unwrap().ends_with(ending)).collect();
    segments.sort();
    segments
}

fn restart(folder: &TempDir) -> Events {
    Agent::spawn(folder.path(), &[]).unwrap().ready().unwrap().stop().unwrap()
}

fn append(path: PathBuf, bytes: &[u8]) {
    fs::OpenOptions::new().append(true).open(path).unwrap().write_all(bytes).unwrap();
}

#[test]
fn a_torn_tail_is_set_aside_and_reported_and_the_sink_repeats_nothing() {
    let (folder, agent) = start("[signing]\nmode = 'batch'");
    declare(&folder, &agent, 20);
    drop(agent);
    says(&folder, &format!("{VERIFY} events.jsonl"), 1, "open-ended");
    says(&folder, &format!("{VERIFY} --allow-open events.jsonl"), 0, "verified");
    append(segments(&folder, ".jsonl").pop().unwrap(), b"{\"specversion\":\"1");
    append(folder.path().join("events.jsonl"), b"{\"specv");
    fs::remove_dir_all(folder.path().join("state/cursors")).unwrap();

    let events = restart(&folder);
    let torn = events.of("loss").find(|loss| loss.text("cause") == "torn_tail").unwrap();
    assert_eq!((torn.number("count"), fs::read(torn.text("setAside")).unwrap().len()), (17, 17));
    assert!(events.list("checkpoint", "cause").contains(&"recovered".into()));
    verify(folder.path()).unwrap();
    says(&folder, &format!("{VERIFY} state"), 0, "verified");
}

#[test]
fn a_damaged_segment_is_never_fatal_and_no_number_is_used_again() {
    for damage in ["middle", "end", "all", "head"] {
        let (folder, agent) = start("");
        declare(&folder, &agent, 20);
        let last = agent.stop().unwrap().0.last().unwrap().number("seq");
        let path = segments(&folder, ".jsonl").pop().unwrap();
        let mut bytes = fs::read(&path).unwrap();
        let size = bytes.len();
        match damage {
            "middle" => bytes[size / 2..size / 2 + 2000].fill(0),
            "end" => bytes[size - 3000..].fill(0),
            "all" => bytes.clear(),
            _ => fs::write(folder.path().join("state/log/v1/head.json"), "?").unwrap(),
        }
        fs::write(&path, bytes).unwrap();

        let events = restart(&folder);
        let numbers: Vec<u64> = events.0.iter().map(|event| event.number("seq")).collect();
        assert!(numbers.is_sorted_by(|a, b| a < b) && numbers.len() as u64 > last, "{damage}");
        assert_eq!(
            events.list("loss", "stage").contains(&"log".into()),
            damage != "head",
            "{damage}"
        );
        says(&folder, &format!("{VERIFY} state"), i32::from(damage != "head"), "");
    }
}

#[test]
fn closed_segments_are_compressed_and_a_new_sink_steps_over_a_damaged_one() {
    let (folder, agent) = start(SMALL_SEGMENTS);
    (0..4).for_each(|_| declare(&folder, &agent, 30));
    wait_for("compression", 30, || Ok((segments(&folder, ".zst").len() >= 3).then_some(())))
        .unwrap();
    agent.stop().unwrap();
    says(&folder, &format!("{VERIFY} state"), 0, "verified");
    let path = &segments(&folder, ".zst")[1];
    let mut bytes = fs::read(path).unwrap();
    bytes[500] ^= 1;
    fs::write(path, bytes).unwrap();

    let agent = Agent::start(folder.path(), "[[sink]]\ntype = 'file'\npath = 'new.jsonl'\n[[sink]]\ntype = 'file'\npath = 'events.jsonl'").unwrap();
    let reported =
        |events: &Events| events.list("loss", "cause").contains(&"damaged_segment".into());
    agent.wait_until("the report", reported).unwrap();
    agent.stop().unwrap();
    says(&folder, &format!("{VERIFY} new.jsonl"), 1, "removed");
    verify(folder.path()).unwrap();
}

#[test]
fn retention_by_size_and_by_age_is_recorded_so_that_what_is_left_verifies() {
    for (limit, cause) in [("max_size = '20KiB'", "max_size"), ("max_age = '2s'", "max_age")] {
        let (folder, agent) = start(&format!("{SMALL_SEGMENTS}{limit}"));
        wait_for("a cut", 60, || {
            declare(&folder, &agent, 10);
            Ok(agent
                .events()?
                .list("agent", "state cause")
                .contains(&format!("retention {cause}"))
                .then_some(()))
        })
        .unwrap();
        agent.stop().unwrap();
        assert!(
            !segments(&folder, "")
                .iter()
                .any(|path| path.to_str().unwrap().contains("00000000000000000001."))
        );
        says(&folder, &format!("{VERIFY} state"), 0, "verified");
    }
}

#[test]
fn the_file_sink_follows_logrotate_whether_it_renames_or_copies() {
    let (folder, agent) = start("");
    let path = |name: &str| folder.path().join(name);
    declare(&folder, &agent, 5);
    fs::rename(path("events.jsonl"), path("events.jsonl.2")).unwrap();
    declare(&folder, &agent, 5);
    agent.process.signal(rustix::process::Signal::HUP).unwrap();
    declare(&folder, &agent, 5);
    drop(agent);
    fs::copy(path("events.jsonl"), path("events.jsonl.1")).unwrap();
    fs::write(path("events.jsonl"), "").unwrap();
    restart(&folder);
    says(&folder, &format!("{VERIFY} events.jsonl.2 events.jsonl.1 events.jsonl"), 0, "verified");
}

/// Whether the verifier that was written from `docs/evidence.md` passes the file.
fn python_passes(folder: &TempDir, file: &str) -> bool {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/verify.py");
    let output = Command::new("/usr/bin/python3")
        .args([script, "state/verify-keys.json", file])
        .current_dir(folder)
        .output()
        .unwrap();
    assert!(output.stderr.is_empty(), "{}", String::from_utf8_lossy(&output.stderr));
    output.status.success()
}

#[test]
fn an_independent_verifier_agrees_on_logs_and_extracts_whole_and_tampered() {
    let mut random = fastrand::Rng::with_seed(1);
    for signing in ["mode = 'event'", "mode = 'batch'", "payload = 'cellos-0.8'"] {
        let (folder, agent) =
            start(&format!("[signing]\n{signing}\n[[vm]]\nid = 'tenant'\nvsock_uds = 't.sock'"));
        for _ in 0..3 {
            declare(&folder, &agent, 11);
            Channel::dial(&folder.path().join("t.sock"))
                .unwrap()
                .send(&frame("x", json!({"guest_comm": "é\n"})))
                .unwrap();
        }
        agent.stop().unwrap();
        let extract =
            crosswitness_lab::agent::cli(folder.path(), "export --vm tenant state").unwrap().stdout;
        assert!(!String::from_utf8_lossy(&extract).contains("build-17"));
        fs::write(folder.path().join("extract"), extract).unwrap();
        says(&folder, "compare extract", 0, "tenant");

        for file in ["events.jsonl", "extract"] {
            says(&folder, &format!("{VERIFY} {file}"), 0, "verified");
            assert!(python_passes(&folder, file), "{signing}: {file}");
            let text = fs::read_to_string(folder.path().join(file)).unwrap();
            for change in 0..8 {
                let mut lines: Vec<String> = text.lines().map(String::from).collect();
                let at = random.usize(1..lines.len() - 1);
                match change % 4 {
                    0 => drop(lines.remove(at)),
                    1 => lines.swap(at, at + 1),
                    2 => lines.truncate(at),
                    _ => lines[at] = lines[at].replacen("\"seq\":", "\"seq\":1", 1),
                }
                fs::write(folder.path().join("tampered"), lines.join("\n")).unwrap();
                says(&folder, &format!("{VERIFY} tampered"), 1, "NOT VERIFIED");
                assert!(
                    !python_passes(&folder, "tampered"),
                    "{signing}: {file}: change {change} at {at}"
                );
            }
        }
    }
}
