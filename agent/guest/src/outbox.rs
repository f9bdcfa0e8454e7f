//! The frames that wait to be sent. Adding one never blocks; what does not fit is counted.

use std::collections::VecDeque;

use crosswitness_common::{claims::Claims, frame::Frame};

const CAPACITY: usize = 16_384;

#[derive(Default)]
pub(crate) struct Outbox {
    pub(crate) frames: VecDeque<(Frame, Option<Box<Claims>>)>,
    pub(crate) dropped: u64,
}

impl Outbox {
    /// A lost connection is held against the guest and a lost process is not, so processes get
    /// only half of the room.
    pub(crate) fn push(&mut self, frame: Frame) {
        let room = if frame.proto.is_some() { CAPACITY } else { CAPACITY / 2 };
        if self.frames.len() < room {
            self.frames.push_back((frame, None));
        } else {
            self.dropped += 1;
        }
    }
}

/// Appends the frame as it goes on the wire.
pub(crate) fn encode(frame: &Frame, claims: Option<&Claims>, wire: &mut Vec<u8>) {
    #[derive(serde::Serialize)]
    struct Both<'a> {
        #[serde(flatten)]
        frame: &'a Frame,
        #[serde(flatten)]
        claims: &'a Claims,
    }
    let start = wire.len();
    wire.extend([0; 4]);
    let written = match claims {
        Some(claims) => ciborium::into_writer(&Both { frame, claims }, &mut *wire),
        None => ciborium::into_writer(frame, &mut *wire),
    };
    written.expect("writing to memory cannot fail");
    let length = (wire.len() - start - 4) as u32;
    wire[start..start + 4].copy_from_slice(&length.to_le_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_processes_leaves_room_for_connections_and_every_drop_is_counted() {
        let mut outbox = Outbox::default();
        let connection = Frame { proto: Some("tcp".into()), ..Frame::default() };
        (0..CAPACITY).for_each(|_| outbox.push(Frame::default()));
        (0..CAPACITY).for_each(|_| outbox.push(connection.clone()));
        assert_eq!(
            outbox.frames.iter().filter(|(frame, _)| *frame == connection).count(),
            CAPACITY / 2
        );
        assert_eq!((outbox.frames.len(), outbox.dropped), (CAPACITY, CAPACITY as u64));
    }
}
