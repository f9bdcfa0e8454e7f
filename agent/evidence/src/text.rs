//! Reads files as people save them, and shows hostile text safely.

use std::{
    fmt::Write as _,
    io::{self, BufRead, BufReader, Read},
    ops::Range,
};

use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};
use rayon::prelude::*;
use serde::de::IgnoredAny;

/// The largest frame, with every byte escaped, fits.
pub const MAX_LINE_BYTES: usize = 1 << 20;

const CHUNK_BYTES: usize = 2 << 20;
pub(crate) const CHUNK_LINES: usize = 8192;

type Decoded<R> = DecodeReaderBytes<R, Vec<u8>>;

/// Turns UTF-16 into UTF-8 and drops a byte-order mark. Other bytes pass unchanged.
fn decoded<R: Read>(input: R) -> Decoded<R> {
    DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input)
}

/// Reads a whole text of at most `limit` bytes.
pub fn read_to_string(input: impl Read, limit: u64) -> io::Result<String> {
    let invalid = |message: String| io::Error::new(io::ErrorKind::InvalidData, message);
    let mut bytes = Vec::new();
    decoded(input).take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(invalid(format!("it is larger than the limit of {} KiB", limit / 1024)));
    }
    let bad_byte = str::from_utf8(&bytes).err().map(|error| error.valid_up_to());
    if let Some(at) = bad_byte.or_else(|| bytes.iter().position(|byte| *byte == 0)) {
        let line = bytes[..at].split(|byte| *byte == b'\n').count();
        return Err(invalid(format!("line {line} is not UTF-8 text; save the file as UTF-8")));
    }
    String::from_utf8(bytes).map_err(io::Error::other)
}

/// The records of a JSON Lines file. A record that was pretty-printed over many lines is one too.
pub struct Records<R> {
    input: BufReader<Decoded<R>>,
    lines: u64,
    /// The last line that was read has no end of line.
    unterminated: bool,
}

/// Enough records to be worth sharing out among the cores.
#[derive(Default)]
pub struct Chunk {
    bytes: Vec<u8>,
    /// Each record's first line, and its place in `bytes`.
    records: Vec<(u64, Range<usize>)>,
    ends_unterminated: bool,
}

impl Chunk {
    /// Each record, with the number of its first line.
    pub fn iter(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.records.iter().map(|(line, range)| (*line, &self.bytes[range.clone()]))
    }

    /// Calls `read` on all cores, and keeps the order.
    pub fn map<'a, T: Send>(&'a self, read: impl Fn(u64, &'a [u8]) -> T + Sync) -> Vec<T> {
        let each = self.records.par_iter();
        each.map(|(line, range)| read(*line, &self.bytes[range.clone()])).collect()
    }

    /// Leaves out a last line that is still being written, and returns its number.
    pub fn drop_unfinished(&mut self) -> Option<u64> {
        let unfinished = |(_, range): &mut (u64, Range<usize>)| {
            let record = &self.bytes[range.clone()];
            let text = record.utf8_chunks().next().map_or("", |start| start.valid());
            self.ends_unterminated
                && text.starts_with('{')
                && serde_json::from_str::<IgnoredAny>(text).is_err_and(|error| error.is_eof())
        };
        self.records.pop_if(unfinished).map(|(line, _)| line)
    }
}

impl<R: Read> Records<R> {
    pub fn new(input: R) -> Self {
        Self {
            input: BufReader::with_capacity(1 << 16, decoded(input)),
            lines: 0,
            unterminated: false,
        }
    }

    /// Replaces the chunk's records with the next ones. Returns false if there are none.
    pub fn read_chunk(&mut self, chunk: &mut Chunk) -> io::Result<bool> {
        chunk.bytes.clear();
        chunk.records.clear();
        while chunk.bytes.len() < CHUNK_BYTES && chunk.records.len() < CHUNK_LINES {
            let start = chunk.bytes.len();
            let Some(line) = self.read(&mut chunk.bytes)? else { break };
            chunk.records.push((line, start..chunk.bytes.len()));
            chunk.ends_unterminated = self.unterminated;
        }
        Ok(!chunk.records.is_empty())
    }

    /// Appends the next record to `out`, and returns the number of its first line.
    pub fn read(&mut self, out: &mut Vec<u8>) -> io::Result<Option<u64>> {
        let start = out.len();
        let first = loop {
            if !self.read_line(out, start)? {
                return Ok(None);
            }
            // A mark in the middle comes from joining files that each had one.
            let line = &out[start..];
            let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii_start();
            out.drain(start..out.len() - text.len());
            if out.len() > start {
                break self.lines;
            }
        };
        if out[start..].trim_ascii_end() == b"{" {
            let mut line = out.len();
            while self.read_line(out, start)? {
                let closes = out[line..].trim_ascii() == b"}";
                if closes
                    && !serde_json::from_slice::<IgnoredAny>(&out[start..])
                        .is_err_and(|e| e.is_eof())
                {
                    break;
                }
                line = out.len();
            }
        }
        out.truncate(start + out[start..].trim_ascii_end().len());
        Ok(Some(first))
    }

    fn read_line(&mut self, out: &mut Vec<u8>, start: usize) -> io::Result<bool> {
        let room = MAX_LINE_BYTES + 1 - (out.len() - start);
        let count = self.input.by_ref().take(room as u64).read_until(b'\n', out)?;
        self.lines += 1;
        if count == room {
            let message = format!("line {} is longer than the limit of 1 MiB", self.lines);
            return Err(io::Error::new(io::ErrorKind::InvalidData, message));
        }
        if count != 0 {
            self.unterminated = out.last() != Some(&b'\n');
        }
        Ok(count != 0)
    }
}

/// At most `limit` characters, with those that a terminal acts on or hides written as escapes.
pub fn printable(text: &str, limit: usize) -> String {
    let mut shown = String::new();
    for (index, character) in text.chars().enumerate() {
        match character {
            _ if index == limit => return shown + "...",
            '"' | '\'' => shown.push(character),
            _ => drop(write!(shown, "{}", character.escape_debug())),
        }
    }
    shown
}

/// The same JSON, with the characters that a terminal acts on or hides written as `\u` escapes.
pub fn printable_json(json: &str) -> String {
    let mut shown = String::with_capacity(json.len());
    for character in json.chars() {
        if character < '\x7f' || character.escape_debug().len() == 1 {
            shown.push(character);
            continue;
        }
        for unit in character.encode_utf16(&mut [0; 2]) {
            let _ = write!(shown, "\\u{unit:04x}");
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    fn records(bytes: &[u8]) -> io::Result<Vec<(u64, String)>> {
        let (mut records, mut all, mut record) = (Records::new(bytes), Vec::new(), Vec::new());
        while let Some(line) = records.read(&mut record)? {
            all.push((line, String::from_utf8(std::mem::take(&mut record)).unwrap()));
        }
        Ok(all)
    }

    #[test]
    fn marks_line_ends_blank_lines_and_utf16_read_as_clean_text() {
        let text = "\u{feff}{\"a\":\"é\"}\r\n\r\n  \n\u{feff}{\"b\":2}";
        let expected = [(1, "{\"a\":\"é\"}".to_owned()), (4, "{\"b\":2}".to_owned())];
        assert_eq!(records(text.as_bytes()).unwrap(), expected);
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let wide: Vec<u8> = text.encode_utf16().flat_map(order).collect();
            assert_eq!(records(&wide).unwrap(), expected);
        }
    }

    #[test]
    fn a_pretty_printed_record_is_one_record() {
        let all = records(b"{\n \"a\": {\n  \"b\": 1\n }\n}\n{}\n").unwrap();
        assert_eq!(all, [(1, "{\n \"a\": {\n  \"b\": 1\n }\n}".into()), (6, "{}".into())]);
    }

    #[test]
    fn an_endless_line_is_refused() {
        let error = Records::new(io::repeat(b'x')).read(&mut Vec::new()).unwrap_err();
        assert_eq!(error.to_string(), "line 1 is longer than the limit of 1 MiB");
    }

    #[test]
    fn a_legacy_code_page_is_named_with_its_line() {
        let error = read_to_string(&b"a\nb = \"caf\xe9\""[..], 100).unwrap_err();
        assert_eq!(error.to_string(), "line 2 is not UTF-8 text; save the file as UTF-8");
    }

    #[test]
    fn control_and_direction_characters_are_escaped() {
        assert_eq!(printable("a\x1b[2J\n\u{202e}\u{9b}é\"", 20), r#"a\u{1b}[2J\n\u{202e}\u{9b}é""#);
        assert_eq!(printable("abcdef", 3), "abc...");
        assert_eq!(printable_json("\"é\u{9b}\u{e0041}\"\n"), "\"é\\u009b\\udb40\\udc41\"\n");
    }

    #[test]
    fn only_a_last_line_with_no_end_is_unfinished() {
        let unfinished = |bytes: &[u8]| {
            let mut chunk = Chunk::default();
            Records::new(bytes).read_chunk(&mut chunk).unwrap();
            chunk.drop_unfinished()
        };
        let inputs = [&b"{}\n{\"a\":\"\xc3"[..], b"{}\n{\"a\":\n", b"{}\n{}", b"{}\njunk"];
        assert_eq!(inputs.map(unfinished), [Some(2), None, None, None]);
    }
}
