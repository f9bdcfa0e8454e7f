//! Puts batches together, from the lines that have just come and those that came before.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use crosswitness_evidence::{
    batch::{Cover, Hash},
    checkpoint::MAX_BATCH,
    ingest::MAX_REPORT_BYTES,
    keys::VerifyKeys,
};

use super::{branches::History, entry::Entry, staging::Shelf};
use crate::db::Link;

/// Lines that are proven to be exactly those that the last of them, a checkpoint, covers.
pub(super) struct Batch {
    pub(super) entries: Vec<Entry>,
    pub(super) cover: Box<Cover>,
}

impl Batch {
    pub(super) fn checkpoint(&self) -> &Entry {
        &self.entries[self.entries.len() - 1]
    }
}

#[derive(Default)]
pub(super) struct Assembled {
    /// In the order of their seqs.
    pub(super) batches: Vec<Batch>,
    /// The new lines that are in none of them.
    pub(super) rest: Vec<Entry>,
    /// How many of those a checkpoint that came with them does not cover, though it has their seq.
    pub(super) misfits: usize,
}

type Key = (u64, Hash);

fn at<T>(pool: &BTreeMap<Key, T>, seq: u64) -> impl Iterator<Item = &Key> {
    pool.range((seq, [0; 32])..=(seq, [u8::MAX; 32])).map(|(key, _)| key)
}

fn fitting<T>(pool: &BTreeMap<Key, T>, cover: &Cover, seq: u64) -> Option<Key> {
    at(pool, seq).find(|(_, hash)| cover.fits(seq, hash)).copied()
}

pub(super) async fn assemble(
    link: &mut Link,
    history: &History<'_>,
    keys: &VerifyKeys,
    entries: Vec<Entry>,
) -> Result<Assembled> {
    let mut fresh: BTreeMap<Key, Entry> =
        entries.into_iter().map(|entry| ((entry.seq, entry.hash), entry)).collect();
    let (low, high) =
        (fresh.keys().next().map_or(1, |key| key.0), fresh.keys().last().map_or(1, |key| key.0));
    let reach = MAX_BATCH as u64;
    let mut shelf =
        Shelf::look(link, history.stream, low.saturating_sub(reach), high + reach).await?;

    // A staged checkpoint is tried again when one of its lines comes.
    let touched = shelf.checkpoints().filter(|(first, key)| {
        !fresh.contains_key(key) && fresh.range((*first, [0; 32])..*key).next().is_some()
    });
    let touched: Vec<Key> = touched.map(|(_, key)| key).collect();
    let mut checkpoints = shelf.fetch(link, &touched, keys).await?;
    checkpoints.extend(
        fresh
            .iter()
            .filter(|(_, entry)| entry.cover.is_some())
            .map(|(key, entry)| (*key, entry.clone())),
    );

    let (mut assembled, mut covered, mut claimed) =
        (Assembled::default(), BTreeSet::new(), Vec::new());
    let mut used = Vec::new();
    for (key, checkpoint) in checkpoints {
        let Some(cover) = checkpoint.cover.clone() else { continue };
        let seqs = cover.first..checkpoint.seq;
        let came: Vec<Option<Key>> = seqs.clone().map(|seq| fitting(&fresh, &cover, seq)).collect();
        // Only what is not here is looked for in the database.
        let mut earlier = BTreeMap::new();
        if came.contains(&None) {
            let lacking =
                || seqs.clone().zip(&came).filter(|(_, key)| key.is_none()).map(|(seq, _)| seq);
            let staged: Vec<Key> =
                lacking().filter_map(|seq| fitting(&shelf.lines, &cover, seq)).collect();
            // A branch may share its first lines with the one that it leaves.
            let may_share = history.reaches(cover.first);
            if (may_share || staged.len() == lacking().count())
                && shelf.size_of(&staged) <= MAX_REPORT_BYTES
            {
                earlier = shelf.fetch(link, &staged, keys).await?;
            }
            if may_share {
                let stored = history.lines(link, &lacking().collect::<Vec<_>>()).await?;
                earlier.extend(stored.into_iter().map(|entry| ((entry.seq, entry.hash), entry)));
            }
        }
        let whole: Option<Vec<Key>> = seqs
            .clone()
            .zip(&came)
            .map(|(seq, key)| key.or_else(|| fitting(&earlier, &cover, seq)))
            .collect();
        let lines = whole.iter().flatten().filter_map(|key| fresh.get(key).or(earlier.get(key)));
        let is_usable = !lines.clone().chain([&checkpoint]).any(|entry| entry.key_is_unknown)
            && lines.map(|entry| entry.line.len()).sum::<usize>() <= MAX_REPORT_BYTES;
        let is_proven =
            whole.as_ref().map(|whole| cover.proves(whole.iter().map(|(_, hash)| hash)));
        let (Some(whole), Some(true), true) = (whole, is_proven, is_usable) else {
            covered.extend(came.into_iter().flatten().filter(|_| is_proven != Some(false)));
            claimed.push(seqs);
            continue;
        };
        claimed.push(seqs);
        let mut entries: Vec<Entry> = whole
            .iter()
            .filter_map(|key| fresh.remove(key).or_else(|| earlier.remove(key)))
            .collect();
        fresh.remove(&key);
        entries.push(checkpoint);
        used.extend(whole.into_iter().chain([key]).filter(|key| shelf.lines.contains_key(key)));
        assembled.batches.push(Batch { entries, cover });
    }
    shelf.remove(link, &used).await?;
    let claimed: BTreeSet<u64> = claimed
        .into_iter()
        .flat_map(|seqs| fresh.range((seqs.start, [0; 32])..(seqs.end, [0; 32])))
        .map(|(key, _)| key.0)
        .collect();
    let misfits = fresh.iter().filter(|(key, entry)| {
        entry.cover.is_none() && claimed.contains(&key.0) && !covered.contains(*key)
    });
    assembled.misfits = misfits.count();
    assembled.rest = fresh.into_values().collect();
    Ok(assembled)
}
