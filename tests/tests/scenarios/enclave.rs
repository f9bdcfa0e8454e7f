//! A real guest with no network device, on the settings that are shipped.

use std::{
    fs,
    io::{self, Read},
    net::TcpStream,
    time::Duration,
};

use crosswitness_lab::{image::Image, origin::Origin, qemu::Guest, steady_port, wait_for};

use super::*;

#[test]
fn a_supervised_workload_with_only_vsock_is_witnessed_through_the_proxy_and_its_logs_are_stamped() {
    let (folder, netns, image) =
        (TempDir::new().unwrap(), Netns::new().unwrap(), Image::new("6.12").unwrap());
    let (origin, port) = (Origin::new().unwrap(), steady_port().unwrap());
    image.add_tools("curl socat").unwrap();
    let bridges = include_str!("../../../deploy/guest/vsockd.yaml").to_owned()
        + "vsock_to_tcp: [{port: 80, upstream: '127.0.0.1:8000'}]";
    let processes =
        include_str!("../../../deploy/guest/supervisor.yaml").to_owned() + "    user: 1000";
    for (path, text) in [
        ("init", include_str!("../../guest/enclave.sh")),
        ("etc/supervisor/supervisor.yaml", &processes),
        ("etc/vsockd/vsockd.yaml", &bridges),
        ("usr/bin/app", &format!("#!/bin/sh\nORIGIN={}\n. /main.sh", origin.address)),
    ] {
        image.write(path, text).unwrap();
    }
    fs::write(
        folder.path().join("vsockd.yaml"),
        format!("tcp_to_vsock: [{{bind: 127.0.0.1, port: {port}, vm: a, vsock_port: 80}}]"),
    )
    .unwrap();
    let entry = format!(
        "[[vm]]\nid = 'a'\nvsock_uds = 'v.sock'\nexpect = ['net']\nlog_port = 5140\nlog_path = 'app.ndjson'\nproxy_port = 8080\nallowed_hosts = [{:?}]",
        origin.address
    );
    let agent = Agent::start(
        folder.path(),
        &format!("[channel]\nkeepalive = '60s'\n[gateway]\nfile = 'vsockd.yaml'\n{entry}"),
    )
    .unwrap();
    let mut guest = Guest::boot_in(
        &image,
        include_str!("../../guest/enclave-work.sh"),
        &netns,
        folder.path(),
        512,
        "",
    )
    .unwrap();
    let log = || fs::read_to_string(folder.path().join("app.ndjson")).unwrap();
    // Not to the end, since the VMM does not pass on the guest's half-close.
    let fetch = || {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        io::read_to_string(stream.take("from the guest".len() as u64)).ok()
    };
    let served = wait_for("the guest's server", 300, || {
        let answer = log().contains("serving").then(fetch).flatten();
        Ok(answer.filter(|answer| !answer.is_empty()).or(guest.has_stopped()?.then(String::new)))
    });
    assert_eq!(served.ok().as_deref(), Some("from the guest"), "{}{}", guest.console(), log());
    wait_for("the guest to power off", 120, || Ok(guest.has_stopped()?.then_some(()))).unwrap();
    assert!(!guest.console().contains("panic"), "{}", guest.console());
    let events = stop(agent);

    let records: Vec<Value> =
        log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(records.iter().all(|record| record["host"] == json!({"vm": "a"})));
    let of = |wanted: &dyn Fn(&Value) -> bool, member: &str| {
        records
            .iter()
            .filter(|record| wanted(record))
            .filter_map(|record| record[member].as_str())
            .collect::<Vec<_>>()
    };
    let said = [
        "1000 at /",
        "devices: lo",
        "wget: hello",
        "curl: hello",
        "forbidden: 403",
        "socat: hello",
        "zombies: 0",
        "serving",
    ];
    assert_eq!(of(&|record| record["src"] == "app", "msg"), said);
    assert_eq!(of(&|record| record["type"] == "raw", "msg"), [r#"{"h\u006fst":{"vm":"another"}}"#]);
    assert_eq!(
        of(&|record| record["type"] == "exit" && record["code"] == 0, "src"),
        ["app", "gateway", "declarer"]
    );
    assert_eq!(of(&|record| record["pid"] == 1, "msg").last(), Some(&"exiting with status 0"));

    assert_same(
        events.list("verdict", "verdict process/comm gateway/vsockPort gateway/decision names/dns"),
        &[
            "corroborated wget 8080 allowed",
            "corroborated curl 8080 allowed",
            "corroborated curl 8080 denied forbidden.example",
            "corroborated socat 8080 allowed",
            "corroborated socat 5140 allowed",
        ],
    );
    let tunnel = events.of("gateway").find(|event| event.text("tunnel") == "true").unwrap();
    let call = format!(r#"model_call {{"id":"007","tokens":812}} [{}] app"#, tunnel.0["id"]);
    assert_eq!(
        events.list("app", "event attributes witnessed process/comm"),
        [&call, r#"task {"done":true} socat"#]
    );
    assert_replays(folder.path());
}
