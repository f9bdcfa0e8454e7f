//! A vsockd file under the agent: routes, bridges and metrics.

use std::net::TcpStream;

use crosswitness_lab::{
    origin::{shouter, shouting_guest},
    packets::client_hello,
    steady_port,
};

use super::*;

#[test]
fn routes_and_bridges_pass_bytes_as_they_are_with_half_closes_and_each_is_on_record() {
    let (folder, shouter, [http, tls, raw, more]) =
        (TempDir::new().unwrap(), shouter().unwrap(), [(); 4].map(|()| steady_port().unwrap()));
    let routes = "[{hostname: A.example, cid: 16, vsock_port: 80}, {hostname: b.example, vm: b, vsock_port: 81}, {hostname: dead.example, vm: b, vsock_port: 1}]";
    let yaml = format!(
        "inbound:\n- {{bind: 127.0.0.1, port: {http}, mode: http-host, routes: {routes}}}\n- {{bind: 127.0.0.1, port: {tls}, mode: tls-sni, routes: {routes}}}\n\
         tcp_to_vsock:\n- {{bind: 127.0.0.1, port: {raw}, vsock_cid: 16, vsock_port: 5432}}\n\
         vsock_to_tcp:\n- {{port: 9000, upstream: '{shouter}', vms: [a]}}\n\
         outbound:\n- {{port: 8080, cids: [{{cid: 16, allowed_hosts: ['a.example:1']}}]}}\n\
         log_relay:\n- {{port: 5140, output: file, path: log, enrich: {{cid: true}}}}\n- {{port: 5141, output: file, path: log}}\n\
         metrics: {{vsock_port: 9090}}\n"
    );
    let file = folder.path().join("vsockd.yaml");
    fs::write(&file, &yaml).unwrap();
    ["a", "b"].iter().for_each(|vm| shouting_guest(&folder.path().join(vm)).unwrap());
    let agent = Agent::start(
        folder.path(),
        &format!(
            "[gateway]\nfile = 'vsockd.yaml'\n{VM}cid = 16\n[[vm]]\nid = 'b'\nvsock_uds = 'b'"
        ),
    )
    .unwrap();
    let knock = |port: u16, bytes: &[u8]| {
        exchange(TcpStream::connect(("127.0.0.1", port)).unwrap(), bytes).unwrap()
    };
    let get =
        |host: &str| knock(http, format!("GET / HTTP/1.1\r\nHost: {host}\r\n\r\nmore").as_bytes());
    assert_eq!(get("a.Example:8080"), "80:GET / HTTP/1.1\r\nHOST: A.EXAMPLE:8080\r\n\r\nMORE");
    assert!(
        get("c.example").starts_with("HTTP/1.1 404")
            && get("dead.example").starts_with("HTTP/1.1 502")
    );
    let hello = client_hello("b.example");
    assert_eq!(
        knock(tls, &hello),
        format!("81:{}", String::from_utf8_lossy(&hello.to_ascii_uppercase()))
    );
    assert_eq!(
        (knock(tls, b"GET / HTTP/1.1\r\n\r\n"), knock(raw, b"raw")),
        (String::new(), "5432:RAW".into())
    );
    assert_eq!(exchange(dial(&folder, "a", 9000), "out").unwrap(), "OUT");
    assert!(!folder.path().join("b_9000").exists() && !folder.path().join("b_8080").exists());
    assert_eq!(fetch(&folder, "b.example"), "403");
    [("a", 5140), ("b", 5140), ("a", 5141)]
        .into_iter()
        .for_each(|(vm, port)| drop(exchange(dial(&folder, vm, port), "{\"n\":1}")));
    let relayed = "{\"cid\":16,\"n\":1}\n{\"host\":{\"vm\":\"b\"},\"n\":1}\n{\"n\":1}\n";
    assert_eq!(fs::read_to_string(folder.path().join("log")).unwrap(), relayed);
    counts(
        &agent,
        &[
            r#"inbound_connections_total{route="A.example"} 1"#,
            r#"inbound_bytes_total{direction="in",route="A.example"} 44"#,
            r#"inbound_errors_total{kind="route",route="unknown"} 1"#,
            r#"inbound_errors_total{kind="sniff",route="unknown"} 1"#,
            r#"inbound_errors_total{kind="dial",route="dead.example"} 1"#,
            r#"tcp_to_vsock_bytes_total{direction="down"} 8"#,
            r#"vsock_to_tcp_bytes_total{direction="up"} 3"#,
            r#"outbound_connections_total{cid="16",result="denied"} 1"#,
        ],
    );
    let scraped = exchange(dial(&folder, "b", 9090), "GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    assert!(
        scraped.contains("\nvsock_to_tcp_connections_total 1\n")
            && !scraped.contains("crosswitness_")
    );

    // A port that cannot be had refuses all of a reload.
    let taken = std::net::TcpListener::bind(("127.0.0.1", more)).unwrap();
    fs::write(
        &file,
        yaml.replace("vsock_port: 80}", "vsock_port: 88}")
            .replace(&format!("port: {raw}"), &format!("port: {more}")),
    )
    .unwrap();
    assert!(!agent.reload().unwrap() && get("a.example").starts_with("80:"));
    drop(taken);
    assert!(
        agent.reload().unwrap()
            && get("a.example").starts_with("88:")
            && knock(more, b"") == "5432:"
    );
    assert!(TcpStream::connect(("127.0.0.1", raw)).is_err());
    counts(&agent, &[r#"config_reloads_total{result="failure"} 1"#]);

    let events = stop(agent);
    let all =
        events.list("gateway", "host/cellId service direction vsockPort target txBytes rxBytes");
    for line in [
        "a inbound inbound 5432 8 3",
        "a inbound inbound 80 a.example:8080 47 44",
        &format!("a bridge outbound 9000 {shouter} 3 3"),
    ] {
        assert!(all.iter().any(|found| found == line), "{line}: {all:?}");
    }
    assert_eq!(events.list("verdict", "verdict reason"), ["unverifiable not_expected"; 2]);
}
