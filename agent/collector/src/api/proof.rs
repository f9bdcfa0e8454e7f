//! One event, and the proof that its host signed it. It is worked out afresh from the stored bytes.

use anyhow::{Context, Result};
use axum::{extract::Path, response::Response};
use crosswitness_evidence::batch::{Hash, Piece, audit_path};
use serde::Serialize;

use super::call::Call;
use crate::{
    db::{Link, sql},
    deployments::Deployment,
    http::{Error, json},
};

/// The lines are strings, so that their bytes survive any JSON parser.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Proven {
    branch: i64,
    seq: i64,
    pub(super) line: String,
    checkpoint: String,
    /// RFC 9162's inclusion proof. A checkpoint is in no tree, and has none.
    leaf_index: Option<usize>,
    tree_size: usize,
    path: Vec<String>,
    /// The batch gives the checkpoint's root, and one of the host's keys has signed that.
    verified: bool,
}

pub(super) struct Prover<'a> {
    pub(super) call: &'a Call,
    pub(super) link: Link,
}

impl Prover<'_> {
    /// `None` also if it is not the caller's to see.
    pub(super) async fn prove(&mut self, branch: i64, seq: i64) -> Result<Option<Proven>> {
        let query =
            self.call.reader.sees(sql!("SELECT first_seq, last_seq, deployment FROM batches t"));
        let query = query.then(
            "AND branch = ? AND last_seq >= ? ORDER BY last_seq LIMIT 1",
            [branch.into(), seq.into()],
        );
        let Some(batch) = self.link.first(query).await? else { return Ok(None) };
        let deployment = Deployment::find(&mut self.link, batch.get("deployment")?).await?;
        let keys =
            deployment.context("a deployment is gone")?.keys(&self.call.app.collector.hmac_keys)?;
        let select =
            "SELECT seq, line FROM events WHERE branch = ? AND seq BETWEEN ? AND ? ORDER BY seq";
        let rows = self
            .link
            .all(sql!(select, branch, batch.number("first_seq")?, batch.number("last_seq")?))
            .await?;
        let Some(index) =
            rows.iter().position(|row| row.number("seq").is_ok_and(|found| found == seq))
        else {
            return Ok(None);
        };
        let lines = rows.iter().map(|row| row.get("line")).collect::<Result<Vec<&[u8]>>>()?;
        let (checkpoint, covered) = lines.split_last().context("a batch is empty")?;
        let leaves: Vec<Hash> = covered
            .iter()
            .map(|line| Piece::read(line).map_or([0; 32], |piece| piece.hash))
            .collect();
        let verified = Piece::read(checkpoint).is_ok_and(|piece| {
            piece.check(&keys) == Ok(true) && piece.cover.is_some_and(|cover| cover.proves(&leaves))
        });
        let leaf_index = Some(index).filter(|index| *index < leaves.len());
        let path = leaf_index
            .iter()
            .flat_map(|index| audit_path(&leaves, *index))
            .map(hex::encode)
            .collect();
        let [line, checkpoint] =
            [lines[index], checkpoint].map(|line| String::from_utf8_lossy(line).into());
        Ok(Some(Proven {
            branch,
            seq,
            line,
            checkpoint,
            leaf_index,
            tree_size: leaves.len(),
            path,
            verified,
        }))
    }
}

pub(super) fn number(text: &str) -> Result<i64, Error> {
    text.parse().map_err(|_| Error::NOT_FOUND)
}

pub(super) async fn one(
    call: Call,
    Path((branch, seq)): Path<(String, String)>,
) -> Result<Response, Error> {
    call.takes("")?;
    let proven = Prover { call: &call, link: call.link().await? }
        .prove(number(&branch)?, number(&seq)?)
        .await?;
    Ok(json(&proven.ok_or(Error::NOT_FOUND)?))
}
