//! Finds where the stream stands after a stop of any kind. It streams, and damage is never fatal.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Write},
    path::PathBuf,
    time::SystemTime,
};

use anyhow::{Context, Result};
use crosswitness_evidence::{
    checkpoint::Cause,
    envelope::Line,
    event::Kind,
    seal::{Draft, Head, Sealer, Signing},
};
use serde::Deserialize;

use super::store::Store;
use crate::{
    files,
    loss::{Loss, Stage},
};

/// A seq further ahead than this is taken for damage, not for the far side of a hole.
const MAX_JUMP: u64 = 1 << 24;

pub(super) struct Recovered {
    pub(super) sealer: Sealer,
    /// The segment to go on with.
    pub(super) segment: Option<u64>,
    pub(super) crashed: bool,
    pub(super) losses: Vec<Draft>,
}

pub(super) fn recover(
    store: &Store,
    signing: Signing,
    exported: impl Fn(&str) -> u64,
) -> Result<Recovered> {
    let segments =
        store.segments().with_context(|| format!("cannot list {}", store.folder().display()))?;
    let head =
        store.head().or_else(|| segments.iter().find_map(|segment| head_of(store, *segment)));
    let head = head.unwrap_or_else(Head::new_stream);
    let from = head.next_seq;
    let mut recovered = Recovered {
        sealer: Sealer::new(head, signing),
        segment: None,
        crashed: from > 1,
        losses: Vec::new(),
    };
    for &segment in segments.iter().filter(|segment| **segment >= from) {
        // Its name is the proof that all numbers below were used.
        recovered.skip_to(segment);
        recovered
            .replay(store, segment)
            .with_context(|| format!("cannot recover {}", store.plain(segment).display()))?;
    }
    recovered.skip_to(exported(&recovered.sealer.head().stream));
    Ok(recovered)
}

/// For when the head file is gone: what the first readable line of a segment tells.
fn head_of(store: &Store, segment: u64) -> Option<Head> {
    let mut head = None;
    let _ = store.each_line(segment, |line| {
        let stream = Line::parse(line).ok().and_then(|line| line.position().stream);
        head = stream.map(|stream| Head {
            stream: stream.to_string(),
            next_seq: segment,
            ..Head::new_stream()
        });
        if head.is_some() { Err(io::ErrorKind::Interrupted.into()) } else { Ok(()) }
    });
    head
}

#[derive(Deserialize)]
struct Closing {
    cause: Cause,
}

impl Recovered {
    fn replay(&mut self, store: &Store, segment: u64) -> io::Result<()> {
        let written = store.metadata(segment)?.modified()?;
        let first_seq = self.sealer.head().next_seq;
        let (mut good, mut bad, mut whole_bytes, mut torn) = (0, Vec::new(), 0, Vec::new());
        let mut number = 0u64;
        let read = store.each_line(segment, |line| {
            number += 1;
            if line.ends_with(b"\n") && self.accept(line.trim_ascii_end()) {
                good += 1;
                whole_bytes += line.len() as u64;
                return Ok(());
            }
            torn.clear();
            torn.extend(line.iter().filter(|_| !line.ends_with(b"\n")));
            match bad.last_mut() {
                Some((_, last)) if *last + 1 == number => *last = number,
                _ => bad.push((number, number)),
            }
            Ok(())
        });
        let plain = store.plain(segment);
        let only_torn =
            read.is_ok() && bad == [(number, number)] && !torn.is_empty() && plain.exists();
        if only_torn {
            // It was never published, so nobody has seen it. On a full disk it cannot be kept.
            let aside =
                store.aside("torn-tail").and_then(|path| fs::write(&path, &torn).map(|()| path));
            File::options().write(true).open(&plain)?.set_len(whole_bytes)?;
            self.lose(Loss::since(written, Stage::TORN_TAIL, torn.len() as u64), aside.ok(), None);
        } else if read.is_err() || !bad.is_empty() {
            let aside = store.keep_aside(segment)?;
            salvage(store, segment, &bad)?;
            // Unreadable lines at the end had numbers too. None is shorter than this.
            let size = fs::metadata(&aside)?.len().saturating_sub(whole_bytes);
            let ends_badly = read.is_err() || bad.last().is_some_and(|(_, last)| *last == number);
            let next = self.sealer.head().next_seq + if ends_badly { size / 256 + 1 } else { 0 };
            self.sealer.skip_to(next);
            self.lose(
                Loss::since(written, Stage::DAMAGE, next - first_seq - good),
                Some(aside),
                Some((first_seq, next - 1)),
            );
            self.crashed |= ends_badly;
        }
        self.segment = plain.exists().then_some(segment);
        Ok(())
    }

    fn accept(&mut self, line: &[u8]) -> bool {
        let Ok(line) = Line::parse(line) else { return false };
        let near =
            line.position().seq.is_some_and(|seq| seq < self.sealer.head().next_seq + MAX_JUMP);
        let accepted = near && self.sealer.replay(&line);
        if accepted {
            let closing = Kind::Checkpoint.is(&line.event_type).then(|| line.data::<Closing>());
            self.crashed = !matches!(closing, Some(Ok(Closing { cause: Cause::Final })));
        }
        accepted
    }

    fn skip_to(&mut self, seq: u64) {
        let next = self.sealer.head().next_seq;
        if seq > next {
            self.sealer.skip_to(seq);
            self.lose(
                Loss::since(SystemTime::now(), Stage::DAMAGE, seq - next),
                None,
                Some((next, seq - 1)),
            );
        }
    }

    fn lose(&mut self, loss: Loss, aside: Option<PathBuf>, range: Option<(u64, u64)>) {
        let data = loss
            .report("evidence log")
            .with_some("setAside", aside.as_ref().map(|path| path.to_string_lossy()))
            .with_some("firstSeq", range.map(|(first, _)| first))
            .with_some("lastSeq", range.map(|(_, last)| last));
        self.losses.push(Draft::new(Kind::Loss, data));
    }
}

/// Rewrites a segment without the lines whose numbers are in `bad`.
fn salvage(store: &Store, segment: u64, bad: &[(u64, u64)]) -> io::Result<()> {
    files::replace(&store.plain(segment), 0o640, |file| {
        let (mut out, mut number, mut written) = (BufWriter::new(file), 0, Ok(()));
        // A read error is the damage that was found before: keep what comes ahead of it.
        let _ = store.each_line(segment, |line| {
            number += 1;
            let next = bad.get(bad.partition_point(|(_, last)| *last < number));
            if written.is_ok() && next.is_none_or(|(first, _)| *first > number) {
                written = out.write_all(line);
            }
            Ok(())
        });
        written.and_then(|()| out.flush())
    })?;
    fs::remove_file(store.compressed(segment)).or(Ok(()))
}
