//! Lines that wait for the rest of their batch, or for their key. Nothing here is evidence yet.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, anyhow};
use bytes::Bytes;
use crosswitness_evidence::{batch::Hash, keys::VerifyKeys};

use super::{Failure, Misfits, branches::History, entry::Entry};
use crate::{
    Collector,
    audit::Reason,
    clock,
    db::{Link, Value, sql},
    deployments::Deployment,
};

/// For each deployment. Beyond it, the oldest lines go.
const MAX_STAGED_BYTES: i64 = 256 << 20;
const MAX_LOOKED_AT: i64 = 65_536;
const LISTED: usize = 512;

type Key = (u64, Hash);

/// What is staged in a range of one stream: each line's size, and what a checkpoint covers from.
pub(super) struct Shelf<'a> {
    stream: &'a str,
    pub(super) lines: BTreeMap<Key, (usize, Option<u64>)>,
}

impl<'a> Shelf<'a> {
    pub(super) async fn look(
        link: &mut Link,
        stream: &'a str,
        low: u64,
        high: u64,
    ) -> Result<Self> {
        let select =
            "SELECT seq, hash, bytes, covers FROM staged WHERE stream = ? AND seq BETWEEN ? AND ?
            ORDER BY seq LIMIT ?";
        let mut lines = BTreeMap::new();
        for row in link.all(sql!(select, stream, low, high, MAX_LOOKED_AT)).await? {
            let covers = row.get::<Option<i64>>("covers")?.map(|first| first as u64);
            let key = (row.count("seq")?, row.get::<&[u8]>("hash")?.try_into()?);
            lines.insert(key, (row.count("bytes")? as usize, covers));
        }
        Ok(Self { stream, lines })
    }

    /// Each with the first seq that it covers.
    pub(super) fn checkpoints(&self) -> impl Iterator<Item = (u64, Key)> {
        self.lines.iter().filter_map(|(key, (_, covers))| Some(((*covers)?, *key)))
    }

    pub(super) fn size_of(&self, keys: &[Key]) -> usize {
        keys.iter().filter_map(|key| self.lines.get(key)).map(|(bytes, _)| bytes).sum()
    }

    /// `keys` are in order.
    fn statements(&self, start: &'static str, keys: &[Key]) -> Vec<crate::db::Sql> {
        let statement = |keys: &[Key]| {
            let range = [self.stream.into(), keys[0].0.into(), keys[keys.len() - 1].0.into()];
            sql!(start)
                .then("FROM staged WHERE stream = ? AND seq BETWEEN ? AND ? AND hash IN", range)
                .list(keys.iter().map(|(_, hash)| hash))
        };
        keys.chunks(LISTED).map(statement).collect()
    }

    /// Checks their signatures again, since the deployment may have other keys by now.
    pub(super) async fn fetch(
        &self,
        link: &mut Link,
        wanted: &[Key],
        keys: &VerifyKeys,
    ) -> Result<BTreeMap<Key, Entry>> {
        let mut found = BTreeMap::new();
        for statement in self.statements("SELECT line", wanted) {
            for row in link.all(statement).await? {
                let entry = Entry::read(&Bytes::copy_from_slice(row.get("line")?), Some(keys));
                found.extend(entry.map(|entry| ((entry.seq, entry.hash), entry)));
            }
        }
        Ok(found)
    }

    pub(super) async fn remove(&mut self, link: &mut Link, keys: &[Key]) -> Result<()> {
        let keys: Vec<Key> = keys.iter().copied().collect::<BTreeSet<_>>().into_iter().collect();
        for statement in self.statements("DELETE", &keys) {
            link.run(statement).await?;
        }
        Ok(())
    }
}

/// Stages those that are not stored already, and returns their number.
pub(super) async fn stage(
    link: &mut Link,
    history: &History<'_>,
    mut entries: Vec<Entry>,
) -> Result<usize> {
    let seqs: Vec<u64> =
        entries.iter().map(|entry| entry.seq).filter(|seq| history.reaches(*seq)).collect();
    let stored: BTreeSet<Hash> =
        history.lines(link, &seqs).await?.iter().map(|entry| entry.hash).collect();
    entries.retain(|entry| !stored.contains(&entry.hash));
    let (count, now) = (entries.len(), clock::now());
    let row = |entry: Entry| {
        [
            Value::from(history.stream),
            entry.seq.into(),
            (&entry.hash).into(),
            (&history.owner.deployment).into(),
            entry.cover.map(|cover| cover.first as i64).into(),
            entry.line.len().into(),
            now.into(),
            entry.line.into(),
        ]
    };
    let columns = "staged (stream, seq, hash, deployment, covers, bytes, received, line)";
    link.insert(columns, entries.into_iter().map(row).collect(), "ON CONFLICT DO NOTHING").await?;
    Ok(count)
}

impl Collector {
    /// Proves what a new key allows, and keeps each deployment within its share.
    pub(crate) async fn tend_staged(&self) -> Result<()> {
        let amended = sql!("SELECT id FROM deployments WHERE recheck = 1 AND revoked IS NULL");
        let amended = self.db.read().await?.all(amended).await?;
        for row in amended {
            self.recheck(&row.text("id")?).await?;
        }
        let sizes = sql!(
            "SELECT deployment, CAST(sum(bytes) AS BIGINT) AS bytes FROM staged GROUP BY deployment"
        );
        let (sizes, mut total) = (self.db.read().await?.all(sizes).await?, 0);
        for row in sizes {
            let (deployment, bytes) = (row.text("deployment")?, row.number("bytes")?);
            total += bytes;
            if bytes > MAX_STAGED_BYTES {
                self.evict(&deployment, bytes - MAX_STAGED_BYTES).await?;
            }
        }
        self.metrics.staged_bytes.set(total);
        Ok(())
    }

    async fn recheck(&self, id: &str) -> Result<()> {
        let mut link = self.db.read().await?;
        let terms = link
            .one(sql!("SELECT terms FROM deployments WHERE id = ?", id))
            .await?
            .text("terms")?;
        let deployment =
            Deployment::find(&mut link, id).await?.ok_or_else(|| anyhow!("{id} is gone"))?;
        drop(link);
        let (keys, mut after) = (deployment.keys(&self.hmac_keys)?, (String::new(), 0));
        let next =
            "SELECT stream, seq, line FROM staged WHERE deployment = ? AND covers IS NOT NULL
            AND (stream, seq) > (?, ?) ORDER BY stream, seq LIMIT 256";
        loop {
            let rows = self.db.read().await?.all(sql!(next, id, &after.0, after.1)).await?;
            if rows.is_empty() {
                break;
            }
            for row in rows {
                after = (row.text("stream")?, row.number("seq")?);
                let checkpoint =
                    Entry::read(&Bytes::copy_from_slice(row.get("line")?), Some(&keys));
                let known = checkpoint.into_iter().filter(|entry| !entry.key_is_unknown).collect();
                if let Err(Failure::Unavailable(error)) =
                    self.ingest(&deployment, &keys, known, Misfits::Stage).await
                {
                    return Err(error);
                }
            }
        }
        // Not if it has been amended again meanwhile.
        let mut link = self.db.write().await?;
        link.run(sql!("UPDATE deployments SET recheck = 0 WHERE id = ? AND terms = ?", id, terms))
            .await?;
        link.commit().await
    }

    async fn evict(&self, deployment: &str, excess: i64) -> Result<()> {
        let mut link = self.db.write().await?;
        Deployment::lock(&mut link, deployment).await?;
        let delete = "DELETE FROM staged WHERE deployment = ? AND received <= (SELECT min(received) FROM
            (SELECT received, sum(bytes) OVER (ORDER BY received) AS so_far FROM staged WHERE deployment = ?) s
            WHERE so_far >= ?) RETURNING seq";
        let lost = link.all(sql!(delete, deployment, deployment, excess)).await?.len();
        link.commit().await?;
        self.audit.refuse(Reason::NeverProven, "staging", Some(deployment), lost as u64);
        Ok(())
    }
}
