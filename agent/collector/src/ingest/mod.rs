//! From lines whose sender is known to rows, in the order that the checks must have: whose they
//! are, their own signatures, their checkpoints, whether we have them already, and the store.

mod append;
mod assemble;
mod branches;
pub(crate) mod entry;
pub(crate) mod staging;

use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use crosswitness_evidence::{ingest::Owner, keys::VerifyKeys};
use entry::{Entry, Fact};
use serde::Serialize;

use crate::{
    Collector,
    audit::Reason,
    clock,
    db::{Link, sql},
    deployments::Deployment,
};

const MAX_STREAMS: i64 = 1024;
/// A database that has stopped answering does not hold a report for longer.
const DEADLINE: Duration = Duration::from_secs(45);

pub(crate) enum Failure {
    /// Nothing was stored, and to send the same again would not help.
    Refused(Reason),
    /// Nothing is known to be stored, and the sender should try again.
    Unavailable(anyhow::Error),
}

impl From<Reason> for Failure {
    fn from(reason: Reason) -> Self {
        Self::Refused(reason)
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Unavailable(error)
    }
}

/// What became of the lines.
#[derive(Default, Serialize)]
pub(crate) struct Receipt {
    /// With those that were staged before, and are now proven.
    stored: usize,
    duplicates: usize,
    staged: usize,
    /// Lines that their checkpoint, which is here, does not cover.
    #[serde(skip)]
    pub(crate) misfits: usize,
}

/// What is done about lines that their checkpoint does not cover.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Misfits {
    Refuse,
    /// They came one by one, and may be of another branch whose checkpoint is still to come.
    Stage,
}

impl Deployment {
    pub(crate) fn check_claim(&self, claim: &Owner) -> Result<(), Reason> {
        match () {
            () if claim.deployment != self.owner.deployment => Err(Reason::WrongDeployment),
            () if claim.tenant != self.owner.tenant => Err(Reason::WrongTenant),
            () if !self.is_node(&claim.node) => Err(Reason::WrongNode),
            () => Ok(()),
        }
    }

    pub(crate) fn read_line(&self, line: &Bytes, keys: &VerifyKeys) -> Result<Entry, Reason> {
        let entry = Entry::read(line, Some(keys))?;
        match &entry.fact {
            Fact::Started { node } if !self.is_node(node) => Err(Reason::EventOfAnotherNode),
            _ => Ok(entry),
        }
    }
}

/// A stream is the first deployment's that sends any of it. Returns its branches.
async fn claim_stream(
    link: &mut Link,
    stream: &str,
    owner: &Owner,
) -> Result<Vec<branches::Branch>, Failure> {
    let deployment = &owner.deployment;
    let branches = branches::of(link, stream, deployment).await?;
    if !branches.is_empty() {
        return Ok(branches);
    }
    let insert =
        "INSERT INTO streams (id, deployment, first_seen) VALUES (?, ?, ?) ON CONFLICT DO NOTHING";
    link.run(sql!(insert, stream, deployment, clock::now())).await?;
    let find = "SELECT deployment, (SELECT count(*) FROM streams WHERE deployment = ?) AS streams
        FROM streams WHERE id = ?";
    let row = link.one(sql!(find, deployment, stream)).await?;
    match () {
        () if row.text("deployment")? != *deployment => Err(Reason::WrongStream.into()),
        () if row.number("streams")? > MAX_STREAMS => Err(Reason::TooManyStreams.into()),
        () => Ok(branches),
    }
}

impl Collector {
    /// Takes lines of one stream, all or none.
    pub(crate) async fn ingest(
        &self,
        deployment: &Deployment,
        keys: &VerifyKeys,
        entries: Vec<Entry>,
        misfits: Misfits,
    ) -> Result<Receipt, Failure> {
        let _timer = self.metrics.ingest_seconds.start_timer();
        let work =
            tokio::time::timeout(DEADLINE, self.commit(&deployment.owner, keys, entries, misfits));
        let outcome =
            work.await.context("the database does not answer").map_err(Failure::from).flatten();
        if let Err(Failure::Unavailable(_)) = outcome {
            self.hearing.interrupt();
        }
        outcome
    }

    async fn commit(
        &self,
        owner: &Owner,
        keys: &VerifyKeys,
        entries: Vec<Entry>,
        misfits: Misfits,
    ) -> Result<Receipt, Failure> {
        let Some(stream) = entries.first().map(|entry| entry.stream.clone()) else {
            return Ok(Receipt::default());
        };
        if entries.iter().any(|entry| entry.stream != stream) {
            return Err(Reason::Malformed.into());
        }
        let mut link = self.db.write().await?;
        if !Deployment::lock(&mut link, &owner.deployment).await? {
            return Err(Reason::Revoked.into());
        }
        let branches = claim_stream(&mut link, &stream, owner).await?;
        let mut history = branches::History::new(&stream, owner, branches);
        let assemble::Assembled { batches, rest, misfits: misfit_count } =
            assemble::assemble(&mut link, &history, keys, entries).await?;
        if misfit_count != 0 && misfits == Misfits::Refuse {
            return Err(Reason::CheckpointMismatch.into());
        }
        let mut receipt = Receipt { misfits: misfit_count, ..Receipt::default() };
        let mut rows = append::Rows::default();
        for batch in batches {
            match history.place(&mut link, &batch, &mut rows).await? {
                Some(branch) => {
                    receipt.stored += batch.entries.len();
                    rows.add(branch, batch);
                }
                None => receipt.duplicates += batch.entries.len(),
            }
        }
        rows.write_evidence(&mut link, owner).await?;
        let waiting = rest.len();
        receipt.staged = staging::stage(&mut link, &history, rest).await?;
        receipt.duplicates += waiting - receipt.staged;
        history.save(&mut link).await?;
        let findings = rows.write_in_order(&mut link, owner).await?;
        link.commit().await?;
        self.metrics.stored.inc_by(receipt.stored as u64);
        self.metrics.duplicates.inc_by(receipt.duplicates as u64);
        findings
            .iter()
            .for_each(|kind| self.metrics.findings.with_label_values(&[kind.name()]).inc());
        Ok(receipt)
    }
}
