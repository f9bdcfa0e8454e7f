//! Checks evidence in bounded memory, and names each fault and its line.
//!
//! Each line is read alone first (`entry`). Each stream then holds its lines until their
//! checkpoint, and checks them against it (`stream`). What is out of place or missing is set
//! aside, and explained once all the input has been seen (`suspects`).

mod entry;
mod report;
mod runs;
mod stream;
mod suspects;

use std::{
    collections::HashMap,
    io::{self, Read},
};

pub(crate) use entry::is_sane;
use entry::{Entry, Role};
pub use report::{Fault, FaultKind, Place, Report, StreamReport};
use runs::Runs;
use stream::Stream;
use suspects::Suspects;

use crate::{
    envelope::Signature,
    extract::Stub,
    keys::VerifyKeys,
    text::{CHUNK_LINES, Chunk, Records, printable},
};

const MAX_STREAMS: usize = 65_536;
/// Lines that wait for a checkpoint, over all streams.
const MAX_HELD: usize = 262_144;

/// What every part of the check adds to.
#[derive(Default)]
struct Findings {
    report: Report,
    suspects: Suspects,
}

pub struct Verifier<'k> {
    keys: &'k VerifyKeys,
    findings: Findings,
    streams: Vec<Stream>,
    /// By stream id, and for an extract by its number too, since extracts of one stream overlap.
    index: HashMap<(String, usize), usize>,
    current: Option<usize>,
    held: usize,
    extract: Option<Runs>,
    /// Lines of this input that belong to no stream, from before any that does.
    loose: Vec<Entry>,
    inputs: usize,
}

impl<'k> Verifier<'k> {
    pub fn new(keys: &'k VerifyKeys) -> Self {
        Self {
            keys,
            findings: Findings::default(),
            streams: Vec::new(),
            index: HashMap::new(),
            current: None,
            held: 0,
            extract: None,
            loose: Vec::new(),
            inputs: 0,
        }
    }

    /// Reads one input. Give a stream's files oldest first. `progress` gets the count of events.
    pub fn read(&mut self, input: impl Read, mut progress: impl FnMut(u64)) -> io::Result<()> {
        let (mut records, mut chunk) = (Records::new(input), Chunk::default());
        while records.read_chunk(&mut chunk)? {
            progress(self.push(&chunk));
        }
        self.end_input();
        Ok(())
    }

    /// Like [`Self::read`], a chunk at a time. Returns the count of events so far.
    pub fn push(&mut self, chunk: &Chunk) -> u64 {
        let is_header = |(_, record): &(u64, &[u8])| {
            record.starts_with(b"{\"extract\"") && serde_json::from_slice::<Stub>(record).is_ok()
        };
        let extract_from = match self.extract {
            Some(_) => 0,
            None => chunk.iter().find(is_header).map_or(u64::MAX, |(line, _)| line),
        };
        let (input, keys) = (self.inputs, self.keys);
        let read =
            |line, record| Entry::read(Place { input, line }, record, keys, line >= extract_from);
        chunk.map(read).into_iter().for_each(|entry| self.route(entry));
        self.findings.report.events
    }

    /// The chunks that follow are of another input.
    pub fn end_input(&mut self) {
        self.end_extract();
        self.judge_loose();
        self.current = None;
        self.inputs += 1;
    }

    pub fn finish(mut self) -> Report {
        let anchored = self.streams.iter().any(Stream::has_checkpoint);
        for stream in self.streams {
            stream.finish(anchored, &mut self.findings);
        }
        let Findings { mut report, suspects } = self.findings;
        suspects.explain(&mut report);
        report.faults.sort();
        report.faults.dedup_by_key(|fault| (fault.place, fault.kind));
        report
    }

    fn route(&mut self, entry: Entry) {
        let report = &mut self.findings.report;
        if let Role::ExtractHeader(vm) = &entry.role {
            if self.current.is_some() && self.extract.is_none() {
                return report.fault(
                    entry.place,
                    FaultKind::Inserted,
                    "an extract's header inside a stream",
                );
            }
            report.extracts.push(printable(vm, 80));
            self.end_extract();
            (self.extract, self.current) = (Some(Runs::new(vm)), None);
            return;
        }
        match entry.role {
            Role::Omitted(_) => {}
            Role::Withheld(class) => *report.withheld.entry(class).or_default() += 1,
            _ => report.events += 1,
        }
        report.signed += u64::from(entry.signature == Signature::Valid);
        if let Some(runs) = &mut self.extract {
            runs.observe(&entry, report);
        }
        // What a line with a bad signature says about itself counts for nothing.
        let claim = entry.claim.as_ref().filter(|_| entry.signature != Signature::Invalid);
        let index = claim.and_then(|(id, _)| self.stream(id, entry.place)).or(self.current);
        let Some(index) = index else {
            if self.loose.len() == CHUNK_LINES {
                self.judge_loose();
            }
            return self.loose.push(entry);
        };
        let stream = &mut self.streams[index];
        self.held -= stream.held();
        for entry in self.loose.drain(..).chain([entry]) {
            stream.push(entry, &mut self.findings);
        }
        if self.held + stream.held() > MAX_HELD {
            stream.give_up_held(&mut self.findings);
        }
        self.held += stream.held();
        self.current = Some(index);
    }

    fn stream(&mut self, id: &str, place: Place) -> Option<usize> {
        if let Some(current) = self.current.filter(|current| self.streams[*current].id() == id) {
            return Some(current);
        }
        let scope = if self.extract.is_some() { self.findings.report.extracts.len() } else { 0 };
        let index = match self.index.get(&(id.to_owned(), scope)) {
            Some(index) => *index,
            None if self.streams.len() == MAX_STREAMS => return None,
            None => {
                self.index.insert((id.to_owned(), scope), self.streams.len());
                self.streams.push(Stream::new(id, scope != 0));
                self.streams.len() - 1
            }
        };
        if let Some(current) = self.current {
            self.streams[current].interrupt(place);
        }
        self.streams[index].resume(place, &mut self.findings.report);
        Some(index)
    }

    fn end_extract(&mut self) {
        if let Some(runs) = self.extract.take() {
            runs.finish(&mut self.findings.report);
        }
    }

    /// Plain CellOS envelopes have only their signatures to stand on.
    fn judge_loose(&mut self) {
        for entry in self.loose.drain(..) {
            if let Some((kind, detail)) = suspects::own_fault(&entry) {
                self.findings.report.fault(entry.place, kind, detail);
            }
        }
    }
}
