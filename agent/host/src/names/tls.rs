//! The server name in a TLS ClientHello, which the gateway reads in the same way.

pub(crate) use crosswitness_common::hello::{Hello, read};

#[cfg(test)]
pub(super) mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    const HANDSHAKE: u8 = 22;
    const CLIENT_HELLO: u8 = 1;
    const MAX_NAME_BYTES: usize = 253;

    fn sized(width: usize, bytes: &[u8]) -> Vec<u8> {
        [&bytes.len().to_be_bytes()[8 - width..], bytes].concat()
    }

    /// In records of at most `record` bytes.
    pub(in crate::names) fn client_hello(name: &[u8], padding: usize, record: usize) -> Vec<u8> {
        let names = sized(2, &[&[0][..], &sized(2, name)].concat());
        let extensions =
            [&[0, 21][..], &sized(2, &vec![0; padding]), &[0, 0], &sized(2, &names)].concat();
        let body = [
            &[3; 34][..],
            &sized(1, &[9; 32]),
            &sized(2, &[0x13, 1]),
            &sized(1, &[0]),
            &sized(2, &extensions),
        ]
        .concat();
        let message = [&[CLIENT_HELLO][..], &sized(3, &body)].concat();
        message
            .chunks(record)
            .flat_map(|part| [&[HANDSHAKE, 3, 1][..], &sized(2, part)].concat())
            .collect()
    }

    #[test]
    fn the_name_is_found_once_the_message_is_whole_however_it_is_cut_into_records() {
        for record in [1, 7, 9000] {
            let hello = client_hello(b"Example.ORG", 100, record);
            assert!((0..hello.len()).all(|end| read(&hello[..end]) == Hello::Incomplete));
            assert_eq!(read(&hello), Hello::Done(Some("example.org".into())));
        }
        assert_eq!(read(&client_hello(b"a\x1b\n", 0, 999)), Hello::Done(Some(r"a\x1b\n".into())));
        assert_eq!(read(&client_hello(&[b'a'; 254], 0, 999)), Hello::Done(None));
        assert_eq!(read(b"GET / HTTP/1.1"), Hello::Done(None));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 5000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_damaged_hello_gives_at_most_a_short_printable_name(changes in vec((0..120usize, any::<u8>()), 1..5)) {
            let mut hello = client_hello(b"example.org", 20, 999);
            changes.into_iter().for_each(|(at, byte)| hello[at] = byte);
            if let Hello::Done(Some(name)) = read(&hello) {
                prop_assert!(name.len() <= 4 * MAX_NAME_BYTES && name.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
            }
        }
    }
}
