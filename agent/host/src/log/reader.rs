//! Reads the durable lines of the log in order, from any seq on.

use std::{
    io::{self, BufRead, BufReader, Read},
    path::PathBuf,
};

use crosswitness_evidence::{envelope::Line, text::MAX_LINE_BYTES};

use super::{Durable, store::Store};

const CHUNK_BYTES: usize = 256 << 10;

pub(crate) fn seq_of(line: &[u8]) -> Option<u64> {
    Line::parse(line).ok()?.position().seq
}

pub(crate) enum Step {
    /// Whole lines were appended to the buffer.
    Lines,
    CaughtUp,
    /// The lines from `first` to `last` are gone: cut by retention, or damaged and set aside.
    Missing {
        first: u64,
        last: u64,
        aside: Option<PathBuf>,
    },
}

struct Open {
    segment: u64,
    input: BufReader<io::Take<Box<dyn Read + Send>>>,
    offset: u64,
    /// Lines before the wanted one are still being passed over.
    seeking: bool,
}

pub(crate) struct Reader {
    store: Store,
    next_seq: u64,
    open: Option<Open>,
    /// The last segment that was read to its end.
    finished: u64,
    /// It is the agent's own, and sets aside what it finds damaged.
    repairs: bool,
}

impl Reader {
    /// A `next_seq` of 0 is the oldest line that is kept.
    pub(crate) fn new(store: Store, next_seq: u64) -> Self {
        Self { store, next_seq, open: None, finished: 0, repairs: true }
    }

    /// For a process other than the agent. It changes nothing.
    pub(crate) fn onlooker(store: Store, next_seq: u64) -> Self {
        Self { repairs: false, ..Self::new(store, next_seq) }
    }

    pub(crate) fn next_seq(&self) -> u64 {
        self.next_seq
    }

    pub(crate) fn read(&mut self, durable: Durable, out: &mut Vec<u8>) -> io::Result<Step> {
        loop {
            let Some(open) = &mut self.open else {
                match self.open_next(durable)? {
                    Some(step) => return Ok(step),
                    None => continue,
                }
            };
            let end = if open.segment == durable.segment { durable.length } else { u64::MAX };
            let (start, mut last_line, mut exhausted) = (out.len(), out.len(), false);
            while out.len() - start < CHUNK_BYTES && open.offset < end {
                let line = out.len();
                // Reading ahead could buffer bytes that are not durable, and that may be written again.
                let unread = end - open.offset - open.input.buffer().len() as u64;
                open.input.get_mut().set_limit(unread);
                let count =
                    open.input.by_ref().take(MAX_LINE_BYTES as u64).read_until(b'\n', out)?;
                open.offset += count as u64;
                exhausted = count == 0;
                open.seeking =
                    open.seeking && seq_of(&out[line..]).is_none_or(|seq| seq < self.next_seq);
                if open.seeking || !out[line..].ends_with(b"\n") {
                    out.truncate(line);
                } else {
                    last_line = line;
                }
                if exhausted {
                    break;
                }
            }
            if exhausted && open.segment < durable.segment {
                self.finished = open.segment;
                self.open = None;
            } else if out.len() == start {
                return Ok(Step::CaughtUp);
            }
            if out.len() > start {
                self.next_seq = seq_of(&out[last_line..]).map_or(self.next_seq, |seq| seq + 1);
                return Ok(Step::Lines);
            }
        }
    }

    fn open_next(&mut self, durable: Durable) -> io::Result<Option<Step>> {
        let mut segments = self.store.segments()?;
        segments.retain(|segment| (self.finished + 1..=durable.segment).contains(segment));
        let index = segments.partition_point(|segment| *segment <= self.next_seq).saturating_sub(1);
        let Some(&segment) = segments.get(index) else { return Ok(Some(Step::CaughtUp)) };
        if segment > self.next_seq {
            let first = std::mem::replace(&mut self.next_seq, segment);
            return Ok((first != 0).then_some(Step::Missing {
                first,
                last: segment - 1,
                aside: None,
            }));
        }
        // A damaged archive gives wrong bytes before its checksum tells, so it is tried first.
        if !self.store.plain(segment).exists()
            && let Some(&next) = segments.get(index + 1)
            && let Err(error) = io::copy(&mut self.store.open(segment)?, &mut io::sink())
        {
            tracing::error!("{} is damaged: {error}", self.store.compressed(segment).display());
            let aside = self.repairs.then(|| self.store.keep_aside(segment)).transpose()?;
            if self.repairs {
                self.store.remove(segment)?;
            }
            let first = std::mem::replace(&mut self.next_seq, next);
            return Ok(Some(Step::Missing { first, last: next - 1, aside }));
        }
        let input = BufReader::with_capacity(1 << 16, self.store.open(segment)?.take(0));
        self.open = Some(Open { segment, input, offset: 0, seeking: segment < self.next_seq });
        Ok(None)
    }
}
