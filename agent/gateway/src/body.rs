//! Where an HTTP request's body ends. What follows it would be a request that nobody has checked.

use crate::job::Ending;

const MAX_LINE_BYTES: usize = 4096;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Body {
    /// A tunnel.
    Endless,
    Sized(u64),
    /// Holds as much of a chunk's size line as has come.
    ChunkSize(Vec<u8>),
    /// Holds what is left of a chunk, with its line end.
    Chunk(u64),
    Trailer(Vec<u8>),
}

impl Body {
    pub(crate) fn chunked() -> Self {
        Self::ChunkSize(Vec::new())
    }

    pub(crate) fn is_over(&self) -> bool {
        *self == Self::Sized(0)
    }

    /// How many of these next bytes are of the body.
    pub(crate) fn admit(&mut self, bytes: &[u8]) -> Result<usize, Ending> {
        let mut taken = 0;
        while taken < bytes.len() && !self.is_over() {
            let (byte, rest) = (bytes[taken], (bytes.len() - taken) as u64);
            let (step, next) = match self {
                Self::Endless => (rest, None),
                Self::Sized(left) => {
                    (rest.min(*left), Some(Self::Sized(left.saturating_sub(rest))))
                }
                Self::Chunk(left @ 3..) => {
                    (rest.min(*left - 2), Some(Self::Chunk(left.saturating_sub(rest).max(2))))
                }
                Self::Chunk(2) if byte == b'\r' => (1, Some(Self::Chunk(1))),
                Self::Chunk(1) if byte == b'\n' => (1, Some(Self::chunked())),
                // A server may take a bare CR or LF for a line's end, and so see another body.
                Self::ChunkSize(line) | Self::Trailer(line)
                    if line.len() < MAX_LINE_BYTES && line.ends_with(b"\r") == (byte == b'\n') =>
                {
                    line.push(byte);
                    (1, if byte == b'\n' { Some(self.after_line()?) } else { None })
                }
                _ => return Err(Ending::Malformed),
            };
            taken += step as usize;
            next.into_iter().for_each(|next| *self = next);
        }
        Ok(taken)
    }

    fn after_line(&self) -> Result<Self, Ending> {
        match self {
            Self::ChunkSize(line) if line[0].is_ascii_hexdigit() => {
                match httparse::parse_chunk_size(line) {
                    Ok(httparse::Status::Complete((_, 0))) => Ok(Self::Trailer(Vec::new())),
                    Ok(httparse::Status::Complete((_, size))) => {
                        size.checked_add(2).map(Self::Chunk).ok_or(Ending::Malformed)
                    }
                    _ => Err(Ending::Malformed),
                }
            }
            Self::Trailer(line) => {
                Ok(if line == b"\r\n" { Self::Sized(0) } else { Self::Trailer(Vec::new()) })
            }
            _ => Err(Ending::Malformed),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunked_body_ends_at_the_same_byte_however_it_is_cut() {
        let body = b"3;a=b\r\nabc\r\n10\r\n0\r\n\r\nGET / HTTP\r\r\n0\r\nSum: 1\r\n\r\n";
        let stream = [&body[..], b"GET / HTTP/1.1\r\n\r\n"].concat();
        for size in 1..stream.len() {
            let mut state = Body::chunked();
            assert_eq!(
                stream.chunks(size).map(|part| state.admit(part).unwrap()).sum::<usize>(),
                body.len()
            );
            assert!(state.is_over());
        }
        for bad in
            ["\r\n", "1\nab", "1;a\nb\r\n", "1\r\nab", "x\r\n", "ffffffffffffffff\r\n", "0\r\n\n"]
        {
            assert!(Body::chunked().admit(bad.as_bytes()).is_err(), "{bad:?}");
        }
    }
}
