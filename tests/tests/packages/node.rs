//! What is done on the node. The shipped settings turn every host-wide hook on, so this runs only
//! inside QEMU.

use std::os::unix::fs::chown;

use crosswitness_lab::{
    Process,
    channel::frame,
    get, in_guest,
    standin::{Cgroup, StandIn},
    wait_for,
};
use serde_json::json;

use super::*;

const STATE: &str = "/var/lib/crosswitness";
const POD: &str = "0f3a1c2e-1111-4222-8333-a44455566677";

fn events(what: &str, done: impl Fn(&Events) -> bool) -> Events {
    let log = Path::new(STATE).join("log/v1/00000000000000000001.jsonl");
    let events = wait_for(what, 180, || Ok(Some(Events::read(&log)?).filter(&done)));
    events.unwrap_or_else(|error| {
        let events = Events::read(&log).unwrap();
        panic!("{error}: {:#?} {:#?}", events.list("vm", "witnesses"), events.verdicts())
    })
}

fn wait_until_ready(path: &str) {
    wait_for(path, 180, || {
        Ok(get("127.0.0.1:9464", path).ok().filter(|(status, _)| *status == 200))
    })
    .unwrap();
}

fn clear() {
    assert!(in_guest(), "this runs only inside a test guest");
    let _ = fs::remove_dir_all(STATE);
    fs::create_dir_all(STATE).unwrap();
}

/// A VM that comes after the agent is found, seen by every witness and caught, also while the
/// agent is down. `agent` is the command line of its other commands.
fn catch_a_vm(agent: &str, stop: impl Fn(), start: impl Fn()) {
    start();
    let (folder, netns) = (TempDir::new().unwrap(), Netns::new().unwrap());
    let cgroup = Cgroup::new(&format!("kubepods/pod{POD}/compute")).unwrap();
    let mut vmm =
        StandIn::start("firecracker --id lab-a --no-api", folder.path(), &netns, Some(&cgroup))
            .unwrap();
    vmm.order("listen v.sock\ntap tap0").unwrap();
    let hooks = |events: &Events| {
        let last = events
            .of("vm")
            .last()
            .map(|event| event.0["data"]["witnesses"].clone())
            .unwrap_or_default();
        last.as_array()
            .into_iter()
            .flatten()
            .map(|witness| witness["hook"].clone())
            .collect::<Value>()
    };
    let seen = events("every witness", |events| {
        hooks(events) == json!(["tcx", "unix", "fexit", "sock_addr", "tracepoint"])
    });
    assert_eq!(seen.of("vm").last().unwrap().text("vm/podUid"), POD);
    netns.run("sysctl -w net.ipv6.conf.tap0.disable_ipv6=1\nip link set tap0 up").unwrap();
    let said = [
        frame("agent.hello", json!({"declares": ["net"]})),
        crosswitness_lab::channel::connect_frame("tcp", 1, "198.51.100.1", 1),
    ];
    vmm.order(&format!("dial v.sock_9001 {}", hex::encode(said.concat()))).unwrap();
    vmm.send(&syn(1, "198.51.100.1", 1)).unwrap();
    events("the first verdict", |events| events.of("verdict").count() == 1);
    vmm.send(&syn(2, "198.51.100.1", 2)).unwrap();
    vmm.order("knock v.sock_6666\nrun /bin/true").unwrap();
    events("the lies", |events| events.of("verdict").count() == 3);
    let doctor = command(&format!("{agent} doctor")).output().unwrap();
    assert!(doctor.status.success(), "{doctor:?}");

    stop();
    vmm.send(&syn(3, "198.51.100.1", 3)).unwrap();
    start();
    let all = events("what the pins saw", |events| events.of("verdict").count() == 4);
    let expected = [
        "corroborated tcp 198.51.100.1 1",
        "undeclared tcp 198.51.100.1 2",
        "undeclared vsock 6666",
        "unverifiable channel_gap tcp 198.51.100.1 3",
    ];
    assert_eq!(all.verdicts(), expected);
    let output = command(&format!("{agent} compare --json")).output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        (&report["findings"], &report["verification"]["status"]),
        (&json!(3), &json!("open_ended"))
    );

    // A jailed VMM's socket is made in its jail, for its user.
    let jail = TempDir::new().unwrap();
    chown(jail.path(), Some(123), Some(123)).unwrap();
    let mut jailed =
        StandIn::start("firecracker --id lab-b --no-api", jail.path(), &netns, None).unwrap();
    jailed.order("tap tap1\njail . 123\nlisten v.sock").unwrap();
    wait_for("the jailed channel", 180, || Ok(jailed.order("dial v.sock_9001 00").ok())).unwrap();
    drop((vmm, jailed));
    events("the summaries", |events| {
        events.list("summary", "reason").iter().filter(|reason| *reason == "vm_exited").count() == 2
    });
    stop();
}

#[test]
#[ignore = "it is run inside QEMU"]
fn the_installed_service() {
    clear();
    let systemctl = |verb: &str| {
        drop(succeed(&mut command(&format!("systemctl {verb} crosswitness"))).unwrap())
    };
    let start = || {
        systemctl("start");
        wait_until_ready("/readyz");
        systemctl("reload");
    };
    catch_a_vm("crosswitness", || systemctl("stop"), start);
    succeed(&mut command("crosswitness verify --keys /var/lib/crosswitness/verify-keys.json"))
        .unwrap();
    let log =
        fs::read_to_string(Path::new(STATE).join("log/v1/00000000000000000001.jsonl")).unwrap();
    println!();
    log.lines()
        .filter(|line| line.contains("v1.vmm") || line.contains("v1.vsock"))
        .for_each(|line| println!("{line}"));
}

#[test]
#[ignore = "it is run inside QEMU"]
fn the_container() {
    clear();
    let container: Value =
        serde_json::from_slice(&fs::read("/bundle/container.json").unwrap()).unwrap();
    assert_eq!(container["ports"][0]["containerPort"], 9464);
    let running = std::cell::RefCell::new(None);
    let start = || {
        running.replace(Some(
            Process::spawn(&mut command("crun run --bundle /bundle agent")).unwrap(),
        ));
        for probe in ["startupProbe", "livenessProbe", "readinessProbe"] {
            wait_until_ready(container[probe]["httpGet"]["path"].as_str().unwrap());
        }
    };
    let stop = || {
        assert!(get("127.0.0.1:9464", "/metrics").unwrap().1.contains("kubernetes_watch_up 0"));
        succeed(&mut command("crun kill agent TERM")).unwrap();
        assert!(running.take().unwrap().0.wait().unwrap().success());
    };
    catch_a_vm("crun exec agent crosswitness", stop, start);
    succeed(&mut command("crosswitness verify --keys /bundle/key/verify-keys.json")).unwrap();
    assert_eq!(events("the log", |_| true).list("agent", "node")[0], "node-1");
}

#[test]
#[ignore = "it is run inside QEMU"]
fn the_installed_collector() {
    use std::os::unix::fs::MetadataExt;
    assert!(in_guest(), "this runs only inside a test guest");
    succeed(&mut command("systemctl start crosswitness-collector")).unwrap();
    let ready = wait_for("the collector", 180, || {
        Ok(get("127.0.0.1:8464", "/readyz").ok().filter(|(status, _)| *status == 200))
    });
    ready.unwrap_or_else(|error| panic!("{error}: {:?}", fs::read_to_string("/run/services.log")));
    assert_eq!(fs::metadata("/var/lib/crosswitness-collector/master.key").unwrap().uid(), 900);
    succeed(&mut command("systemctl stop crosswitness-collector")).unwrap();
}
