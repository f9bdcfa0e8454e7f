use bytemuck::Zeroable;
use crosswitness_common::flow::UDP;
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use super::*;

const ADDRESS: [u8; 4] = [198, 51, 100, 80];

fn question(id: u8) -> Vec<u8> {
    [&[0, id, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0][..], b"\x03WWW\x07example\0\0\x01\0\x01"].concat()
}

/// An alias, its address, and a TXT record.
fn answer(id: u8) -> Vec<u8> {
    let mut answer = question(id);
    (answer[2], answer[7]) = (0x81, 3);
    answer.extend(b"\xc0\x0c\0\x05\0\x01\0\0\0\x3c\0\x06\x03cdn\xc0\x10");
    answer.extend([&b"\xc0\x29\0\x01\0\x01\0\0\0\x3c\0\x04"[..], &ADDRESS].concat());
    answer.extend(b"\xc0\x0c\0\x10\0\x01\0\0\0\x3c\0\x07\x06secret");
    answer
}

fn header(proto: u8, port: u16, from_guest: bool, seq: u32) -> PayloadHeader {
    let mut header = PayloadHeader { seq, from_guest: from_guest.into(), ..Zeroable::zeroed() };
    (header.key.proto, header.key.remote_port) = (proto, port);
    header
}

#[test]
fn only_a_resolvers_answer_to_the_guests_own_question_names_an_address() {
    let mut names = Names::default();
    let mut named_after = |from_guest: bool, message: Vec<u8>| {
        assert_eq!(names.read(Time::ZERO, &header(UDP, 53, from_guest, 0), message, None).len(), 1);
        names.of(ADDRESS.into(), Time::ZERO).map(String::from)
    };
    assert_eq!(named_after(true, question(1)), None);
    assert_eq!(named_after(true, answer(1)), None);
    assert_eq!(named_after(false, answer(2)), None);
    assert_eq!(named_after(false, answer(1)).unwrap(), "www.example");
    assert_eq!(names.of(ADDRESS.into(), MIN_TTL), None);
    let dns = dns::read(&answer(1)).unwrap();
    assert_eq!((dns.aliases, dns.ttl, dns.rcode), (vec!["cdn.example".into()], Some(60), Some(0)));
}

#[test]
fn dns_over_tcp_and_a_hello_are_read_across_segments() {
    let mut names = Names::default();
    for (from_guest, message) in [(true, question(1)), (false, answer(1))] {
        let length = vec![0, message.len() as u8];
        assert_eq!(names.read(Time::ZERO, &header(TCP, 53, from_guest, 7), length, None), []);
        assert_eq!(names.read(Time::ZERO, &header(TCP, 53, from_guest, 9), message, None).len(), 1);
    }
    assert_eq!(names.of(ADDRESS.into(), Time::ZERO), Some("www.example"));

    let hello = tls::tests::client_hello(b"example.org", 2000, 9000);
    assert_eq!(
        names.read(Time::ZERO, &header(TCP, 443, true, 1100), hello[1000..].into(), Some(100)),
        []
    );
    let found =
        names.read(Time::ZERO, &header(TCP, 443, true, 100), hello[..1000].into(), Some(100));
    assert_eq!(found, [Found::Hello(Some("example.org".into()))]);
}

#[test]
fn what_is_remembered_is_bounded_and_the_latest_stays() {
    let mut recent = Recent::new(4);
    (0..100).for_each(|key| _ = (recent.insert(key, ()), recent.insert(-1, ())));
    assert!(recent.order.len() <= 8);
    assert_eq!([-1, 96, 97, 99].map(|key| recent.get(&key).is_some()), [true, false, true, true]);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 5000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_message_gives_at_most_printable_names(changes in vec((0..80usize, any::<u8>()), 1..5)) {
        let mut message = answer(1);
        changes.into_iter().for_each(|(at, byte)| message[at] = byte);
        for name in dns::read(&message).into_iter().flat_map(|dns| dns.aliases.into_iter().chain([dns.name])) {
            prop_assert!(name.len() <= 1024 && name.bytes().all(|byte| (b' '..=b'~').contains(&byte)), "{name:?}");
        }
    }
}
