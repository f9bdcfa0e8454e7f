//! Events in the order in which they were committed. What comes later is never put before a
//! cursor, so paging misses nothing and repeats nothing.

use std::{fmt, str::FromStr};

use anyhow::Result;
use axum::response::Response;
use serde::Serialize;
use serde_json::value::RawValue;

use super::call::{Call, Order, Page};
use crate::{
    clock::Time,
    db::{Link, Row, sql},
    http::{Error, json},
};

/// What one page may cost. A page that reaches one of these is short, and has a `next`.
const MAX_BATCHES: usize = 512;
const MAX_SCANNED: i64 = 200_000;
const MAX_BYTES: usize = 4 << 20;

/// A batch's position, and a seq in it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cursor(pub(super) i64, i64);

impl Cursor {
    pub(super) fn end_of(position: i64) -> Self {
        Self(position, i64::MAX)
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self(position, i64::MAX) => write!(f, "{position}"),
            Self(position, seq) => write!(f, "{position}.{seq}"),
        }
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let number = |text: &str| text.parse().map_err(|_| Call::bad_cursor());
        match text.split_once('.') {
            Some((position, seq)) => Ok(Self(number(position)?, number(seq)?)),
            None => number(text).map(Self::end_of),
        }
    }
}

#[derive(Serialize)]
pub(super) struct Event {
    cursor: String,
    tenant: String,
    deployment: String,
    node: String,
    branch: i64,
    seq: i64,
    received: Time,
    /// The bytes that the host sent.
    line: Box<RawValue>,
}

pub(super) fn raw(line: &[u8]) -> Result<Box<RawValue>> {
    Ok(serde_json::from_slice(line)?)
}

pub(super) struct Scan {
    pub(super) events: Vec<Event>,
    /// If there may be more: where to go on, and when the batch there was received.
    pub(super) rest: Option<(Cursor, i64)>,
}

impl Call {
    /// Up to `limit` events beyond `from`, of the batches up to position `top`.
    pub(super) async fn scan(
        &self,
        from: Cursor,
        top: i64,
        order: Order,
        limit: usize,
    ) -> Result<Scan> {
        let (filters, mut link) = (&self.filters, self.link().await?);
        let select = sql!("SELECT t.position, t.tenant, t.deployment, t.branch, t.first_seq, t.last_seq, t.received,
            (SELECT node FROM deployments WHERE id = t.deployment) AS node");
        let (tables, position) = match filters.vm {
            Some(_) => {
                ("FROM vm_batches v JOIN batches t ON t.position = v.position", "v.position")
            }
            None => ("FROM batches t", "t.position"),
        };
        let (low, high, direction) = match order {
            Order::Asc => (from.0.saturating_add((from.1 == i64::MAX).into()), top, "ASC"),
            Order::Desc => (0, from.0.saturating_sub((from.1 == 0).into()).min(top), "DESC"),
        };
        let query = self.scope(select.text(tables)).given("AND v.vm = ?", filters.vm.as_ref());
        let query = query
            .given("AND t.latest >= ?", filters.since.map(|time| time.0))
            .given("AND t.earliest < ?", filters.until.map(|time| time.0))
            .text("AND")
            .text(position)
            .then("BETWEEN ? AND ? ORDER BY", [low.into(), high.into()]);
        let batches = link
            .all(query.text(position).text(direction).then("LIMIT ?", [MAX_BATCHES.into()]))
            .await?;
        let (mut events, mut scanned, mut bytes) = (Vec::new(), 0, 0);
        for (index, batch) in batches.iter().enumerate() {
            let (position, received) = (batch.number("position")?, batch.number("received")?);
            let (mut first, mut last) = (batch.number("first_seq")?, batch.number("last_seq")?);
            match order {
                _ if position != from.0 => {}
                Order::Asc => first = first.max(from.1.saturating_add(1)),
                Order::Desc => last = last.min(from.1.saturating_sub(1)),
            }
            for row in self
                .lines_of(&mut link, batch, (first, last), direction, limit - events.len())
                .await?
            {
                let (seq, line) = (row.number("seq")?, raw(row.get("line")?)?);
                bytes += line.get().len();
                events.push(Event {
                    cursor: Cursor(position, seq).to_string(),
                    tenant: batch.text("tenant")?,
                    deployment: batch.text("deployment")?,
                    node: batch.text("node")?,
                    branch: batch.number("branch")?,
                    seq,
                    received: Time(received),
                    line,
                });
                if events.len() == limit {
                    return Ok(Scan { events, rest: Some((Cursor(position, seq), received)) });
                }
            }
            scanned += last.saturating_sub(first).max(0);
            if scanned > MAX_SCANNED || bytes > MAX_BYTES || index + 1 == MAX_BATCHES {
                let past = if order == Order::Asc {
                    Cursor::end_of(position)
                } else {
                    Cursor(position, 0)
                };
                return Ok(Scan { events, rest: Some((past, received)) });
            }
        }
        Ok(Scan { events, rest: None })
    }

    async fn lines_of(
        &self,
        link: &mut Link,
        batch: &Row,
        (first, last): (i64, i64),
        direction: &'static str,
        limit: usize,
    ) -> Result<Vec<Row>> {
        let filters = &self.filters;
        let query = sql!(
            "SELECT seq, line FROM events WHERE branch = ? AND seq BETWEEN ? AND ?",
            batch.number("branch")?,
            first,
            last
        )
        .given("AND vm = ?", filters.vm.as_ref())
        .given("AND time >= ?", filters.since.map(|time| time.0))
        .given("AND time < ?", filters.until.map(|time| time.0));
        let query = match &filters.types {
            Some(types) => query.text("AND type IN").list(types.splitn(32, ',')),
            None => query,
        };
        link.all(query.text("ORDER BY seq").text(direction).then("LIMIT ?", [limit.into()])).await
    }

    pub(super) fn cursor(&self) -> Result<Option<Cursor>, Error> {
        self.filters.cursor.as_deref().map(str::parse).transpose()
    }
}

pub(super) async fn list(call: Call) -> Result<Response, Error> {
    let order = call.takes("vm hosting type since until order cursor limit")?.order;
    let from =
        call.cursor()?.unwrap_or(Cursor::end_of(if order == Order::Asc { 0 } else { i64::MAX }));
    let Scan { events, rest } = call.scan(from, i64::MAX, order, call.limit()).await?;
    Ok(json(&Page { items: events, next: rest.map(|(cursor, _)| cursor.to_string()) }))
}
