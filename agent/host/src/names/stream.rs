//! Puts the start of one direction of a TCP connection back together.

use crosswitness_common::flow::MAX_PAYLOAD_BYTES;

const MAX_EARLY_SEGMENTS: usize = 32;

pub(super) struct Stream {
    /// The sequence number of the first of `bytes`.
    start: u32,
    bytes: Vec<u8>,
    /// Segments that came before the bytes ahead of them.
    early: Vec<(u32, Vec<u8>)>,
}

impl Stream {
    pub(super) fn new(start: u32) -> Self {
        Self { start, bytes: Vec::new(), early: Vec::new() }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Of bytes that come twice, the first stay. Returns false if the stream has grown too large.
    pub(super) fn add(&mut self, seq: u32, segment: Vec<u8>) -> bool {
        self.early.push((seq, segment));
        loop {
            let end = self.start.wrapping_add(self.bytes.len() as u32);
            let overlap = |seq: u32| usize::try_from(end.wrapping_sub(seq) as i32).ok();
            let Some(index) = self.early.iter().position(|(seq, _)| overlap(*seq).is_some()) else {
                break;
            };
            let (seq, segment) = self.early.remove(index);
            self.bytes
                .extend(overlap(seq).and_then(|known| segment.get(known..)).unwrap_or_default());
        }
        let size =
            self.bytes.len() + self.early.iter().map(|(_, segment)| segment.len()).sum::<usize>();
        size <= 2 * MAX_PAYLOAD_BYTES && self.early.len() <= MAX_EARLY_SEGMENTS
    }

    /// Takes a message that has a two-byte length before it, if all of it is here.
    pub(super) fn take_message(&mut self) -> Option<Vec<u8>> {
        let end = 2 + usize::from(u16::from_be_bytes(*self.bytes.first_chunk()?));
        let message = self.bytes.get(2..end)?.to_vec();
        self.bytes.drain(..end);
        self.start = self.start.wrapping_add(end as u32);
        Some(message)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_may_come_in_any_order_twice_and_across_the_wrap() {
        let mut stream = Stream::new(u32::MAX - 1);
        for (seq, segment) in
            [(3, &b"de"[..]), (u32::MAX - 1, b"\0\x04a"), (0, b"Xbc"), (u32::MAX - 1, b"YY")]
        {
            assert!(stream.add(seq, segment.into()));
        }
        assert_eq!(
            (stream.take_message().unwrap(), stream.take_message(), stream.bytes()),
            (b"abcd".into(), None, &b"e"[..])
        );
    }
}
