//! `/v1/export`: whole batches, byte for byte and in their streams' order, for `verify` to read.

use anyhow::Result;
use axum::{http::StatusCode, response::Response};
use crosswitness_evidence::{envelope::Line, extract::Extractor};

use super::{Lines, call::Call, inventory::HOSTS};
use crate::{db::sql, http::Error};

const READ_BYTES: i64 = 2 << 20;

/// The batches of one branch whose checkpoints lie in a range.
struct Part {
    branch: i64,
    after: i64,
    last: i64,
}

impl Call {
    async fn parts(&self) -> Result<Vec<Part>, Error> {
        let (filters, mut link) = (&self.filters, self.link().await?);
        let select = sql!("SELECT b.id, b.stream, b.head, b.withheld").text(HOSTS);
        let query = self
            .scope(select.text(
                "JOIN branches b ON b.deployment = t.deployment JOIN streams s ON s.id = b.stream",
            ))
            .given("AND b.stream = ?", filters.stream.as_ref())
            .given("AND b.number <= ?", filters.branch.map(i64::from))
            .given(
                "AND t.deployment IN (SELECT deployment FROM vms WHERE id = ?)",
                filters.vm.as_ref(),
            );
        let branches =
            link.all(query.text("ORDER BY s.first_seen DESC, s.id, b.number DESC")).await?;
        let (mut parts, mut ceiling) = (Vec::new(), i64::MAX);
        for row in branches {
            if filters.vm.is_some() && row.number("withheld")? != 0 {
                let why = "its host withholds events, so one VM's cannot be proven whole; ask with hosting in place of vm";
                return Err(Error(StatusCode::CONFLICT, why.into()));
            }
            let mut part = Part {
                branch: row.number("id")?,
                after: 0,
                last: row.number("head")?.min(ceiling),
            };
            let mut edge = async |select, time: i64, none| {
                let found = link.first(sql!(select, part.branch, time)).await?;
                found.map_or(Ok(none), |row| row.number("seq"))
            };
            let first = "SELECT first_seq - 1 AS seq FROM batches WHERE branch = ? AND latest >= ? ORDER BY last_seq LIMIT 1";
            // One history is a branch, and before it what it was grown from.
            if filters.branch.is_some() {
                ceiling = ceiling.min(edge(first, i64::MIN, i64::MAX).await?);
            }
            if let Some(since) = filters.since {
                part.after = edge(first, since.0, i64::MAX).await?;
            }
            if let Some(until) = filters.until {
                let last = "SELECT last_seq AS seq FROM batches WHERE branch = ? AND earliest < ? ORDER BY last_seq DESC LIMIT 1";
                part.last = part.last.min(edge(last, until.0, 0).await?);
            }
            parts.push(part);
        }
        parts.reverse();
        Ok(parts)
    }

    /// The next lines of a part, which it then no longer has. Empty at its end.
    async fn read(&self, part: &mut Part) -> Result<Vec<u8>> {
        let (mut link, vm) = (self.link().await?, self.filters.vm.as_ref());
        anyhow::ensure!(!self.reader.is_revoked(&mut link).await?, "its token has been revoked");
        let select = "SELECT first_seq, last_seq, bytes FROM batches b WHERE branch = ? AND last_seq > ? AND last_seq <= ?";
        let query = sql!(select, part.branch, part.after, part.last).given(
            "AND EXISTS (SELECT 1 FROM vm_batches WHERE vm = ? AND position = b.position)",
            vm,
        );
        let (mut first, mut bytes) = (None, 0);
        for batch in link.all(query.text("ORDER BY last_seq LIMIT 256")).await? {
            if first.is_some()
                && (bytes > READ_BYTES || batch.number("first_seq")? != part.after + 1)
            {
                break;
            }
            first.get_or_insert(batch.number("first_seq")?);
            (part.after, bytes) = (batch.number("last_seq")?, bytes + batch.number("bytes")?);
        }
        let mut lines = Vec::with_capacity(bytes as usize);
        let select =
            "SELECT line FROM events WHERE branch = ? AND seq BETWEEN ? AND ? ORDER BY seq";
        for row in
            link.all(sql!(select, part.branch, first.unwrap_or(i64::MAX), part.after)).await?
        {
            lines.extend_from_slice(row.get("line")?);
            lines.push(b'\n');
        }
        Ok(lines)
    }

    async fn export(&self, parts: Vec<Part>, out: &Lines) -> Result<()> {
        let mut extractor = self.filters.vm.as_ref().map(|vm| Extractor::new(vm, Vec::new()));
        for mut part in parts {
            while let Some(mut lines) =
                Some(self.read(&mut part).await?).filter(|lines| !lines.is_empty())
            {
                if let Some(extractor) = &mut extractor {
                    for line in lines.trim_ascii_end().split(|byte| *byte == b'\n') {
                        extractor.push(&Line::parse(line)?)?;
                    }
                    lines = std::mem::take(extractor.output());
                }
                out.send(lines).await?;
            }
        }
        Ok(())
    }
}

pub(super) async fn get(call: Call) -> Result<Response, Error> {
    if call.takes("vm hosting stream branch since until")?.branch.is_some()
        && call.filters.stream.is_none()
    {
        return Err(Error::bad_request("a branch is of one stream; give that too"));
    }
    let parts = call.parts().await?;
    if parts.is_empty() {
        return Err(Error(StatusCode::NOT_FOUND, "no host with evidence matches".into()));
    }
    Ok(Lines::answer(async move |out| call.export(parts, &out).await))
}
