//! The fleet demo's story, which is also a scenario.

use anyhow::Result;

use super::{Collector, Host, Nats, Store};
use crate::{
    agent::{Agent, succeed},
    channel::Channel,
    command, demo,
    netns::Netns,
    packets::syn,
    tap::Tap,
    wait_for,
};

/// All of it runs for as long as this lives.
pub struct Story {
    _agents: [Agent; 3],
    _device: (Tap, Netns),
    pub collectors: [Collector; 2],
    _nats: Nats,
    pub store: Store,
}

impl Story {
    pub fn tell(mut narrate: impl FnMut(&str)) -> Result<Self> {
        narrate("==> starting PostgreSQL, NATS and two collectors, and enrolling three hosts");
        let (store, nats) = (Store::postgres()?, Nats::new("")?);
        let serve = || store.serve(&format!("--nats-url {}", nats.url()));
        let collectors = [serve()?, serve()?];
        let [one, two, three] = [
            store.enroll("acme", "host-1", None)?,
            store.enroll("acme", "host-2", None)?,
            store.enroll("zenith", "host-3", None)?,
        ];
        let sink = |url: &str| Host::sink(url) + "max_class = 'S3'\n";

        narrate("==> host-1 reports over HTTP, and boots a guest that lies");
        let first = demo::run_under(
            "6.12",
            &one.folder,
            |tables| one.start(&(sink(&collectors[0].url) + tables)),
            |line| narrate(&format!("    {line}")),
        )?;

        narrate("==> host-2 publishes to NATS. Its guest is honest, and is played on a real TAP");
        let netns = Netns::new()?;
        let tap = Tap::new(&netns, "tap0")?;
        let vm = format!(
            "[[vm]]\nid = 'honest'\nnetns = {:?}\ntaps = ['tap0']\nvsock_uds = 'v'\nexpect = ['net']",
            netns.path()
        );
        let (second, channel) =
            (two.start(&(sink(&nats.url()) + &vm))?, Channel::dial(&two.folder.join("v"))?);
        for port in 40000..40005 {
            channel.declare("tcp", port, "198.51.100.1", 443)?;
            tap.send(&syn(port, "198.51.100.1", 443))?;
        }

        narrate(
            "==> host-3 puts back an older copy of its log, and goes on as if nothing had happened",
        );
        let run = || three.start(&sink(&collectors[1].url));
        let shell = |line: &str| succeed(command("sh -c").arg(line).current_dir(&three.folder));
        run()?.stop()?;
        shell("cp -a state older")?;
        run()?.stop()?;
        shell("rm -r state events.jsonl && mv older state")?;
        let third = run()?;

        collectors[1].wait_for_items("/v1/findings?node=host-3", "kind", &["rollback", "fork"])?;
        collectors[1].wait_for_items("/v1/vms?node=host-1", "findings", &["4"])?;
        let is_judged = |vms: Vec<serde_json::Value>| {
            vms.first().is_some_and(|vm| vm["verdicts"]["corroborated"] == 5)
        };
        wait_for("host-2", 60, || {
            Ok(is_judged(collectors[0].items("/v1/vms?node=host-2")?).then_some(()))
        })?;
        Ok(Self {
            _agents: [first, second, third],
            _device: (tap, netns),
            collectors,
            _nats: nats,
            store,
        })
    }
}
