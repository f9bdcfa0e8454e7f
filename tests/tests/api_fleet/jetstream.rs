//! The NATS sink and the collector's consumer, with a real server between them.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
};

use crosswitness_evidence::ingest::{Owner, Secret, wrap};
use crosswitness_lab::fleet::make_certificates;
use crosswitness_toolchain::{python_tools, workspace};

use super::*;

/// As much of a NATS client as the tests need.
struct Client(BufReader<TcpStream>);

impl Client {
    fn new(nats: &Nats, subject: &str) -> Self {
        let mut stream = TcpStream::connect(&nats.address).unwrap();
        write!(
            stream,
            "CONNECT {{\"headers\":true,\"verbose\":false}}\r\nSUB {subject} 1\r\nPING\r\n"
        )
        .unwrap();
        let mut reader = BufReader::new(stream);
        reader.by_ref().lines().find(|line| line.as_ref().unwrap() == "PONG");
        Self(reader)
    }

    /// The next message's headers and payload.
    fn next(&mut self) -> (String, String) {
        let line =
            self.0.by_ref().lines().map(Result::unwrap).find(|line| line.contains("MSG ")).unwrap();
        let mut text = String::new();
        self.0
            .by_ref()
            .take(line.rsplit(' ').next().unwrap().parse().unwrap())
            .read_to_string(&mut text)
            .unwrap();
        text.split_once("\r\n\r\n")
            .map_or((String::new(), text.clone()), |(head, payload)| (head.into(), payload.into()))
    }

    fn request(&mut self, subject: &str, headers: &str, payload: &str) -> Value {
        let head = format!("NATS/1.0\r\n{headers}\r\n");
        write!(
            self.0.get_mut(),
            "HPUB {subject} inbox {} {}\r\n{head}{payload}\r\n",
            head.len(),
            head.len() + payload.len()
        )
        .unwrap();
        serde_json::from_str(&self.next().1).unwrap()
    }
}

fn consume(store: &Store, url: &str, more: &str) -> Collector {
    let collector = store.serve(&format!("--nats-url {url} {more}")).unwrap();
    wait_for("JetStream", 60, || {
        Ok((collector.get("/health")?.json()?["jetstream"] == true).then_some(()))
    })
    .unwrap();
    collector
}

#[test]
fn messages_are_cloudevents_in_the_cellos_wrapper_and_one_sent_again_is_a_duplicate() {
    let (store, nats) = (Store::sqlite().unwrap(), Nats::new("").unwrap());
    let (host, collector) =
        (store.enroll("acme", "one", None).unwrap(), consume(&store, &nats.url(), ""));
    let mut listener =
        Client::new(&nats, &format!("crosswitness.events.{}", host.credentials.owner.deployment));
    let agent = host.start(&(Host::sink(&nats.url()) + VM)).unwrap();
    dial(&host).send(&frame("process.spawned", json!({}))).unwrap();
    agent.wait(1, "process_spawned").unwrap();
    let count = agent.stop().unwrap().0.len();
    let messages: Vec<(String, String)> = (0..count).map(|_| listener.next()).collect();
    let wrappers: String = messages.iter().map(|(_, payload)| format!("{payload}\n")).collect();
    says(verify(&host, &wrappers, "--allow-withheld S2"), 0, "");
    let mut sdk = Command::new(python_tools().join("bin/python"));
    let types = succeed(
        sdk.arg(workspace().join("tests/cloud_events.py")).arg(host.folder.join("checked.jsonl")),
    )
    .unwrap();
    assert!(types.lines().count() == count - 1 && types.starts_with("dev.crosswitness.v1.agent\n"));

    let (head, payload) = &messages[0];
    let headers = format!("{}\r\n", head.strip_prefix("NATS/1.0\r\n").unwrap());
    assert_eq!(
        Client::new(&nats, "inbox").request("crosswitness.events.again", &headers, payload)["duplicate"],
        true
    );
    collector.wait_for_items("/v1/hosts", "events withheld", &[&format!("{count} 1")]).unwrap();
}

#[test]
fn messages_pass_the_same_checks_as_reports_and_a_bad_one_holds_up_nothing() {
    let (store, nats) = (Store::sqlite().unwrap(), Nats::new("").unwrap());
    let [(one, mut first), (two, _)] =
        [("acme", "one"), ("zenith", "two")].map(|(tenant, node)| author(&store, tenant, node));
    let (collector, mut client) = (consume(&store, &nats.url(), ""), Client::new(&nats, "inbox"));
    let mut publish = |sender: &Host, claim: &Owner, secret: &Secret, lines: &str| {
        for line in lines.lines() {
            let payload = wrap(line.as_bytes(), Some(claim)).unwrap().1;
            let headers = format!(
                "X-Telemetry-Deployment-Id: {}\r\nX-Telemetry-Signature: {}\r\n",
                sender.credentials.owner.deployment,
                secret.sign(&payload)
            );
            assert!(
                client.request(
                    "crosswitness.events.x",
                    &headers,
                    str::from_utf8(&payload).unwrap()
                )["seq"]
                    .is_u64()
            );
        }
    };
    let (own, other) = (&one.credentials, &two.credentials);
    let lines = first.connect("a", Verdict::Undeclared, "").batch();
    let changed = lines.replace("undeclared", "corroborated");
    publish(&one, &own.owner, &other.secret, &lines);
    publish(&one, &Owner { tenant: "zenith".into(), ..own.owner.clone() }, &own.secret, &lines);
    publish(&two, &own.owner, &other.secret, &lines);
    publish(&one, &own.owner, &own.secret, &changed.replace("\"first\":1", "\"first\":1,\"x\":1"));
    ["bad_signature", "wrong_tenant", "wrong_deployment", "malformed"]
        .into_iter()
        .for_each(|reason| assert_eq!(store.refusal(reason).unwrap()["source"], "jetstream"));
    assert_eq!(export(&collector, ""), "");
    publish(&one, &own.owner, &own.secret, &lines);
    collector.wait_for_items("/v1/findings", "kind", &["undeclared"]).unwrap();

    // JetStream has told the agent that these are safe, so they wait for their key.
    let mut rekeyed = Author::at(first.head(), Author::new(Mode::Batch).unwrap().signing());
    let more = rekeyed.connect("a", Verdict::Corroborated, "").batch();
    publish(&one, &own.owner, &own.secret, &more);
    store.refusal("unknown_key").unwrap();
    fs::write(store.path().join("new.json"), rekeyed.keys().unwrap()).unwrap();
    store.run("amend one --keys new.json").unwrap();
    wait_for("the staged lines", 60, || {
        Ok((export(&collector, "") == format!("{lines}{more}")).then_some(()))
    })
    .unwrap();
}

#[test]
fn tls_and_a_password_work_and_a_line_over_the_servers_limit_becomes_a_stub() {
    let store = Store::sqlite().unwrap();
    make_certificates(store.path()).unwrap();
    let at = store.path().display();
    let tls = format!(
        "tls {{ cert_file: '{at}/server.pem', key_file: '{at}/server.key', ca_file: '{at}/ca.pem', verify: true }}"
    );
    let nats = Nats::new(&format!(
        "max_payload: 3000\nauthorization {{ user: lab, password: sesame }}\n{tls}"
    ))
    .unwrap();
    fs::write(store.path().join("auth"), "lab:sesame\r\n").unwrap();
    let (host, url) =
        (store.enroll("acme", "one", None).unwrap(), format!("tls://{}", nats.address));
    let sink = Host::sink(&url)
        + "max_class = 'S3'\nauth_file = '../auth'\nca = '../ca.pem'\ncert = '../client.pem'\nkey = '../client.key'\n";
    let agent = host.start(&(sink + VM)).unwrap();
    agent.wait_for_log("no JetStream stream").unwrap();
    let collector = consume(
        &store,
        &url,
        "--nats-auth-file auth --nats-ca ca.pem --nats-cert client.pem --nats-key client.key",
    );
    dial(&host).send(&frame("process.spawned", json!({"exe": "x".repeat(3000)}))).unwrap();
    assert_eq!(agent.wait(1, "loss").unwrap().list("loss", "cause count"), ["refused 1"]);
    let count = agent.stop().unwrap().0.len();
    collector.wait_for_items("/v1/hosts", "events withheld", &[&format!("{count} 1")]).unwrap();
    says(verify(&host, &export(&collector, ""), "--allow-withheld S2"), 0, "");
}

#[test]
fn what_was_published_without_credentials_or_under_an_expired_secret_can_be_sent_again() {
    let (store, nats) = (Store::sqlite().unwrap(), Nats::new("").unwrap());
    let (host, collector) =
        (store.enroll("acme", "one", None).unwrap(), consume(&store, &nats.url(), ""));
    let run = |sink: &str| host.start(sink).unwrap().stop().unwrap();
    let sink = Host::sink(&nats.url());
    run(&sink.replace("credentials = 'credentials.json'", ""));
    store.refusal("missing_headers").unwrap();
    run(&sink);
    wait_until_stored(&collector, &host);
    store.run("rotate one --grace 0s --out new.json").unwrap();
    run(&sink);
    store.refusal("expired_secret").unwrap();
    fs::rename(store.path().join("new.json"), host.folder.join("credentials.json")).unwrap();
    run(&(sink + "name = 'again'\n"));
    says(verify(&host, &wait_until_stored(&collector, &host), ""), 0, "");
}
