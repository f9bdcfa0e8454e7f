//! Cuts a guest's log into lines. None is dropped in silence, and none is written in part.

use crate::{
    job::{Closing, Ending, Keeper, Relayed},
    link::Link,
    stamp::Stamp,
};

const FIRST_READ: usize = 4 << 10;
const FULL_READ: usize = 128 << 10;
/// Stamps can make a flood of tiny lines much larger than it came.
const FLUSH_BYTES: usize = 256 << 10;
/// How much more is read once we are told to stop, if it is there already.
const LAST_BYTES: usize = 1 << 20;

struct Lines<'a> {
    /// Without one, lines pass as they are.
    stamp: Option<&'a Stamp>,
    max_bytes: usize,
    /// The rest of a line that was too long is still coming.
    is_skipping: bool,
    out: Vec<u8>,
    counts: Relayed,
    keeper: &'a mut dyn Keeper,
}

impl Lines<'_> {
    fn add(&mut self, line: &[u8]) -> Result<(), Ending> {
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        match self.stamp {
            _ if std::mem::take(&mut self.is_skipping) => return Ok(()),
            stamp if line.len() > self.max_bytes => {
                // Not in the middle of a character.
                let cut = (self.max_bytes.saturating_sub(3)..=self.max_bytes)
                    .rfind(|at| line[*at] & 0xc0 != 0x80);
                stamp.unwrap_or(&Stamp::default()).write_raw(
                    &line[..cut.unwrap_or(self.max_bytes)],
                    true,
                    &mut self.out,
                );
                self.counts.truncated += 1;
            }
            Some(stamp) => match line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line) {
                blank if blank.trim_ascii_start().is_empty() => return Ok(()),
                line => stamp.write(line, &mut self.out),
            },
            None => [line, b"\n"].iter().for_each(|part| self.out.extend_from_slice(part)),
        }
        self.counts.lines += 1;
        if self.out.len() < FLUSH_BYTES { Ok(()) } else { self.flush() }
    }

    /// Takes the whole lines out of `bytes`. Its first `known` hold no line end.
    fn take(&mut self, bytes: &mut Vec<u8>, known: usize) -> Result<(), Ending> {
        let mut start = 0;
        for end in memchr::memchr_iter(b'\n', &bytes[known..]) {
            self.add(&bytes[std::mem::replace(&mut start, known + end + 1)..known + end])?;
        }
        // One more, for a CR.
        if self.is_skipping || bytes.len() - start > self.max_bytes + 1 {
            self.add(&bytes[std::mem::replace(&mut start, bytes.len())..])?;
            self.is_skipping = true;
        }
        bytes.drain(..start);
        self.flush()
    }

    fn flush(&mut self) -> Result<(), Ending> {
        if !self.out.is_empty() {
            let counts =
                Relayed { bytes: self.out.len() as u64, ..std::mem::take(&mut self.counts) };
            self.keeper.write(&self.out, counts).map_err(|_| Ending::OutputFailed)?;
            self.out.clear();
        }
        Ok(())
    }
}

pub(crate) fn serve(
    guest: &Link,
    stamp: Option<&Stamp>,
    max_bytes: usize,
    keeper: &mut dyn Keeper,
) -> Closing {
    let mut lines = Lines {
        stamp,
        max_bytes,
        is_skipping: false,
        out: Vec::new(),
        counts: Relayed::default(),
        keeper,
    };
    let (mut bytes, mut wanted, mut total, mut since_stop) = (Vec::new(), FIRST_READ, 0, 0);
    let ending = loop {
        bytes.reserve(wanted);
        let known = bytes.len();
        let count = match guest.read(&mut bytes, None) {
            Ok(0) => break Ending::Finished,
            Ok(count) => count,
            Err(ending) => break ending,
        };
        total += count as u64;
        wanted = if count >= wanted { FULL_READ } else { wanted };
        since_stop += if guest.is_stopped() { count } else { 0 };
        match lines.take(&mut bytes, known) {
            Err(ending) => return Closing { up: total, ..ending.into() },
            Ok(()) if since_stop > LAST_BYTES => break Ending::Stopped,
            Ok(()) => {}
        }
    };
    let last =
        if bytes.is_empty() { Ok(()) } else { lines.add(&bytes).and_then(|()| lines.flush()) };
    Closing { up: total, ..last.err().unwrap_or(ending).into() }
}
