//! What the collector sink does when it is told no.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpListener,
    sync::Arc,
    thread,
};

use crosswitness_lab::agent::check_schema;

use super::*;

/// Stands before a collector, and gives its own status to the reports that `judge` has one for.
fn gateway(
    collector: Arc<Collector>,
    judge: impl Fn(&str) -> Option<u16> + Send + 'static,
) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, collector) =
        (format!("http://{}", listener.local_addr().unwrap()), Arc::downgrade(&collector));
    let answer = move |mut stream: BufReader<std::net::TcpStream>| {
        let head: Vec<String> = stream
            .by_ref()
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty())
            .collect();
        let header =
            |name: &str| head.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        let mut body = String::new();
        stream
            .by_ref()
            .take(header("content-length")?.parse().ok()?)
            .read_to_string(&mut body)
            .ok()?;
        let Reply(status, text) = match judge(&body) {
            Some(status) => Reply(status, String::new()),
            None => collector
                .upgrade()?
                .post(header("x-telemetry-deployment-id")?, header("x-telemetry-signature")?, &body)
                .ok()?,
        };
        write!(
            stream.get_mut(),
            "HTTP/1.1 {status} \r\nContent-Length: {}\r\nConnection: close\r\n\r\n{text}",
            text.len()
        )
        .ok()
    };
    thread::spawn(move || {
        listener.incoming().flatten().for_each(|stream| _ = answer(BufReader::new(stream)))
    });
    url
}

#[test]
fn the_default_cap_keeps_process_names_on_the_host_and_the_rest_still_verifies() {
    let store = Store::sqlite().unwrap();
    let (host, collector) = (store.enroll("acme", "one", None).unwrap(), store.serve("").unwrap());
    let agent = host.start(&(Host::sink(&collector.url) + VM)).unwrap();
    dial(&host).send(&frame("process.spawned", json!({"guest_comm": "PRIVATE"}))).unwrap();
    agent.wait(1, "process_spawned").unwrap();
    agent.stop().unwrap();
    let stored = export(&collector, "");
    assert!(!stored.contains("PRIVATE"));
    says(verify(&host, &stored, "--allow-withheld S2"), 0, "");
}

#[test]
fn a_refused_batch_is_a_signed_loss_and_a_size_limit_is_crept_under() {
    let store = Store::sqlite().unwrap();
    let (host, collector) =
        (store.enroll("acme", "one", None).unwrap(), Arc::new(store.serve("").unwrap()));
    // All of this is a backlog by the time that there is a sink.
    let agent = host.start(VM).unwrap();
    for (index, comm) in ["before", "POISON", "after"].into_iter().enumerate() {
        dial(&host)
            .send(&frame("process.spawned", json!({"guest_comm": comm})).repeat(if index == 2 {
                60
            } else {
                1
            }))
            .unwrap();
        let sealed = |events: &Events| {
            events
                .0
                .iter()
                .skip_while(|event| event.text("guest/guestComm") != comm)
                .any(|event| event.kind() == "checkpoint")
        };
        agent.wait_until(comm, sealed).unwrap();
    }
    agent.stop().unwrap();
    let url = gateway(collector.clone(), |body| {
        if body.len() > 16_000 { Some(413) } else { body.contains("POISON").then_some(422) }
    });
    let agent = host.start(&(Host::sink(&url) + "max_class = 'S3'\n" + VM)).unwrap();
    let loss = agent.wait(1, "loss").unwrap().of("loss").next().unwrap().clone();
    assert_eq!(loss.fields("stage cause sink"), format!("sink refused {url}"));
    wait_for("the loss", 90, || Ok(export(&collector, "").contains("v1.loss").then_some(())))
        .unwrap();
    assert_eq!(agent.stop().unwrap().of("loss").count(), 1);
    let (written, lost) = (
        fs::read_to_string(host.folder.join("events.jsonl")).unwrap(),
        loss.number("firstSeq")..=loss.number("lastSeq"),
    );
    let expected: String = written
        .split_inclusive('\n')
        .zip(1..)
        .filter(|(_, seq)| !lost.contains(seq))
        .map(|(line, _)| line)
        .collect();
    assert!(
        expected.contains("before")
            && !expected.contains("POISON")
            && export(&collector, "") == expected
    );
    check_schema(&host.folder.join("events.jsonl")).unwrap();
}

#[test]
fn what_an_operator_can_mend_is_waited_out() {
    let store = Store::sqlite().unwrap();
    // Enrolled with a key that is not the one that its agent makes.
    let ((host, _), collector) = (author(&store, "acme", "one"), store.serve("").unwrap());
    let credentials = host.folder.join("credentials.json");
    let text = fs::read_to_string(&credentials).unwrap();
    fs::remove_file(&credentials).unwrap();
    let agent = host.start(&(Host::sink(&collector.url) + "max_class = 'S3'\n")).unwrap();
    agent.wait_for_log("cannot read").unwrap();
    fs::write(&credentials, text.replace("\"one\"", "\"two\"")).unwrap();
    assert!(agent.reload().unwrap());
    agent.wait_for_log("is for node").unwrap();
    store.run("rotate one --grace 0s --out new.json").unwrap();
    fs::write(&credentials, text).unwrap();
    assert!(agent.reload().unwrap());
    agent.wait_for_log("401 Unauthorized").unwrap();
    fs::rename(store.path().join("new.json"), &credentials).unwrap();
    assert!(agent.reload().unwrap());
    agent.wait_for_log("403 Forbidden").unwrap();
    store.run("amend one --keys one/state/verify-keys.json").unwrap();
    assert_eq!(agent.stop().unwrap().of("loss").count(), 0);
    says(verify(&host, &wait_until_stored(&collector, &host), ""), 0, "");
}

#[test]
fn a_batch_that_stays_forbidden_is_given_up_in_the_end() {
    let store = Store::sqlite().unwrap();
    let (host, collector) =
        (store.enroll("acme", "one", None).unwrap(), Arc::new(store.serve("").unwrap()));
    let url = gateway(collector.clone(), |body| body.contains("\"started\"").then_some(403));
    let agent = host.start(&(Host::sink(&url) + "give_up_after = '1s'\n")).unwrap();
    assert_eq!(agent.wait(1, "loss").unwrap().list("loss", "cause firstSeq"), ["refused 1"]);
    wait_for("the rest", 90, || Ok(export(&collector, "").contains("v1.loss").then_some(())))
        .unwrap();
}

#[test]
fn settings_that_could_not_work_or_would_leak_are_named() {
    let folder = tempfile::TempDir::new().unwrap();
    for (sink, words) in [
        ("type = 'collector'\nurl = 'https://a'", "a collector sink needs credentials"),
        ("type = 'otlp'", "an otlp sink needs a url"),
        ("type = 'otlp'\nurl = 'a:4318'", "expected a URL like http://"),
        ("type = 'otlp'\nurl = 'http://a:99999'", "port is not a port"),
        ("type = 'nats'\nurl = 'nats://me:SECRET@a'", "secrets go in files"),
        ("type = 'nats'\nurl = 'nats://a'\nsubject = 'a.>'", "no wildcard"),
        ("type = 'otlp'\nurl = 'http://a'\nca = 'ca.pem'", "need an https://"),
        ("type = 'otlp'\nurl = 'https://a'\ncert = 'a.pem'", "go together"),
        ("type = 'file'\npath = 'a'\nurl = 'http://a'", "a file sink takes no url"),
    ] {
        fs::write(folder.path().join("agent.toml"), format!("[[sink]]\n{sink}")).unwrap();
        let mut check = crosswitness().unwrap();
        check.args(["config", "check", "agent.toml"]).current_dir(&folder);
        let (status, text) = outcome(Ok(check));
        assert!(status != 0 && text.contains(words) && !text.contains("SECRET"), "{text}");
    }
}
