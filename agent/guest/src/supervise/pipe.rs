//! A child's standard output or error, cut into records.

use std::{
    fs::File,
    io::{self, ErrorKind, Read},
    os::fd::OwnedFd,
};

use super::ring::{Body, Ring};

const MAX_LINE_BYTES: usize = 32 << 10;

pub(super) struct Pipe {
    pub(super) file: File,
    pub(super) pid: u32,
    name: String,
    stream: &'static str,
    unfinished: Vec<u8>,
    /// What it says when it is ready, until it has said that.
    pub(super) awaited: Option<String>,
    pub(super) has_ended: bool,
}

/// Not inside other words, as "ready" is in "address already in use".
fn says(line: &str, words: &str) -> bool {
    let joins = |left: &str, right: &str| {
        left.ends_with(char::is_alphabetic) && right.starts_with(char::is_alphabetic)
    };
    line.match_indices(words)
        .any(|(at, _)| !joins(&line[..at], words) && !joins(words, &line[at + words.len()..]))
}

impl Pipe {
    pub(super) fn new(
        from: OwnedFd,
        name: &str,
        pid: u32,
        stream: &'static str,
        awaited: Option<String>,
    ) -> io::Result<Self> {
        rustix::io::ioctl_fionbio(&from, true)?;
        Ok(Self {
            file: from.into(),
            pid,
            name: name.into(),
            stream,
            unfinished: Vec::new(),
            awaited,
            has_ended: false,
        })
    }

    /// Returns whether there was anything.
    pub(super) fn read(&mut self, ring: &mut Ring) -> bool {
        let mut buffer = [0; 16 << 10];
        let count = match self.file.read(&mut buffer) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                return false;
            }
            read => read.unwrap_or(0),
        };
        self.has_ended = count == 0;
        self.unfinished.extend(&buffer[..count]);
        self.cut(self.has_ended, ring);
        count != 0
    }

    /// With `all`, a line that has no end yet is taken too.
    pub(super) fn cut(&mut self, all: bool, ring: &mut Ring) {
        let mut rest = &self.unfinished[..];
        while !rest.is_empty() {
            let (line, length, partial) =
                match rest.iter().take(MAX_LINE_BYTES + 1).position(|byte| *byte == b'\n') {
                    Some(end) => {
                        (rest[..end].strip_suffix(b"\r").unwrap_or(&rest[..end]), end + 1, false)
                    }
                    None if rest.len() > MAX_LINE_BYTES => {
                        // Not in the middle of a character.
                        let end = (MAX_LINE_BYTES - 3..=MAX_LINE_BYTES)
                            .rfind(|at| rest[*at] & 0xc0 != 0x80)
                            .unwrap_or(MAX_LINE_BYTES);
                        (&rest[..end], end, true)
                    }
                    None if all => (rest, rest.len(), false),
                    None => break,
                };
            let msg = &String::from_utf8_lossy(line);
            self.awaited.take_if(|awaited| says(msg, awaited));
            ring.push(&self.name, self.pid, self.stream, Body::Log { msg, partial });
            rest = &rest[length..];
        }
        self.unfinished.drain(..self.unfinished.len() - rest.len());
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_awaited_words_count_only_whole() {
        let lines = ["ready", r#"{"msg":"ready"}"#, "already ready.", "already in use", "readying"];
        assert_eq!(lines.map(|line| super::says(line, "ready")), [true, true, true, false, false]);
    }
}
