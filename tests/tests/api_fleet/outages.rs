//! Three agents and two collectors, and each thing between them killed in turn.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use super::*;

/// Tells the guests to stop, also when the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn every_event_is_stored_exactly_once_whatever_is_killed_under_load() {
    let (mut store, mut nats) = (Store::postgres().unwrap(), Nats::new("").unwrap());
    let hosts = ["one", "two", "three"].map(|node| store.enroll("acme", node, None).unwrap());
    let [mut first, second] = [(); 2]
        .map(|()| store.serve(&format!("--nats-url {} --patience 30s", nats.url())).unwrap());
    let sink = |url: &str| Host::sink(url) + "max_class = 'S3'\n";
    // One reports, one publishes, and one does both, so that its events always come twice.
    let sinks = [sink(&first.url), sink(&nats.url()), sink(&second.url) + &sink(&nats.url())];
    let agents: Vec<Agent> = hosts
        .iter()
        .zip(&sinks)
        .map(|(host, sinks)| {
            host.start(&format!("{sinks}[signing]\nmode = 'batch'\n{VM}")).unwrap()
        })
        .collect();
    let stored = |collector: &Collector| {
        anyhow::Ok(
            collector
                .items("/v1/hosts")?
                .iter()
                .map(|host| host["events"].as_u64().unwrap())
                .collect::<Vec<_>>(),
        )
    };
    let all_go_on = || {
        let before = wait_for("the database", 120, || Ok(stored(&second).ok())).unwrap();
        let further =
            |now: &Vec<u64>| now.iter().zip(&before).all(|(now, before)| *now > before + 50);
        wait_for("more of each host", 120, || Ok(stored(&second).ok().filter(further))).unwrap();
    };
    let errors = |index: usize, url: &str| {
        agents[index].metric(&format!("sink_errors_total{{sink={url:?}}}")).unwrap()
    };
    let felt = |index: usize, url: &str, before| {
        wait_for("the sink to fail", 120, || Ok((errors(index, url) > before).then_some(())))
            .unwrap()
    };

    let done = AtomicBool::new(false);
    let declared: Vec<usize> = thread::scope(|scope| {
        let stop = Stop(&done);
        let guest = |host| {
            let (channel, done) = (dial(host), &done);
            scope.spawn(move || {
                let declare = |port: &u16| {
                    channel.declare("tcp", *port, "198.51.100.1", 443).unwrap();
                    thread::sleep(Duration::from_millis(15));
                    !done.load(Ordering::Relaxed)
                };
                (1..).take_while(declare).count() + 1
            })
        };
        let guests = hosts.each_ref().map(guest);
        all_go_on();
        let before = errors(0, &first.url);
        first.kill();
        felt(0, &first.url, before);
        first.start().unwrap();
        all_go_on();

        let before = errors(1, &nats.url());
        nats.kill();
        felt(1, &nats.url(), before);
        nats.start().unwrap();
        all_go_on();

        let (before, postgres) = (errors(0, &first.url), store.postgres.as_mut().unwrap());
        postgres.kill();
        felt(0, &first.url, before);
        assert_eq!(["/readyz", "/healthz"].map(|path| second.get(path).unwrap().0), [503, 200]);
        postgres.start().unwrap();
        all_go_on();
        drop(stop);
        guests.map(|guest| guest.join().unwrap()).into()
    });

    let mut lines = 0;
    for ((agent, host), declared) in agents.into_iter().zip(&hosts).zip(declared) {
        agent.wait(declared, "verdict").unwrap();
        wait_until_stored(&first, host);
        let events = agent.stop().unwrap();
        assert_eq!(
            (events.of("net_connect_attempted").count(), events.of("loss").count()),
            (declared, 0)
        );
        lines += events.0.len();
        says(verify(host, &wait_until_stored(&second, host), ""), 0, "");
    }
    assert_eq!(
        store.postgres.as_ref().unwrap().query("SELECT count(*) FROM events").unwrap(),
        lines.to_string()
    );
    says(first.cli("compare"), 0, "Verified");
    let accused: Vec<Value> = first
        .items("/v1/findings")
        .unwrap()
        .into_iter()
        .filter(|found| found["kind"] != "quiet")
        .collect();
    assert_eq!(accused, Vec::<Value>::new());
}
