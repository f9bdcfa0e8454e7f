//! DNS and TLS names on a real TAP.

use crosswitness_lab::{
    packets::{syn, tcp},
    peers::Peers,
};

use super::{traffic::Stack, *};

fn sized(width: usize, bytes: &[u8]) -> Vec<u8> {
    [&bytes.len().to_be_bytes()[8 - width..], bytes].concat()
}

/// The name comes last, after more padding than one segment holds.
pub(crate) fn client_hello(name: &str) -> Vec<u8> {
    let names = sized(2, &[&[0][..], &sized(2, name.as_bytes())].concat());
    let extensions = [&[0, 21][..], &sized(2, &[0; 2500]), &[0, 0], &sized(2, &names)].concat();
    let body =
        [&[3; 34][..], &[0], &sized(2, &[0x13, 1]), &[1, 0], &sized(2, &extensions)].concat();
    [&[22, 3, 1][..], &sized(2, &[&[1][..], &sized(3, &body)].concat())].concat()
}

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
