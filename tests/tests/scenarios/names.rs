//! DNS and TLS names on a real TAP.

use crosswitness_lab::{
    packets::{client_hello, syn, tcp},
    peers::Peers,
};

use super::{traffic::Stack, *};

#[test]
fn resolved_and_claimed_names_label_flows_and_verdicts_of_their_own_vm_only() {
    let (vm, other) = (Vm::new(), Vm::new());
    let agent = vm.watch_with(&entry("b", &other.netns, &["tap0"]));
    let _peers = Peers::start(&vm.netns, "tap0").unwrap();
    let stack = Stack::behind(&vm.tap);
    stack.ask(
        "198.51.100.53:53",
        b"\0\x07\x01\0\0\x01\0\0\0\0\0\0\x08Packages\x07example\0\0\x01\0\x01",
    );

    let to = "198.51.100.80";
    vm.dial().declare("tcp", 1, to, 443).unwrap();
    let hello = [&client_hello("claimed.example")[..], b"SECRET"].concat();
    for (port, order) in [(1, [0, 1, 2]), (2, [2, 0, 1])] {
        vm.send(syn(port, to, 443));
        for index in order {
            vm.send(tcp(
                port,
                to,
                443,
                "A",
                2 + 1000 * index as u32,
                hello.chunks(1000).nth(index).unwrap(),
            ));
        }
    }
    other.send(syn(3, to, 443));
    other.send(tcp(3, to, 443, "A", 2, b"SECRET"));

    let events = stop(agent);
    let fields = "kind direction resolver name type addresses ttl";
    let answer = r#"answer inbound 198.51.100.53 packages.example A ["198.51.100.80"] 60"#;
    assert_eq!(
        events.list("dns", fields),
        ["question outbound 198.51.100.53 packages.example A", answer]
    );
    let https = |event: &&Event| event.number("connection/dstPort") == 443;
    let named = |event: &Event| event.fields("host/cellId connection/srcPort names/dns names/sni");
    let expected =
        ["a 1 packages.example claimed.example", "a 2 packages.example claimed.example", "b 3"];
    assert_same(events.of("verdict").filter(https).map(named), &expected);
    assert_same(events.closed_flows().filter(https).map(named), &expected);
    assert!(
        !std::fs::read_to_string(vm.folder.path().join("events.jsonl")).unwrap().contains("SECRET")
    );
}

#[test]
fn an_applications_event_is_tied_to_a_flow_on_the_tap_by_its_address_or_its_name() {
    let vm = Vm::new();
    let (agent, channel, to) = (vm.watch(), vm.dial(), "198.51.100.80");
    channel.declare("tcp", 1, to, 443).unwrap();
    vm.send(syn(1, to, 443));
    for (index, part) in client_hello("api.example").chunks(1000).enumerate() {
        vm.send(tcp(1, to, 443, "A", 2 + 1000 * index as u32, part));
    }
    let flow =
        json!([agent.wait(1, "verdict").unwrap().of("flow").next().unwrap().0["id"]]).to_string();
    for target in ["198.51.100.80:443", "api.example:443", "api.example:80"] {
        channel
            .send(&crosswitness_lab::channel::frame(
                "app.event",
                json!({"event": "model_call", "target": target}),
            ))
            .unwrap();
    }
    assert_eq!(stop(agent).list("app", "witnessed"), [&flow, &flow, "[]"]);
}
