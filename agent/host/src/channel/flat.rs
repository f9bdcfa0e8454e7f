//! The short way to read a frame as guests really write it: a small map of known keys with plain
//! values. Whatever it reads, ciborium reads the same; all else it leaves to ciborium.

use crosswitness_common::frame::Frame;

const UNSIGNED: u8 = 0;
const TEXT: u8 = 3;
const MAP: u8 = 5;
const FALSE: u8 = 0xf4;
const TRUE: u8 = 0xf5;
/// The five keys that CellOS requires.
const REQUIRED: u32 = 0b1_1111;

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*bytes)
    }

    fn head(&mut self, major: u8) -> Option<u64> {
        let [first] = self.take().filter(|[first]| first >> 5 == major)?;
        Some(match first & 0x1f {
            small @ 0..24 => small.into(),
            24 => u8::from_be_bytes(self.take()?).into(),
            25 => u16::from_be_bytes(self.take()?).into(),
            26 => u32::from_be_bytes(self.take()?).into(),
            27 => u64::from_be_bytes(self.take()?),
            _ => return None,
        })
    }

    fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        self.head(UNSIGNED)?.try_into().ok()
    }

    fn raw_text(&mut self) -> Option<&'a [u8]> {
        let length = self.head(TEXT)?.try_into().ok()?;
        self.0.split_off(..length)
    }

    fn text(&mut self) -> Option<String> {
        str::from_utf8(self.raw_text()?).ok().map(Into::into)
    }

    fn flag(&mut self) -> Option<bool> {
        self.take().filter(|[byte]| matches!(*byte, FALSE | TRUE)).map(|[byte]| byte == TRUE)
    }
}

pub(super) fn read(body: &[u8]) -> Option<Frame> {
    let (mut from, mut frame, mut seen) = (Reader(body), Frame::default(), 0u32);
    for _ in 0..from.head(MAP)? {
        let (bit, ()) = match from.raw_text()? {
            b"content_version" => (0, frame.content_version = from.number()?),
            b"probe_source" => (1, frame.probe_source = from.text()?),
            b"guest_pid" => (2, frame.guest_pid = from.number()?),
            b"guest_comm" => (3, frame.guest_comm = from.text()?),
            b"guest_monotonic_ns" => (4, frame.guest_monotonic_ns = from.number()?),
            b"dropped" => (5, frame.dropped = Some(from.number()?)),
            b"proto" => (6, frame.proto = Some(from.text()?)),
            b"dst_addr" => (7, frame.dst_addr = Some(from.text()?)),
            b"dst_port" => (8, frame.dst_port = Some(from.number()?)),
            b"src_port" => (9, frame.src_port = Some(from.number()?)),
            b"tx_bytes" => (10, frame.tx_bytes = Some(from.number()?)),
            b"rx_bytes" => (11, frame.rx_bytes = Some(from.number()?)),
            b"buffered" => (12, frame.buffered = Some(from.flag()?)),
            b"guest_ppid" => (13, frame.guest_ppid = Some(from.number()?)),
            b"exe" => (14, frame.exe = Some(from.text()?)),
            _ => return None,
        };
        if seen & 1 << bit != 0 {
            return None;
        }
        seen |= 1 << bit;
    }
    (seen & REQUIRED == REQUIRED && from.0.is_empty()).then_some(frame)
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 10_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn it_reads_as_ciborium_does(
            (number, shift, text, buffered) in (any::<u64>(), 0..64u32, ".{0,30}", any::<Option<bool>>()),
            changes in vec((any::<usize>(), any::<u8>()), 0..3),
        ) {
            let (large, small) = (Some(number >> shift), Some((number >> shift) as u32));
            let frame = Frame {
                dropped: large, tx_bytes: Some(number), rx_bytes: Some(shift.into()),
                dst_port: small, src_port: Some(shift), guest_ppid: Some(300),
                proto: Some("tcp".into()), dst_addr: Some(text.clone()), exe: Some("/bin/x".into()),
                buffered,
                ..Frame::new("net.closed", 7, &text, number)
            };
            let mut body = Vec::new();
            ciborium::into_writer(&frame, &mut body).unwrap();
            prop_assert_eq!(read(&body), Some(frame));
            for (at, byte) in changes {
                let at = at % body.len();
                body[at] = byte;
            }
            if let Some(frame) = read(&body) {
                prop_assert_eq!(ciborium::from_reader::<Frame, _>(&body[..]).unwrap(), frame);
            }
        }
    }
}
