//! Witnesses the hosts in turn: what never came, and who has stopped sending.
//!
//! Invariant: time in which this collector could not hear counts against no host.

use std::{
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering},
    },
    time::{Duration, Instant},
};

use anyhow::Result;
use crosswitness_evidence::ingest::Owner;

use crate::{
    Collector, audit, clock,
    db::{self, Row, sql},
    deployments::Deployment,
    findings::{self, Finding, Kind},
};

const LONGEST_TURN: Duration = Duration::from_secs(5);
const AUDIT_TURN: Duration = Duration::from_secs(1);
const TRIM_INTERVAL: Duration = Duration::from_secs(60);

/// Lines that are missing from a branch. Before the first that came, the host's retention may
/// have cut them, and word of that may still be in its backlog.
const GAPS: &str =
    "SELECT d.id AS deployment, d.tenant, d.node, g.branch, g.first_seq AS seq, g.last_seq
    FROM gaps g JOIN branches b ON b.id = g.branch JOIN deployments d ON d.id = b.deployment
    WHERE g.finding IS NULL AND g.since < ? AND d.revoked IS NULL AND g.last_seq >= b.kept_from
    AND (g.first_seq > 1 OR b.head_time >= b.first_seen OR b.last_seen < ?) LIMIT 256";
/// Each deployment's branch that was last heard from, if that is long ago.
const QUIET: &str = "SELECT d.id AS deployment, d.tenant, d.node, b.id AS branch, b.head AS seq, b.closed, b.last_seen
    FROM deployments d JOIN branches b ON b.id =
        (SELECT id FROM branches WHERE deployment = d.id ORDER BY last_seen DESC, id DESC LIMIT 1)
    WHERE d.revoked IS NULL AND b.last_seen < ? AND NOT EXISTS (SELECT 1 FROM findings
        WHERE deployment = d.id AND kind = 'quiet' AND detail IS NOT NULL AND resolved IS NULL) LIMIT 256";
/// Streams that broke off, and whose host has since begun another.
const ABANDONED: &str = "SELECT d.id AS deployment, d.tenant, d.node, b.id AS branch, b.head AS seq
    FROM branches b JOIN deployments d ON d.id = b.deployment
    WHERE d.revoked IS NULL AND b.closed = 0 AND b.last_seen < ?
    AND NOT EXISTS (SELECT 1 FROM branches WHERE stream = b.stream AND number > b.number)
    AND EXISTS (SELECT 1 FROM branches WHERE deployment = d.id AND stream <> b.stream AND first_seen > b.first_seen)
    AND NOT EXISTS (SELECT 1 FROM findings WHERE deployment = d.id AND kind = 'rollback'
        AND detail IS NOT NULL AND resolved IS NULL AND branch = b.id AND seq = b.head) LIMIT 256";
const RESOLVE: &str = "UPDATE findings SET resolved = ? WHERE detail IS NOT NULL AND resolved IS NULL AND (
    kind = 'gap' AND NOT EXISTS (SELECT 1 FROM gaps g JOIN branches b ON b.id = g.branch
        WHERE g.branch = findings.branch AND g.finding = findings.id AND g.last_seq >= b.kept_from)
    OR kind = 'quiet' AND (EXISTS (SELECT 1 FROM branches WHERE deployment = findings.deployment AND last_seen > findings.time)
        OR EXISTS (SELECT 1 FROM deployments WHERE id = findings.deployment AND revoked IS NOT NULL)))";

/// Since when this collector has been able to hear every host.
pub(crate) struct Hearing {
    since: AtomicI64,
    pub(crate) patience: Duration,
}

impl Hearing {
    pub(crate) fn new(patience: Duration) -> Self {
        Self { since: clock::now().into(), patience }
    }

    pub(crate) fn interrupt(&self) {
        self.since.store(clock::now(), Ordering::Relaxed);
    }

    /// What has not come since this time is overdue. `None` while that could be our own fault.
    fn overdue_since(&self) -> Option<i64> {
        let limit = clock::now() - self.patience.as_millis() as i64;
        (self.since.load(Ordering::Relaxed) <= limit).then_some(limit)
    }
}

pub(crate) async fn run(collector: Arc<Collector>) {
    let (Collector { hearing, metrics, .. }, mut failing) = (&*collector, false);
    let (turn, mut last) = (LONGEST_TURN.min(hearing.patience / 4), clock::now());
    loop {
        // We were stopped, or the clock was set.
        if clock::now().abs_diff(last) > (hearing.patience / 2 + turn).as_millis() as u64 {
            hearing.interrupt();
        }
        last = clock::now();
        let outcome = collector.examine_hosts().await;
        metrics.up.with_label_values(&["database"]).set(outcome.is_ok().into());
        match (&outcome, std::mem::replace(&mut failing, outcome.is_err())) {
            (Err(error), false) => tracing::error!("the database fails: {error:#}"),
            (Ok(()), true) => tracing::info!("the database works again"),
            _ => {}
        }
        if failing {
            hearing.interrupt();
        }
        tokio::time::sleep(turn).await;
    }
}

/// Writes the audit log, and tends the staged lines. A failure is tried again at the next turn.
pub(crate) async fn keep_house(collector: Arc<Collector>) {
    let mut trimmed = Instant::now();
    let audit = async {
        loop {
            tokio::time::sleep(AUDIT_TURN).await;
            let _ = collector.audit.flush(&collector.db).await;
            if trimmed.elapsed() > TRIM_INTERVAL && audit::trim(&collector.db).await.is_ok() {
                trimmed = Instant::now();
            }
        }
    };
    let staged = async {
        loop {
            if let Err(error) = collector.tend_staged().await {
                tracing::debug!("cannot tend the staged lines: {error:#}");
            }
            tokio::time::sleep(LONGEST_TURN.min(collector.hearing.patience / 4)).await;
        }
    };
    tokio::join!(audit, staged);
}

fn detail(kind: Kind, row: &Row) -> Result<String> {
    let seq = row.number("seq")?;
    Ok(match kind {
        Kind::Gap => format!("seq {seq} to {} never came", row.number("last_seq")?),
        Kind::Quiet => {
            let how = if row.number("closed")? != 0 {
                "stopped cleanly"
            } else {
                "did not say that it stops"
            };
            format!(
                "nothing has come since {}; the agent {how}",
                clock::text(row.number("last_seen")?)
            )
        }
        _ => format!("the host's log broke off at seq {seq}, and it began a new one"),
    })
}

impl Collector {
    async fn examine_hosts(&self) -> Result<()> {
        let mut link = self.db.write().await?;
        link.run(sql!(RESOLVE, clock::now())).await?;
        link.commit().await?;
        if let Some(limit) = self.hearing.overdue_since() {
            let searches = [
                (Kind::Gap, sql!(GAPS, limit, limit)),
                (Kind::Quiet, sql!(QUIET, limit)),
                (Kind::Rollback, sql!(ABANDONED, limit)),
            ];
            for (kind, search) in searches {
                let suspects = self.db.read().await?.all(search.clone()).await?;
                let mut ids = suspects
                    .iter()
                    .map(|row| row.text("deployment"))
                    .collect::<Result<Vec<_>>>()?;
                ids.sort();
                ids.dedup();
                for id in ids {
                    self.accuse(&id, kind, search.clone()).await?;
                }
            }
        }
        let count = "SELECT kind, count(*) AS count FROM findings WHERE detail IS NOT NULL AND resolved IS NULL GROUP BY kind";
        let counts = self.db.read().await?.all(sql!(count)).await?;
        for kind in Kind::OF_HOSTS.map(Kind::name) {
            let row = counts.iter().find(|row| row.text("kind").is_ok_and(|name| name == kind));
            self.metrics
                .standing
                .with_label_values(&[kind])
                .set(row.map_or(Ok(0), |row| row.number("count"))?);
        }
        Ok(())
    }

    /// Searches again under the deployment's lock, so that no report and no other collector is
    /// in the middle of changing the answer.
    async fn accuse(&self, deployment: &str, kind: Kind, search: db::Sql) -> Result<()> {
        let (mut link, mut made) = (self.db.write().await?, 0);
        Deployment::lock(&mut link, deployment).await?;
        for row in link.all(search).await? {
            if row.text("deployment")? != deployment {
                continue;
            }
            let owner = Owner {
                deployment: deployment.into(),
                node: row.text("node")?,
                tenant: row.text("tenant")?,
            };
            let (branch, seq, detail) =
                (row.number("branch")?, row.count("seq")?, detail(kind, &row)?);
            tracing::warn!(deployment, "{} on {}: {detail}", kind.name(), owner.node);
            let id = db::take_positions(&mut link, 1).await?;
            findings::store(
                &mut link,
                &owner,
                id,
                &[Finding::against_host(kind, branch, seq, detail)],
            )
            .await?;
            if kind == Kind::Gap {
                link.run(sql!(
                    "UPDATE gaps SET finding = ? WHERE branch = ? AND first_seq = ?",
                    id,
                    branch,
                    seq
                ))
                .await?;
            }
            made += 1;
        }
        link.commit().await?;
        self.metrics.findings.with_label_values(&[kind.name()]).inc_by(made);
        Ok(())
    }
}
