//! Finds where a proven batch belongs in its stream. Batches may come in any order and many times.
//! One that contradicts what is stored starts a branch, so that both histories are kept whole.

use anyhow::Result;
use bytes::Bytes;
use crosswitness_evidence::ingest::Owner;

use super::{
    append::Rows,
    assemble::Batch,
    entry::{Entry, Fact, WITHHELD},
};
use crate::{
    clock,
    db::{self, Link, Row, sql},
    findings::{Finding, Kind},
};

/// A host that has forked this often has nothing more to prove.
const MAX_BRANCHES: usize = 64;
const MAX_COMPARED_BYTES: usize = 16 << 20;

#[derive(Default)]
pub(super) struct Branch {
    id: i64,
    head: u64,
    head_hash: String,
    head_time: i64,
    closed: bool,
    kept_from: u64,
    /// Added by this report.
    lines: usize,
    withheld: usize,
}

pub(super) async fn of(link: &mut Link, stream: &str, deployment: &str) -> Result<Vec<Branch>> {
    let select = "SELECT id, head, head_hash, head_time, closed, kept_from FROM branches
        WHERE stream = ? AND deployment = ? ORDER BY number";
    let branch = |row: &Row| {
        Ok(Branch {
            id: row.number("id")?,
            head: row.count("head")?,
            head_hash: row.text("head_hash")?,
            head_time: row.number("head_time")?,
            closed: row.number("closed")? != 0,
            kept_from: row.count("kept_from")?,
            ..Branch::default()
        })
    };
    link.all(sql!(select, stream, deployment)).await?.iter().map(branch).collect()
}

/// A batch, as far as its neighbours care.
pub(super) struct Span {
    pub(super) first: u64,
    pub(super) last: u64,
    pub(super) hash: String,
    pub(super) previous: Option<String>,
}

impl Span {
    pub(super) fn of(batch: &Batch) -> Self {
        let (checkpoint, cover) = (batch.checkpoint(), &batch.cover);
        Self {
            first: cover.first,
            last: checkpoint.seq,
            hash: hex::encode(checkpoint.hash),
            previous: cover.previous.clone(),
        }
    }

    fn fit_beside(&self, other: &Self) -> Fit {
        let follows =
            |later: &Self, earlier: &Self| match later.previous.as_ref() == Some(&earlier.hash) {
                true => Fit::Linked,
                false => Fit::Clash,
            };
        match () {
            () if self.hash == other.hash => Fit::Same,
            () if other.last + 1 == self.first => follows(self, other),
            () if self.last + 1 == other.first => follows(other, self),
            () if other.last < self.first || self.last < other.first => Fit::Apart,
            () => Fit::Clash,
        }
    }
}

/// What a branch has to say to a batch. Of two neighbours' answers, the later one here holds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    Apart,
    Linked,
    Clash,
    Same,
}

impl Branch {
    async fn fit(&self, link: &mut Link, span: &Span, rows: &Rows) -> Result<Fit> {
        if span.first > self.head {
            let head = Span {
                first: self.head,
                last: self.head,
                hash: self.head_hash.clone(),
                previous: None,
            };
            return Ok(span.fit_beside(&head));
        }
        let select = "SELECT first_seq, last_seq, hash, previous FROM batches
            WHERE branch = ? AND last_seq >= ? ORDER BY last_seq LIMIT 2";
        let mut fit =
            rows.spans(self.id).map(|other| span.fit_beside(other)).max().unwrap_or(Fit::Apart);
        for row in link.all(sql!(select, self.id, span.first - 1)).await? {
            let (first, last) = (row.count("first_seq")?, row.count("last_seq")?);
            fit = fit.max(span.fit_beside(&Span {
                first,
                last,
                hash: row.text("hash")?,
                previous: row.get("previous")?,
            }));
        }
        Ok(fit)
    }

    async fn take(&mut self, link: &mut Link, batch: &Batch, span: Span) -> Result<()> {
        let insert =
            "INSERT INTO gaps (branch, first_seq, last_seq, since, finding) VALUES (?, ?, ?, ?, ?)";
        if span.last > self.head {
            if span.first > self.head + 1 {
                link.run(sql!(
                    insert,
                    self.id,
                    self.head + 1,
                    span.first - 1,
                    clock::now(),
                    None::<i64>
                ))
                .await?;
            }
            (self.head, self.head_hash, self.closed) = (span.last, span.hash, batch.cover.is_final);
            self.head_time = batch.checkpoint().time.unwrap_or_default();
        } else {
            let delete = "DELETE FROM gaps WHERE branch = ? AND first_seq <= ? AND last_seq >= ?
                RETURNING first_seq, last_seq, since, finding";
            if let Some(gap) = link.first(sql!(delete, self.id, span.first, span.last)).await? {
                let sides = [
                    (gap.count("first_seq")?, span.first - 1),
                    (span.last + 1, gap.count("last_seq")?),
                ];
                for (first, last) in sides.into_iter().filter(|(first, last)| first <= last) {
                    let finding: Option<i64> = gap.get("finding")?;
                    link.run(sql!(insert, self.id, first, last, gap.number("since")?, finding))
                        .await?;
                }
            }
        }
        self.lines += batch.entries.len();
        for entry in &batch.entries {
            self.withheld += usize::from(entry.id.is_none() && entry.kind == WITHHELD);
            if let Fact::Retention { first_kept } = entry.fact {
                self.kept_from = self.kept_from.max(first_kept.min(entry.seq));
            }
        }
        Ok(())
    }
}

/// All branches of one stream, under its deployment's lock.
pub(super) struct History<'a> {
    pub(super) stream: &'a str,
    pub(super) owner: &'a Owner,
    branches: Vec<Branch>,
}

impl<'a> History<'a> {
    pub(super) fn new(stream: &'a str, owner: &'a Owner, branches: Vec<Branch>) -> Self {
        Self { stream, owner, branches }
    }

    /// Whether a line with this seq may be stored.
    pub(super) fn reaches(&self, seq: u64) -> bool {
        self.branches.iter().any(|branch| seq <= branch.head)
    }

    /// The stored lines with these seqs, as many as it is fair to hold.
    pub(super) async fn lines(&self, link: &mut Link, seqs: &[u64]) -> Result<Vec<Entry>> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        let parts: Vec<(i64, &[u64])> = self
            .branches
            .iter()
            .flat_map(|branch| seqs.chunks(64).map(|seqs| (branch.id, seqs)))
            .collect();
        for (branch, seqs) in parts {
            let select = sql!("SELECT line FROM events WHERE branch = ? AND seq IN", branch);
            for row in link.all(select.list(seqs.to_vec())).await? {
                let line = Bytes::copy_from_slice(row.get("line")?);
                bytes += line.len();
                entries.extend(Entry::read(&line, None));
            }
            if bytes > MAX_COMPARED_BYTES {
                break;
            }
        }
        Ok(entries)
    }

    /// The branch that takes the batch. `None` if it is stored already.
    pub(super) async fn place(
        &mut self,
        link: &mut Link,
        batch: &Batch,
        rows: &mut Rows,
    ) -> Result<Option<i64>, super::Failure> {
        let (span, mut fits) = (Span::of(batch), Vec::new());
        for branch in &self.branches {
            fits.push(branch.fit(link, &span, rows).await?);
        }
        let latest = |wanted: Fit| fits.iter().rposition(|fit| *fit == wanted);
        let index = match (latest(Fit::Same), latest(Fit::Linked).or(latest(Fit::Apart))) {
            (Some(_), _) => return Ok(None),
            (None, Some(index)) => index,
            (None, None) if fits.len() == MAX_BRANCHES => {
                return Err(crate::audit::Reason::TooManyStreams.into());
            }
            (None, None) => self.grow(link, batch, &span, rows).await?,
        };
        self.branches[index].take(link, batch, span).await?;
        Ok(Some(self.branches[index].id))
    }

    async fn grow(
        &mut self,
        link: &mut Link,
        batch: &Batch,
        span: &Span,
        rows: &mut Rows,
    ) -> Result<usize> {
        let (id, number, now) =
            (db::take_positions(link, 1).await?, self.branches.len(), clock::now());
        let insert = "INSERT INTO branches (id, stream, number, deployment, first_seen, last_seen, head, head_hash,
            head_time, closed, kept_from, lines, withheld) VALUES (?, ?, ?, ?, ?, ?, 0, '', 0, 0, 1, 0, 0)";
        link.run(sql!(insert, id, self.stream, number, &self.owner.deployment, now, now)).await?;
        let mut new = Branch { id, kept_from: 1, ..Branch::default() };
        if let Some(old) = self.branches.last() {
            let Span { first, last, .. } = *span;
            let detail = format!(
                "the batch from seq {first} to {last} contradicts another that the host signed"
            );
            rows.findings.push(Finding::against_host(Kind::Fork, id, last, detail));
            if first <= old.head && batch.checkpoint().time > Some(old.head_time) {
                let detail =
                    format!("after seq {}, the host's log went back to seq {first}", old.head);
                rows.findings.push(Finding::against_host(Kind::Rollback, id, last, detail));
            }
            // What came before the fork is in the older branch, and is no gap in this one.
            new.head = first - 1;
        }
        self.branches.push(new);
        Ok(number)
    }

    pub(super) async fn save(&self, link: &mut Link) -> Result<()> {
        let update =
            "UPDATE branches SET head = ?, head_hash = ?, head_time = ?, closed = ?, kept_from = ?,
            lines = lines + ?, withheld = withheld + ?, last_seen = ? WHERE id = ?";
        for Branch { id, head, head_hash, head_time, closed, kept_from, lines, withheld } in
            &self.branches
        {
            if *lines != 0 {
                let now = clock::now();
                link.run(sql!(
                    update, *head, head_hash, *head_time, *closed, *kept_from, *lines, *withheld,
                    now, *id
                ))
                .await?;
            }
        }
        Ok(())
    }
}
