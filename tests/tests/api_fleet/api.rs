//! The read API, and the commands that use it.

use std::{
    fs::File,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
};

use crosswitness_lab::{Process, command, fleet::make_certificates};
use sha2::{Digest, Sha256};

use super::*;

#[test]
fn one_tenant_can_read_nothing_of_anothers() {
    on_both(|store| {
        let collector = store.serve("").unwrap();
        let [(ours, mut our_log), (theirs, mut their_log)] =
            [("acme", "one"), ("THEIRS", "THEIRS-2")]
                .map(|(tenant, node)| author(store, tenant, node));
        send(
            &collector,
            &theirs,
            &their_log
                .connect("same", Verdict::Contradicted, "THEIRS")
                .connect("THEIRS", Verdict::Undeclared, "")
                .batch(),
        );
        send(&collector, &ours, &our_log.connect("same", Verdict::Contradicted, "curl").batch());
        let (token, found) = (
            store.run("token create --tenant acme").unwrap(),
            get(&collector, "/v1/findings?tenant=THEIRS")["items"][0].take(),
        );
        let (id, stream) = (&theirs.credentials.owner.deployment, their_log.head().stream);
        let kid = their_log.signing().signer.unwrap().kid().to_owned();
        let leaks =
            |text: &str| ["THEIRS", id, &stream, &kid].iter().any(|mark| text.contains(mark));
        let queries = [
            "",
            "tenant=THEIRS",
            "node=THEIRS-2",
            &format!("deployment={id}"),
            "vm=same",
            "vm=THEIRS",
            "hosting=THEIRS",
            &format!("stream={stream}"),
            "vm=%27%20OR%201=1--",
        ];
        for route in ["hosts", "vms", "usage", "keys", "findings", "events", "export"] {
            assert!(leaks(&collector.get(&format!("/v1/{route}")).unwrap().1), "{route}");
            assert_eq!(collector.get_as(&token, &format!("/v1/{route}")).unwrap().0, 200);
            assert_eq!(collector.get_as("cwr_guess", &format!("/v1/{route}")).unwrap().0, 401);
            for query in queries {
                let Reply(status, text) =
                    collector.get_as(&token, &format!("/v1/{route}?{query}")).unwrap();
                assert!(status < 500 && !leaks(&text), "{route}?{query}: {text}");
            }
        }
        let absent = collector.get_as(&token, "/v1/findings/99999").unwrap();
        for path in [
            format!("/v1/findings/{}", found["id"]),
            format!("/v1/events/{}/{}", found["branch"], found["seq"]),
        ] {
            assert_eq!(
                (collector.get(&path).unwrap().0, &collector.get_as(&token, &path).unwrap()),
                (200, &absent)
            );
        }
        assert!(!leaks(
            &["/metrics", "/health"].map(|path| collector.get_as("", path).unwrap().1).concat()
        ));

        let mut watch = Watch::open(&collector, &token, "tail=100");
        send(
            &collector,
            &theirs,
            &their_log.twin().connect("THEIRS", Verdict::Undeclared, "").batch(),
        );
        send(&collector, &theirs, &their_log.batch());
        send(&collector, &ours, &our_log.connect("last", Verdict::Undeclared, "").batch());
        let seen: Vec<String> = watch
            .by_ref()
            .map(|message| message.to_string())
            .take_while(|text| !text.contains("\"last\""))
            .collect();
        assert!(seen.len() > 6 && !leaks(&seen.concat()));
        let tokens = store.run("token list --json").unwrap();
        let entry: Value = serde_json::from_str(tokens.lines().last().unwrap()).unwrap();
        store.run(&format!("token revoke {}", entry["id"].as_str().unwrap())).unwrap();
        watch.for_each(drop);
        assert_eq!(collector.get_as(&token, "/v1/vms").unwrap().0, 401);
    });
}

struct Watch(BufReader<TcpStream>);

impl Watch {
    fn open(collector: &Collector, token: &str, query: &str) -> Self {
        let mut stream = TcpStream::connect(&collector.address).unwrap();
        write!(stream, "GET /v1/watch?{query} HTTP/1.0\r\nAuthorization: Bearer {token}\r\n\r\n")
            .unwrap();
        let mut answer = BufReader::new(stream);
        assert!(
            answer
                .by_ref()
                .lines()
                .map(Result::unwrap)
                .take_while(|line| !line.is_empty())
                .collect::<String>()
                .contains("200 OK")
        );
        Self(answer)
    }
}

impl Iterator for Watch {
    type Item = Value;

    fn next(&mut self) -> Option<Value> {
        Some(serde_json::from_str(&self.0.by_ref().lines().next()?.unwrap()).unwrap())
    }
}

#[test]
fn pages_miss_nothing_and_repeat_nothing_while_more_comes() {
    on_both(|store| {
        let (collector, (host, mut author)) =
            (store.serve("").unwrap(), author(store, "acme", "one"));
        let mut more = |vm: &str| {
            drop(send(&collector, &host, &author.connect(vm, Verdict::Undeclared, "").batch()))
        };
        ["a", "b/c", "a", "d"].into_iter().for_each(&mut more);
        let (newest, oldest) =
            (get(&collector, "/v1/findings?limit=3"), get(&collector, "/v1/events?limit=7"));
        more("e");
        let rest = |route: &str, page: &Value| {
            get(&collector, &format!("/v1/{route}?cursor={}", page["next"].as_str().unwrap()))
        };
        let column = |pages: [&Value; 2], name: &str| {
            pages
                .iter()
                .flat_map(|page| page["items"].as_array().unwrap())
                .map(|item| item[name].clone())
                .collect::<Value>()
        };
        assert_eq!(
            column([&newest, &rest("findings", &newest)], "vm"),
            json!(["d", "a", "b/c", "a"])
        );
        assert_eq!(column([&oldest, &rest("events", &oldest)], "seq"), (1..=21).collect::<Value>());
        collector
            .wait_for_items(
                "/v1/events?order=desc&limit=1&vm=a&type=verdict,dns",
                "seq",
                &["11", "3"],
            )
            .unwrap();
        let mut all = collector.items("/v1/events?order=desc&limit=3").unwrap();
        all.reverse();
        assert_eq!(all, collector.items("/v1/events?limit=4").unwrap());
        collector
            .wait_for_items(
                "/v1/vms?limit=1&findings=true",
                "vm findings",
                &["a 2", "b/c 1", "d 1", "e 1"],
            )
            .unwrap();
        for bad in [
            "events?cursor=x",
            "events?limit=1001",
            "events?limit=0",
            "vms?vm=%00",
            "vms?kind=gap",
            "findings?kind=no",
            "findings?since=then",
            "hosts?cursor=x",
        ] {
            assert_eq!(collector.get(&format!("/v1/{bad}")).unwrap().0, 400, "{bad}");
        }
        says(verify(&host, &export(&collector, "vm=a"), "--allow-open"), 0, "");
        assert_eq!(
            export(&collector, "since=2999-01-01T00:00:00Z")
                + &export(&collector, "until=2001-01-01T00:00:00Z"),
            ""
        );
    });
}

#[test]
fn a_finding_comes_with_both_sides_and_audit_paths_that_lead_to_the_signed_root() {
    let store = Store::sqlite().unwrap();
    let (collector, (host, mut author)) = (store.serve("").unwrap(), author(&store, "acme", "one"));
    send(
        &collector,
        &host,
        &author
            .connect("a", Verdict::Corroborated, "")
            .connect("a", Verdict::Corroborated, "")
            .connect("a", Verdict::Contradicted, "curl")
            .batch(),
    );
    let found = get(
        &collector,
        &format!("/v1/findings/{}", get(&collector, "/v1/findings")["items"][0]["id"]),
    );
    for (proven, words) in [
        (&found["declared"][0], "198.51.100.2"),
        (&found["witnessed"][0], "opened"),
        (&found["event"], "contradicted"),
    ] {
        let [line, checkpoint] = ["line", "checkpoint"].map(|name| proven[name].as_str().unwrap());
        // RFC 9162, section 2.1.3.2.
        let mut hash = Sha256::digest([&b"\0S1"[..], &Sha256::digest(line)].concat()).to_vec();
        let (mut index, mut last) =
            (proven["leafIndex"].as_u64().unwrap(), proven["treeSize"].as_u64().unwrap() - 1);
        for other in proven["path"]
            .as_array()
            .unwrap()
            .iter()
            .map(|other| hex::decode(other.as_str().unwrap()).unwrap())
        {
            let on_the_right = index % 2 == 1 || index == last;
            hash = Sha256::digest(
                if on_the_right { [vec![1], other, hash] } else { [vec![1], hash, other] }.concat(),
            )
            .to_vec();
            let levels = 1 + if on_the_right { index.trailing_zeros() } else { 0 };
            (index, last) = (index >> levels, last >> levels);
        }
        assert!(
            line.contains(words)
                && proven["verified"] == true
                && checkpoint.contains(&hex::encode(hash))
        );
    }
    let change = "import sqlite3; db = sqlite3.connect('collector/collector.db'); db.executescript(\"DROP TRIGGER events_no_update; \
        UPDATE events SET line = CAST(replace(CAST(line AS TEXT), 'curl', 'wget') AS BLOB)\")";
    succeed(command("/usr/bin/python3 -c").arg(change).current_dir(store.path())).unwrap();
    assert_eq!(
        get(&collector, &format!("/v1/findings/{}", found["id"]))["event"]["verified"],
        false
    );
    says(collector.cli("compare"), 1, "NOT VERIFIED");
}

#[test]
fn a_watch_has_a_tail_and_tells_how_far_behind_it_is() {
    let store = Store::sqlite().unwrap();
    let (collector, (host, mut author)) = (store.serve("").unwrap(), author(&store, "acme", "one"));
    send(
        &collector,
        &host,
        &(0..400)
            .map(|_| author.connect("a", Verdict::Corroborated, "").batch())
            .collect::<String>(),
    );
    let tail: Vec<Value> =
        Watch::open(&collector, &collector.token, "tail=2&type=verdict").take(3).collect();
    assert_eq!(
        json!([tail[0]["event"]["seq"], tail[1]["event"]["seq"], tail[2]["status"]["lagMs"]]),
        json!([1994, 1999, 0])
    );
    let all: Vec<Value> = Watch::open(&collector, &collector.token, "cursor=0")
        .take_while(|message| message["status"]["lagMs"] != 0)
        .collect();
    assert!(all.iter().any(|message| message["status"]["lagMs"].as_u64() > Some(0)));
    assert!(all.iter().filter_map(|message| message["event"]["seq"].as_u64()).eq(1..=2001));
}

#[test]
fn compare_and_watch_read_a_collector_and_a_watch_outlasts_its_restart() {
    let store = Store::sqlite().unwrap();
    let mut collector = store.serve("").unwrap();
    let [(one, mut first), (two, mut second)] =
        ["one", "two"].map(|node| author(&store, "acme", node));
    send(
        &collector,
        &one,
        &first.connect("honest", Verdict::Corroborated, "curl").close(Cause::Final),
    );
    send(
        &collector,
        &two,
        &second.connect("liar", Verdict::Contradicted, "\u{1b}[2Jsh").close(Cause::Final),
    );
    says(
        collector.cli("compare"),
        1,
        "1 finding. Verified 12 events with the keys that the collector gave",
    );
    says(collector.cli("compare --vm honest"), 0, "Verified 6 events");
    says(collector.cli("compare --node two --csv"), 1, "liar");
    says(collector.cli("compare --node three"), 2, "reads no host with --node \"three\"");
    says(
        collector.cli(&format!(
            "verify --node one --keys {}/state/verify-keys.json",
            one.folder.display()
        )),
        0,
        "6 events",
    );
    says(collector.cli("watch --until 1m"), 0, "");
    fs::write(store.path().join("token"), "cwr_guess").unwrap();
    says(
        collector.cli(&format!("watch --token-file {}/token", store.path().display())),
        2,
        "check the token",
    );

    let shown = store.path().join("shown");
    let output = File::create(&shown).unwrap();
    let _watch = Process::spawn(
        collector
            .cli("watch --findings")
            .unwrap()
            .stdout(output.try_clone().unwrap())
            .stderr(output),
    )
    .unwrap();
    let wait = |words: &str| {
        wait_for(words, 60, || {
            Ok(Some(fs::read_to_string(&shown)?).filter(|text| text.contains(words)))
        })
        .unwrap()
    };
    wait("two           liar          contradicted");
    collector.kill();
    wait("trying again");
    let other = store.serve("").unwrap();
    let mut twin = first.twin();
    send(&other, &one, &first.connect("meanwhile", Verdict::Undeclared, "").batch());
    send(&other, &one, &twin.batch());
    collector.start().unwrap();
    let text = wait("connected again");
    says(collector.cli("compare --node one --no-verify --vm honest"), 1, "Against host one");
    says(collector.cli("watch --vm honest --until 1m"), 0, "fork");
    assert!(
        !text.contains('\u{1b}')
            && ["liar", "meanwhile", "fork"].iter().all(|word| text.matches(word).count() == 1),
        "{text}"
    );
}

#[test]
fn with_mutual_tls_agents_and_readers_need_a_certificate_and_probes_do_not() {
    let store = Store::sqlite().unwrap();
    make_certificates(store.path()).unwrap();
    let (host, at) =
        (store.enroll("acme", "one", None).unwrap(), store.path().display().to_string());
    let collector =
        store.serve("--tls-cert server.pem --tls-key server.key --tls-client-ca ca.pem").unwrap();
    let sink = Host::sink(&collector.url) + "ca = '../ca.pem'\n";
    let agent = host.start(&sink).unwrap();
    agent.wait_for_log("401 Unauthorized").unwrap();
    store.refusal("no_client_certificate").unwrap();
    let settings = host.folder.join("agent.toml");
    fs::write(
        &settings,
        fs::read_to_string(&settings)
            .unwrap()
            .replace(&sink, &format!("{sink}cert = '../client.pem'\nkey = '../client.key'\n")),
    )
    .unwrap();
    assert!(agent.reload().unwrap());
    let compare = |flags: &str| collector.cli(&format!("compare {}", flags.replace('@', &at)));
    let mutual = "--ca @/ca.pem --cert @/client.pem --cert-key @/client.key";
    wait_for("the evidence", 90, || Ok((outcome(compare(mutual)).0 == 0).then_some(()))).unwrap();
    says(compare("--ca @/ca.pem"), 2, "client certificate");
    says(compare("--ca @/stranger.pem"), 2, "invalid peer certificate");
    says(compare(&mutual.replace("client", "stranger")), 2, "cannot reach");
    let probe = format!(
        "import ssl, http.client as h; c = h.HTTPSConnection({:?}, context=ssl.create_default_context(cafile='ca.pem')); \
        c.request('GET', '/readyz'); print(c.getresponse().status)",
        collector.address
    );
    assert_eq!(
        succeed(command("/usr/bin/python3 -c").arg(probe).current_dir(store.path())).unwrap(),
        "200\n"
    );
}

#[test]
fn without_tls_it_binds_loopback_and_its_metrics_are_as_prometheus_wants() {
    let store = Store::sqlite().unwrap();
    let log = store.path().join("log");
    let mut process =
        Process::spawn(store.command("serve").unwrap().stderr(File::create(&log).unwrap()))
            .unwrap();
    // If the usual port is taken, the error names the same address.
    wait_for("its address", 60, || {
        Ok(fs::read_to_string(&log)?.contains("127.0.0.1:8464").then_some(()))
    })
    .unwrap();
    process.signal(rustix::process::Signal::TERM).unwrap();
    process.0.wait().unwrap();
    let collector = store.serve("").unwrap();
    assert_eq!(get(&collector, "/health")["status"], "healthy");
    fs::write(&log, collector.get("/metrics").unwrap().1).unwrap();
    succeed(command("promtool check metrics").stdin(File::open(&log).unwrap())).unwrap();
}

#[test]
fn closing_a_run_that_vanished_does_not_detach_the_one_that_lives() {
    let store = Store::sqlite().unwrap();
    let (host, collector) = (store.enroll("acme", "one", None).unwrap(), store.serve("").unwrap());
    let start = |vms: &str| host.start(&(Host::sink(&collector.url) + vms)).unwrap();
    let crashing = start(&format!("{VM}[[vm]]\nid = 'b'"));
    collector.wait_for_items("/v1/vms", "vm state", &["a attached", "b attached"]).unwrap();
    drop(crashing);
    let agent = start(VM);
    agent.wait(2, "summary").unwrap();
    wait_until_stored(&collector, &host);
    collector.wait_for_items("/v1/vms", "vm state", &["a attached", "b detached"]).unwrap();
}
