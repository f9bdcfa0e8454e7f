//! The log relay.

use std::thread;

use super::*;

fn lines(folder: &TempDir, file: &str) -> Vec<String> {
    fs::read_to_string(folder.path().join(file))
        .unwrap_or_default()
        .lines()
        .map(Into::into)
        .collect()
}

#[test]
fn the_short_form_stamps_each_line_and_no_guest_can_answer_the_stamp() {
    let (folder, agent) = start(&format!("{VM}log_port = 5140\nlog_path = 'logs/app.ndjson'"));
    let long = format!("{{\"a\":\"{}\"}}", "é".repeat(1 << 20));
    let sent = format!(
        "\u{feff}{{\"n\":1.50}}\r\n\n{{\"h\\u006fst\":{{\"vm\":\"b\"}}}}\nplain\n{long}\n{{}}\n{{\"last\":1}}"
    );
    exchange(dial(&folder, "a", 5140), sent).unwrap();
    let stamped = |rest: &str| format!(r#"{{"host":{{"vm":"a"}}{rest}}}"#);
    let cut = format!(r#","type":"raw","truncated":true,"msg":{}"#, json!(long[..1 << 20]));
    let expected = [
        r#","n":1.50"#,
        r#","type":"raw","msg":"{\"h\\u006fst\":{\"vm\":\"b\"}}""#,
        r#","type":"raw","msg":"plain""#,
        &cut,
        "",
        r#","last":1"#,
    ];
    assert!(lines(&folder, "logs/app.ndjson") == expected.map(stamped));
    counts(
        &agent,
        &[
            "log_relay_connections_total 1",
            "log_relay_lines_total 6",
            r#"log_relay_errors_total{reason="line_too_long"} 1"#,
        ],
    );

    // It follows logrotate, and a connection that never ends does not hold up a stop.
    let mut open = dial(&folder, "a", 5140);
    open.write_all(b"{}\n").unwrap();
    let has = |count| {
        wait_for("the line", 60, || {
            Ok((lines(&folder, "logs/app.ndjson").len() == count).then_some(()))
        })
        .unwrap()
    };
    has(7);
    let path = folder.path().join("logs/app.ndjson");
    fs::rename(&path, folder.path().join("logs/app.1")).unwrap();
    open.write_all(b"{}\n").unwrap();
    has(1);
    fs::remove_file(&path).unwrap();
    open.write_all(b"{}\n").unwrap();
    has(1);
    let events = stop(agent);
    assert_eq!(
        events.list("gateway", "service state reason"),
        ["log opened", "log closed finished", "log opened", "log closed stopped"]
    );
    assert_eq!(events.of("verdict").count(), 0);
}

#[test]
fn lines_that_cannot_be_written_are_a_loss_on_record() {
    let (folder, agent) = start(&format!("{VM}log_port = 5140\nlog_path = '/dev/full'"));
    exchange(dial(&folder, "a", 5140), "{}\n").unwrap();
    assert_eq!(stop(agent).list("loss", "stage cause count"), ["gateway log_not_writable 1"]);
}

#[test]
fn a_guest_cannot_claim_the_stamp_of_another_relay_to_its_file() {
    let folder = TempDir::new().unwrap();
    let relays = "log_relay:
- {port: 1, output: file, path: ./all}
- {port: 2, output: file, path: all, enrich: {host_key: site, tags: {zone: z}}, vms: [typo]}
- {port: 3, output: file, path: alone}";
    fs::write(folder.path().join("yaml"), relays).unwrap();
    let tables = format!("[gateway]\nfile = 'yaml'\n{VM}log_port = 4\nlog_path = 'all'");
    let agent = Agent::start(folder.path(), &tables).unwrap();
    for (port, key) in [(1, "host"), (1, "other"), (3, "host"), (4, "site")] {
        exchange(dial(&folder, "a", port), format!("{{\"{key}\":1}}\n")).unwrap();
    }
    let shared = [
        r#"{"type":"raw","msg":"{\"host\":1}"}"#,
        r#"{"other":1}"#,
        r#"{"host":{"vm":"a"},"type":"raw","msg":"{\"site\":1}"}"#,
    ];
    assert_eq!(lines(&folder, "all"), shared);
    assert_eq!(lines(&folder, "alone"), [r#"{"host":1}"#]);
    assert!(run(&folder, "config check agent.toml").1.contains("names the VM \"typo\""));
    stop(agent);
}

#[test]
fn many_guests_share_a_file_and_no_line_is_mixed_lost_or_out_of_order() {
    let vms: String =
        (0..20).map(|vm| format!("[[vm]]\nid = '{vm}'\nvsock_uds = '{vm}'\n")).collect();
    let (folder, agent) = start(&format!(
        "[[rule]]\nids = ['*']\nlog_port = 5140\nlog_path = 'all'\nlog_tags = {{zone = 'z'}}\n{vms}"
    ));
    thread::scope(|scope| {
        for vm in 0..20 {
            let text: String = (0..2000)
                .map(|n| {
                    format!("{{\"from\":\"{vm}\",\"n\":{n},\"pad\":\"{}\"}}\n", "x".repeat(n % 300))
                })
                .collect();
            let stream = dial(&folder, &vm.to_string(), 5140);
            scope.spawn(move || exchange(stream, text).unwrap());
        }
    });
    let mut next = [0; 20];
    for record in
        lines(&folder, "all").iter().map(|line| serde_json::from_str::<Value>(line).unwrap())
    {
        let count = &mut next[record["from"].as_str().unwrap().parse::<usize>().unwrap()];
        assert_eq!(
            (&record["host"], &record["n"]),
            (&json!({"vm": record["from"], "zone": "z"}), &json!(count))
        );
        *count += 1;
    }
    assert_eq!(next, [2000; 20]);
    stop(agent);
}

#[test]
fn lines_in_the_evidence_are_signed_withheld_from_remote_sinks_and_held_to_their_own_share() {
    let sinks = "[[sink]]\ntype = 'file'\npath = 'events.jsonl'\n[[sink]]\ntype = 'file'\npath = 'remote'\nremote = true";
    let (folder, agent) =
        start(&format!("[limits]\nlog_per_hour = '1MiB'\n{sinks}\n{VM}log_port = 5140"));
    exchange(
        dial(&folder, "a", 5140),
        format!("{{\"msg\":\"PRIVATE\"}}\n{}\n", "\u{1}".repeat(100_000)),
    )
    .unwrap();
    let mut flood = dial(&folder, "a", 5140);
    flood.set_write_timeout(Some(std::time::Duration::from_secs(1))).unwrap();
    assert!(flood.write_all(format!("{}\n", "x".repeat(999)).repeat(20_000).as_bytes()).is_err());
    Channel::dial(&folder.path().join("a"))
        .unwrap()
        .send(&frame("process.spawned", json!({})))
        .unwrap();
    agent.wait(1, "process_spawned").unwrap();
    let events = stop(agent);
    assert_eq!(
        events.list("log", "class host/cellId record")[0],
        r#"S3 a {"host":{"vm":"a"},"msg":"PRIVATE"}"#
    );
    assert!(
        events.list("log", "record")[1].contains("\"truncated\":true")
            && events.list("summary", "findings") == ["0"]
    );
    assert!(!lines(&folder, "remote").concat().contains("PRIVATE"));
}

#[test]
fn standard_output_takes_logs_only_if_it_has_no_evidence() {
    let (folder, agent) = start(&format!("{VM}log_port = 5140\nlog_path = '/dev/stdout'"));
    exchange(dial(&folder, "a", 5140), "{}").unwrap();
    assert_eq!(lines(&folder, "stdout"), [r#"{"host":{"vm":"a"}}"#]);
    edit(&folder.path().join("agent.toml"), "/dev/stdout", "events.jsonl");
    assert!(!agent.reload().unwrap());
    agent.wait_for_log("is a sink's file").unwrap();
    for (keys, words) in [
        ("log_port = 1\nlog_path = '/dev/stdout'", "cannot share standard output"),
        ("log_port = 1\nlog_path = 'other.toml'", "the agent's own files"),
        ("log_path = 'x'", "need a log_port"),
        ("log_port = 9001", "the channel's"),
        ("log_port = 1\nproxy_port = 1", "are the same"),
        ("allowed_hosts = ['a:1']", "needs a proxy_port"),
        ("proxy_port = 1\nallowed_hosts = ['example.com']", "expected host:port"),
    ] {
        fs::write(folder.path().join("other.toml"), format!("{VM}{keys}")).unwrap();
        let (status, text) = run(&folder, "config check other.toml");
        assert!(status == 1 && text.contains(words), "{text}");
    }
}
