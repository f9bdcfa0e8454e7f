//! Finds the server name in a TLS ClientHello (RFC 8446, RFC 6066). It reads nothing else.

use alloc::{
    string::{String, ToString},
    vec::Vec,
};

const HANDSHAKE: u8 = 22;
const CLIENT_HELLO: u8 = 1;
const MAX_NAME_BYTES: usize = 253;

#[derive(Debug, PartialEq, Eq)]
pub enum Hello {
    Incomplete,
    /// Holds the name, with bytes that no host name has written as escapes.
    Done(Option<String>),
}

/// Splits off a field that has a big-endian length of `width` bytes before it.
fn field<'a>(bytes: &mut &'a [u8], width: usize) -> Option<&'a [u8]> {
    let length =
        bytes.split_off(..width)?.iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
    bytes.split_off(..length)
}

/// `stream` is what the client has sent so far.
pub fn read(mut stream: &[u8]) -> Hello {
    // One message may be spread over many records.
    let mut handshake = Vec::new();
    loop {
        if stream.first().is_some_and(|kind| *kind != HANDSHAKE)
            || handshake.first().is_some_and(|kind| *kind != CLIENT_HELLO)
        {
            return Hello::Done(None);
        }
        let Some(record) = stream.split_off(..3).and_then(|_| field(&mut stream, 2)) else {
            return Hello::Incomplete;
        };
        handshake.extend_from_slice(record);
        if let Some((&CLIENT_HELLO, mut rest)) = handshake.split_first()
            && let Some(hello) = field(&mut rest, 3)
        {
            return Hello::Done(server_name(hello));
        }
    }
}

fn server_name(mut hello: &[u8]) -> Option<String> {
    // The version and the random; then the session id, the cipher suites and the compression.
    hello.split_off(..34)?;
    for width in [1, 2, 1] {
        field(&mut hello, width)?;
    }
    let mut extensions = field(&mut hello, 2)?;
    loop {
        let (kind, mut body) = (extensions.split_off(..2)?, field(&mut extensions, 2)?);
        if kind == [0, 0] {
            let mut names = field(&mut body, 2)?.strip_prefix(&[0])?;
            let name =
                field(&mut names, 2).filter(|name| (1..=MAX_NAME_BYTES).contains(&name.len()))?;
            return Some(name.to_ascii_lowercase().escape_ascii().to_string());
        }
    }
}
