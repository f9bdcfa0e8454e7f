//! Findings, the newest first, and one finding with all that it rests on.

use anyhow::Result;
use axum::{extract::Path, response::Response};
use crosswitness_evidence::envelope::Line;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{
    call::{Call, MAX_PAGE},
    events::raw,
    proof::{Proven, Prover, number},
};
use crate::{
    clock::Time,
    db::{Row, Sql, sql},
    findings::Kind,
    http::{Error, json},
};

const SELECT: &str = "SELECT t.*, (SELECT node FROM deployments WHERE id = t.deployment) AS node,
    (SELECT stream FROM branches WHERE id = t.branch) AS stream,
    (SELECT line FROM events WHERE branch = t.branch AND seq = t.seq AND t.detail IS NULL) AS line FROM findings t";
/// How many lines before a verdict are searched for those that it cites, and for how many of them.
const REACH: i64 = 1_000_000;
const MAX_CITED: usize = 16;

#[derive(Serialize)]
pub(super) struct Finding {
    id: i64,
    kind: String,
    time: Time,
    tenant: String,
    deployment: String,
    node: String,
    stream: String,
    branch: i64,
    seq: i64,
    /// These two are for one against a VM.
    vm: Option<String>,
    line: Option<Box<RawValue>>,
    /// And these for one against a host.
    detail: Option<String>,
    resolved: Option<Time>,
}

impl Finding {
    fn of(row: &Row) -> Result<Self> {
        Ok(Self {
            id: row.number("id")?,
            kind: row.text("kind")?,
            time: Time(row.number("time")?),
            tenant: row.text("tenant")?,
            deployment: row.text("deployment")?,
            node: row.text("node")?,
            stream: row.text("stream")?,
            branch: row.number("branch")?,
            seq: row.number("seq")?,
            vm: row.get("vm")?,
            line: row.get::<Option<&[u8]>>("line")?.map(raw).transpose()?,
            detail: row.get("detail")?,
            resolved: row.get::<Option<i64>>("resolved")?.map(Time),
        })
    }
}

impl Call {
    async fn findings(&self, query: Sql) -> Result<Vec<Finding>> {
        self.link().await?.all(query).await?.iter().map(Finding::of).collect()
    }

    /// Those with positions beyond `after`, up to `last`.
    pub(super) async fn against_hosts(
        &self,
        after: i64,
        last: i64,
        only_standing: bool,
    ) -> Result<Vec<Finding>> {
        let rest = "AND t.detail IS NOT NULL AND t.id > ? AND t.id <= ? ORDER BY t.id LIMIT ?";
        let hosting = "AND t.deployment IN (SELECT deployment FROM vms WHERE id = ?)";
        let query = self.scope(sql!(SELECT)).given(hosting, self.filters.vm.as_ref());
        let query = query.given("AND t.time >= ?", self.filters.since.map(|time| time.0));
        let query = query.text(if only_standing { "AND t.resolved IS NULL" } else { "" });
        self.findings(query.then(rest, [after.into(), last.into(), (16 * MAX_PAGE).into()])).await
    }
}

pub(super) async fn list(call: Call) -> Result<Response, Error> {
    let filters = call.takes("vm hosting kind standing since until cursor limit")?;
    let before =
        filters.cursor.as_ref().map(|cursor| cursor.parse::<i64>().map_err(|_| Call::bad_cursor()));
    let query = call
        .scope(sql!(SELECT))
        .given("AND t.vm = ?", filters.vm.as_ref())
        .given("AND t.kind = ?", filters.kind.map(Kind::name))
        .given("AND t.time >= ?", filters.since.map(|time| time.0))
        .given("AND t.time < ?", filters.until.map(|time| time.0))
        .given("AND t.id < ?", before.transpose()?)
        .text(if filters.standing { "AND t.detail IS NOT NULL AND t.resolved IS NULL" } else { "" })
        .then("ORDER BY t.id DESC LIMIT ?", [(call.limit() + 1).into()]);
    Ok(call.page(call.findings(query).await?, |finding| finding.id.to_string()))
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Citations {
    declared: Vec<String>,
    witnessed: Vec<String>,
}

#[derive(Default, Serialize)]
struct Grounds {
    /// The verdict, or the checkpoint at which a host's log went wrong or ended.
    event: Option<Proven>,
    declared: Vec<Proven>,
    witnessed: Vec<Proven>,
    /// Ids that the verdict cites, and that are not shown.
    absent: Vec<String>,
    /// For a fork or a rollback: what the host had signed for that place before.
    contradicts: Vec<Proven>,
}

impl Prover<'_> {
    async fn cited(
        &mut self,
        finding: &Finding,
        ids: Vec<String>,
        absent: &mut Vec<String>,
    ) -> Result<Vec<Proven>> {
        let mut found = Vec::new();
        let select = "SELECT seq FROM events WHERE branch = ? AND seq BETWEEN ? AND ? AND id = ? ORDER BY seq DESC LIMIT 1";
        for (index, id) in ids.into_iter().enumerate() {
            let query = sql!(select, finding.branch, finding.seq - REACH, finding.seq, &id);
            let row = if index < MAX_CITED && !id.contains('\0') {
                self.link.first(query).await?
            } else {
                None
            };
            match row {
                Some(row) => found.extend(self.prove(finding.branch, row.number("seq")?).await?),
                None => absent.push(id),
            }
        }
        Ok(found)
    }

    async fn grounds(&mut self, finding: &Finding) -> Result<Grounds> {
        let mut grounds =
            Grounds { event: self.prove(finding.branch, finding.seq).await?, ..Grounds::default() };
        let line = finding.line.as_ref().and_then(|line| Line::parse(line.get().as_bytes()).ok());
        let Citations { declared, witnessed } =
            line.and_then(|line| line.data().ok()).unwrap_or_default();
        grounds.declared = self.cited(finding, declared, &mut grounds.absent).await?;
        grounds.witnessed = self.cited(finding, witnessed, &mut grounds.absent).await?;
        if [Kind::Fork, Kind::Rollback].map(Kind::name).contains(&&*finding.kind) {
            let select = "SELECT b.id, coalesce((SELECT min(last_seq) FROM batches WHERE branch = b.id AND last_seq >=
                (SELECT first_seq FROM batches WHERE branch = ? AND last_seq = ?)), b.head) AS seq
                FROM branches b WHERE b.stream = ? AND b.id < ? ORDER BY b.id DESC LIMIT 4";
            for row in self
                .link
                .all(sql!(select, finding.branch, finding.seq, &finding.stream, finding.branch))
                .await?
            {
                grounds
                    .contradicts
                    .extend(self.prove(row.number("id")?, row.number("seq")?).await?);
            }
        }
        Ok(grounds)
    }
}

pub(super) async fn one(call: Call, Path(id): Path<String>) -> Result<Response, Error> {
    #[derive(Serialize)]
    struct Answer {
        #[serde(flatten)]
        finding: Finding,
        #[serde(flatten)]
        grounds: Grounds,
    }
    call.takes("")?;
    let query = call.scope(sql!(SELECT)).then("AND t.id = ?", [number(&id)?.into()]);
    let finding = call.findings(query).await?.pop().ok_or(Error::NOT_FOUND)?;
    let grounds = Prover { call: &call, link: call.link().await? }.grounds(&finding).await?;
    Ok(json(&Answer { finding, grounds }))
}
