//! Class caps. In place of each line above its cap, a sink sends a stub from which that line's
//! leaf can be computed, so the stream still verifies and the stub's class is proven.

use serde::{Deserialize, Serialize};

use crate::{envelope::Line, event::Class, extract::Stub, merkle};

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Withheld {
    pub class: Class,
    /// Of the line, whose random id keeps its content from being guessed.
    pub(crate) hash: String,
    pub seq: u64,
    pub stream: String,
}

impl Withheld {
    pub fn parse(line: &[u8]) -> Option<Self> {
        match Stub::parse(line) {
            Ok(Stub::Withheld(withheld)) => Some(withheld),
            _ => None,
        }
    }
}

/// Appends whole lines to `out`, with stubs for those above `cap`. A line whose class cannot be
/// read is damaged, and is left out since it could be anything.
pub fn cap(lines: &[u8], cap: Class, out: &mut Vec<u8>) {
    keep_up_to(lines, Some(cap), out);
}

/// Like [`cap`], with a stub for every line.
pub fn all(lines: &[u8], out: &mut Vec<u8>) {
    keep_up_to(lines, None, out);
}

fn keep_up_to(lines: &[u8], cap: Option<Class>, out: &mut Vec<u8>) {
    for text in lines.split_inclusive(|byte| *byte == b'\n') {
        let Ok(line) = Line::parse(text.trim_ascii_end()) else { continue };
        let position = line.position();
        match (position.class, position.seq, position.stream) {
            (Some(class), ..) if Some(class) <= cap => out.extend_from_slice(text),
            (Some(class), Some(seq), Some(stream)) => {
                let hash = hex::encode(merkle::hash(line.bytes.as_bytes()));
                let stub = Withheld { class, hash, seq, stream: stream.to_string() };
                Stub::Withheld(stub).write(out).expect("writing to memory cannot fail");
            }
            _ => {}
        }
    }
}
