//! What the collector takes, and what it refuses. The first six are signed ingestion's acceptance criteria.

use std::{
    io::{Read, Write},
    net::TcpStream,
    thread,
};

use crosswitness_evidence::{
    ingest::{MAX_REPORT_BYTES, Secret},
    keys::Signer,
    seal::{Head, Signing},
    withheld,
};
use crosswitness_lab::command;

use super::*;

fn setting(store: &Store) -> (Collector, Host, Author) {
    let (host, author) = author(store, "acme", "one");
    (store.serve("").unwrap(), host, author)
}

#[test]
fn a_signed_report_is_stored_byte_for_byte_and_outlasts_the_collector() {
    on_both(|store| {
        let (mut collector, host, mut author) = setting(store);
        let lines = author.connect("a", Verdict::Corroborated, "é\0\u{2028}").close(Cause::Final);
        assert_eq!(
            send(&collector, &host, &lines),
            json!({"stored": 6, "duplicates": 0, "staged": 0})
        );
        collector.kill();
        collector.start().unwrap();
        assert_eq!(export(&collector, ""), lines);
        says(verify(&host, &lines, ""), 0, "");
        if let Some(server) = &store.postgres {
            for change in ["DELETE FROM events", "UPDATE events SET seq = 0", "TRUNCATE batches"] {
                assert!(server.query(change).unwrap_err().to_string().contains("append-only"));
            }
        }
    });
}

#[test]
fn a_bad_signature_is_refused_before_parsing_and_nothing_is_stored() {
    let store = Store::sqlite().unwrap();
    let (collector, host, mut author) = setting(&store);
    let (id, secret) = (&host.credentials.owner.deployment, &host.credentials.secret);
    let (body, other) = (host.body(&author.batch()), Secret::from("other".to_owned()));
    let signature = secret.sign(body.as_bytes());
    let refusals = [
        collector.post(id, &other.sign(body.as_bytes()), &body),
        collector.post(id, &signature, &format!("{body} ")),
        collector.post(id, &signature[3..], &body),
        collector.post("CHOSEN", &signature, &body),
        collector.post(id, &signature, "CHOSEN is not JSON"),
        collector.post(id, &format!("Bearer {}", collector.token), &body),
    ];
    refusals.into_iter().for_each(|reply| {
        assert_eq!(reply.unwrap(), Reply(401, "{\"error\":\"not authenticated\"}\n".into()))
    });
    assert_eq!(export(&collector, ""), "");
    assert_eq!(store.refusal("bad_signature").unwrap()["node"], "one");
    assert_eq!(store.refusal("unknown_deployment").unwrap()["subject"], Value::Null);
    let kept = store.run("audit").unwrap() + &collector.log();
    assert!(
        !kept.contains("CHOSEN") && !kept.contains("malformed") && !kept.contains(&signature[3..])
    );
}

#[test]
fn a_good_signature_on_what_is_anothers_is_refused() {
    on_both(|store| {
        let (collector, one, mut first) = setting(store);
        let mut second = Author::at(Head::new_stream(), first.signing());
        let mut two = store.enroll("zenith", "two", Some(&first.keys().unwrap())).unwrap();
        let lines = first.batch();
        send(&collector, &one, &lines);
        let own = two.credentials.owner.clone();
        let refused = |host: &Host, lines: &str, reason| {
            let body = host.body(lines);
            let reply = collector.post(
                &own.deployment,
                &host.credentials.secret.sign(body.as_bytes()),
                &body,
            );
            assert_eq!(
                reply.unwrap(),
                Reply(403, "{\"error\":\"not allowed\"}\n".into()),
                "{reason}"
            );
        };
        refused(&two, &first.batch(), "wrong_stream");
        refused(&two, &second.twin().start("one").batch(), "event_of_another_node");
        refused(&two, &Author::new(Mode::Batch).unwrap().batch(), "unknown_key");
        let fine = second.batch();
        two.credentials.owner.tenant = "acme".into();
        refused(&two, &fine, "wrong_tenant");
        (two.credentials.owner.tenant, two.credentials.owner.node) =
            (own.tenant.clone(), "one".into());
        refused(&two, &fine, "wrong_node");
        two.credentials.owner = one.credentials.owner.clone();
        refused(&two, &fine, "wrong_deployment");
        for reason in [
            "wrong_stream",
            "event_of_another_node",
            "unknown_key",
            "wrong_tenant",
            "wrong_node",
            "wrong_deployment",
        ] {
            assert_eq!(store.refusal(reason).unwrap()["node"], "two");
        }
        assert_eq!(export(&collector, ""), lines);
    });
}

#[test]
fn retries_in_any_order_and_in_any_pieces_count_once() {
    on_both(|store| {
        let (collector, host, mut author) = setting(store);
        let other = store.serve("").unwrap();
        let log: String =
            (0..30).map(|_| author.connect("a", Verdict::Undeclared, "").batch()).collect();
        let lines: Vec<&str> = log.split_inclusive('\n').collect();
        thread::scope(|scope| {
            for (seed, collector) in [(1, &collector), (2, &other), (3, &collector)] {
                let (lines, host) = (&lines, &host);
                scope.spawn(move || {
                    let mut random = fastrand::Rng::with_seed(seed);
                    let mut pieces: Vec<String> =
                        lines.chunks(random.usize(3..12)).map(<[_]>::concat).collect();
                    random.shuffle(&mut pieces);
                    pieces.iter().for_each(|piece| drop(send(collector, host, piece)));
                });
            }
        });
        assert_eq!(
            send(&other, &host, &log),
            json!({"stored": 0, "duplicates": lines.len(), "staged": 0})
        );
        assert_eq!(export(&collector, ""), log);
        collector.wait_for_items("/v1/usage", "flows txBytes", &["30 3000"]).unwrap();
        collector.wait_for_items("/v1/vms", "events findings", &["90 30"]).unwrap();
        assert_eq!(collector.items("/v1/findings").unwrap().len(), 30);
    });
}

#[test]
fn the_database_holds_no_secret() {
    on_both(|store| {
        let (collector, host, mut author) = setting(store);
        send(&collector, &host, &author.batch());
        let rotated: Value = serde_json::from_str(&store.run("rotate one").unwrap()).unwrap();
        let dump = match &store.postgres {
            Some(server) => succeed(&mut server.client("pg_dump").unwrap()).unwrap(),
            None => succeed(
                command("sh -c").arg("cat collector/collector.db*").current_dir(store.path()),
            )
            .unwrap(),
        };
        let master = fs::read_to_string(store.path().join("collector/master.key")).unwrap();
        assert!(dump.contains(&host.credentials.owner.deployment));
        for secret in [
            &String::from(host.credentials.secret),
            rotated["secret"].as_str().unwrap(),
            &collector.token,
            master.trim(),
        ] {
            assert!(
                secret.len() >= 32
                    && !dump.contains(secret)
                    && !dump.contains(&hex::encode(secret))
            );
        }
        fs::write(store.path().join("collector/master.key"), "x".repeat(40)).unwrap();
        says(store.command("rotate one"), 2, "is not the master key");
    });
}

#[test]
fn usage_adds_up_by_tenant_and_by_vm() {
    on_both(|store| {
        let collector = store.serve("").unwrap();
        for (tenant, node, vms) in
            [("acme", "one", "a a b"), ("acme", "two", "a"), ("zenith", "three", "c")]
        {
            let (host, mut author) = author(store, tenant, node);
            vms.split(' ').for_each(|vm| {
                drop(send(
                    &collector,
                    &host,
                    &author.connect(vm, Verdict::Corroborated, "").batch(),
                ))
            });
        }
        let sums = "tenant flows txBytes rxBytes txPackets rxPackets";
        collector
            .wait_for_items(
                "/v1/usage?by=tenant&limit=1",
                sums,
                &["acme 4 400 4000 8 12", "zenith 1 100 1000 2 3"],
            )
            .unwrap();
        collector
            .wait_for_items("/v1/usage?node=one&limit=1", "vm flows", &["a 2", "b 1"])
            .unwrap();
        collector.wait_for_items("/v1/usage?until=2020-01-01T00:00:00Z", "vm", &[]).unwrap();
        assert_eq!(collector.get("/v1/usage?since=2020-01-01T00:30:00Z").unwrap().0, 400);
    });
}

#[test]
fn a_line_that_its_signature_or_its_checkpoint_does_not_cover_is_refused() {
    let store = Store::sqlite().unwrap();
    let (collector, host, mut author) = setting(&store);
    let mut each =
        Author::at(Head::new_stream(), Signing { mode: Mode::Event, ..author.signing() });
    let mut unsigned = Author::at(Head::new_stream(), Signing::default());
    let good = author.connect("a", Verdict::Undeclared, "").batch();
    for (lines, reason) in [
        (good.replace("undeclared", "corroborated"), "checkpoint_mismatch"),
        (
            each.connect("a", Verdict::Undeclared, "")
                .batch()
                .replace("undeclared", "corroborated"),
            "bad_event_signature",
        ),
        (unsigned.batch(), "unsigned"),
        (format!("{good}{{}}\n"), "malformed"),
    ] {
        assert_eq!(collector.report(&host, &lines).unwrap().0, 422, "{reason}");
        store.refusal(reason).unwrap();
    }
    // Without its checkpoint a line is kept back, and it does not keep the true one out.
    let forged = good
        .lines()
        .find(|line| line.contains("undeclared"))
        .unwrap()
        .replace("undeclared", "contradicted");
    assert_eq!(send(&collector, &host, &forged)["staged"], 1);
    assert_eq!(export(&collector, ""), "");
    let mut capped = Vec::new();
    withheld::cap(
        author.connect("a", Verdict::Undeclared, "").batch().as_bytes(),
        crosswitness_evidence::event::Class::S0,
        &mut capped,
    );
    let all = good + str::from_utf8(&capped).unwrap();
    send(&collector, &host, &all.replace('\n', "\r\n\n"));
    assert_eq!(export(&collector, ""), all);
    collector.wait_for_items("/v1/hosts", "events withheld", &["9 3"]).unwrap();
    assert_eq!(collector.get("/v1/export?vm=a").unwrap().0, 409);
}

#[test]
fn an_old_secret_lasts_through_its_grace_and_a_revoked_host_goes_on_only_with_a_new_one() {
    on_both(|store| {
        let (collector, old, mut author) = setting(store);
        let rotate = |grace| Host {
            credentials: serde_json::from_str(
                &store.run(&format!("rotate one --grace {grace}")).unwrap(),
            )
            .unwrap(),
            folder: old.folder.clone(),
        };
        let (first, second) = (author.batch(), author.batch());
        let status = |host: &Host| collector.report(host, &first).unwrap().0;
        let new = rotate("1h");
        assert_eq!([&old, &new].map(status), [200, 200]);
        let newest = rotate("0s");
        assert_eq!([&old, &new, &newest].map(status), [401, 401, 200]);
        says(
            store.command("enroll --tenant acme --node one --keys one/state/verify-keys.json"),
            2,
            "enrolled already",
        );
        store.run("revoke one").unwrap();
        assert_eq!(status(&newest), 401);
        fs::remove_file(old.folder.join("credentials.json")).unwrap();
        send(
            &collector,
            &store.enroll("acme", "one", Some(&author.keys().unwrap())).unwrap(),
            &second,
        );
        assert_eq!(
            (status(&newest), export(&collector, "node=one")),
            (401, format!("{first}{second}"))
        );
        collector.wait_for_items("/v1/hosts", "events revoked", &["3 null"]).unwrap();
        store.refusal("expired_secret").unwrap();
    });
}

#[test]
fn an_hmac_key_proves_only_the_hosts_that_it_was_given_to() {
    let (store, secret) = (Store::sqlite().unwrap(), Signer::generate_secret().unwrap());
    fs::write(store.path().join("hmac.json"), json!({"shared": *secret}).to_string()).unwrap();
    let (host, _) = author(&store, "acme", "one");
    let collector = store.serve("--hmac-keys hmac.json").unwrap();
    let lines = Author::at(
        Head::new_stream(),
        Signing { signer: Signer::hmac("shared", &secret).ok(), ..Signing::default() },
    )
    .start("one")
    .batch();
    assert_eq!(collector.report(&host, &lines).unwrap().0, 403);
    store.run("amend one --hmac-kid shared").unwrap();
    assert_eq!(send(&collector, &host, &lines)["stored"], 2);
    assert!(!collector.get("/v1/keys").unwrap().1.contains("shared"));
}

#[test]
fn oversized_slow_and_hoarding_requests_are_cut_off_and_keep_nobody_else_out() {
    let store = Store::sqlite().unwrap();
    let (collector, host, mut honest) = setting(&store);
    let (target, _) = author(&store, "acme", "two");
    let begin = |framing: &str| {
        let mut stream = TcpStream::connect(&collector.address).unwrap();
        let (id, signature) = (&target.credentials.owner.deployment, "0".repeat(64));
        write!(stream, "POST /v1/telemetry/report HTTP/1.1\r\nHost: a\r\nX-Telemetry-Deployment-Id: {id}\r\nX-Telemetry-Signature: v1={signature}\r\n{framing}").unwrap();
        stream
    };
    let status = |mut stream: TcpStream| {
        let mut start = [0; 12];
        stream
            .read_exact(&mut start)
            .map_or("closed".into(), |()| String::from_utf8_lossy(&start[9..]).into_owned())
    };
    let (slow_head, slow_body) = (begin("X-More: "), begin("Content-Length: 1000\r\n\r\n{"));
    // No byte of the body has been sent.
    assert_eq!(status(begin(&format!("Content-Length: {}\r\n\r\n", MAX_REPORT_BYTES + 1))), "413");
    let (mut endless, chunk) = (
        begin("Transfer-Encoding: chunked\r\n\r\n"),
        format!("100000\r\n{}\r\n", "x".repeat(1 << 20)),
    );
    assert!((0..64).any(|_| endless.write_all(chunk.as_bytes()).is_err()));

    // Together these would hold 320 MiB. All but a few are turned away before they are whole.
    let almost = vec![b'x'; MAX_REPORT_BYTES - 1];
    let hoard = |_| {
        let mut stream = begin(&format!("Content-Length: {MAX_REPORT_BYTES}\r\n\r\n"));
        let _ = stream.write_all(&almost);
        stream
    };
    let _hoarders: Vec<TcpStream> = (0..40).map(hoard).collect();
    assert_eq!(send(&collector, &host, &honest.batch())["stored"], 2);
    let busy = |text: String| {
        text.lines().find_map(|line| {
            line.strip_prefix("crosswitness_collector_refusals_total{reason=\"busy\"} ")?
                .parse::<u32>()
                .ok()
        })
    };
    wait_for("the refusals", 60, || {
        Ok(busy(collector.get("/metrics")?.1).filter(|count| *count >= 38))
    })
    .unwrap();
    assert_eq!([slow_body, slow_head].map(status), ["408", "closed"]);
    ["too_large", "too_slow", "busy"]
        .into_iter()
        .for_each(|reason| drop(store.refusal(reason).unwrap()));
}

#[test]
fn a_database_of_a_later_release_and_a_wrong_folder_are_named() {
    let store = Store::postgres().unwrap();
    store.run("deployments").unwrap();
    let later = "INSERT INTO _sqlx_migrations VALUES (999, 'later', now(), true, '', 0)";
    store.postgres.as_ref().unwrap().query(later).unwrap();
    says(store.command("serve --listen 127.0.0.1:0"), 2, "only a newer collector knows");
    says(
        Store::sqlite().unwrap().command("deployments").map(|mut command| {
            command.current_dir(store.path());
            command
        }),
        2,
        "give the collector's --state-dir or --db-url",
    );
}
