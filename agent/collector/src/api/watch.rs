//! `/v1/watch`: events as they are committed, by whichever collector. A watcher is only a cursor,
//! so a slow one loses nothing and is told how far behind it is.

use std::time::{Duration, Instant};

use anyhow::Result;
use axum::response::Response;
use serde::Serialize;

use super::{
    Lines,
    call::{Call, MAX_PAGE, Order},
    events::{Cursor, Event, Scan},
    findings::Finding,
};
use crate::{clock, db::sql, http::Error};

const POLL: Duration = Duration::from_millis(200);
const STATUS_INTERVAL: Duration = Duration::from_secs(2);
/// How far back a tail looks.
const TAIL_PAGES: usize = 32;

#[derive(Serialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
enum Message {
    Event(Event),
    /// One against a host, which has no event.
    Finding(Finding),
    Status {
        cursor: String,
        lag_ms: i64,
    },
}

async fn send(out: &Lines, messages: impl IntoIterator<Item = Message>) -> Result<()> {
    let mut lines = Vec::new();
    for message in messages {
        serde_json::to_writer(&mut lines, &message)?;
        lines.push(b'\n');
    }
    if lines.is_empty() { Ok(()) } else { out.send(lines).await }
}

impl Call {
    async fn top(&self) -> Result<i64> {
        self.link().await?.one(sql!("SELECT position FROM fleet")).await?.number("position")
    }

    async fn tail(&self, mut from: Cursor) -> Result<Vec<Event>> {
        let (wanted, mut found) = (self.filters.tail.unwrap_or(0), Vec::new());
        for _ in 0..TAIL_PAGES {
            if found.len() == wanted {
                break;
            }
            let Scan { events, rest } =
                self.scan(from, i64::MAX, Order::Desc, wanted - found.len()).await?;
            found.extend(events);
            let Some((next, _)) = rest else { break };
            from = next;
        }
        found.reverse();
        Ok(found)
    }

    async fn follow(&self, mut cursor: Cursor, out: &Lines) -> Result<()> {
        send(out, self.tail(cursor).await?.into_iter().map(Message::Event)).await?;
        if self.filters.tail.is_some() {
            send(
                out,
                self.against_hosts(0, cursor.0, true).await?.into_iter().map(Message::Finding),
            )
            .await?;
        }
        let (mut told, mut lagged) = (None::<Instant>, false);
        while !*self.app.stopping.borrow() {
            let (top, mut lag_ms) = (self.top().await?, 0);
            if cursor < Cursor::end_of(top) && (told.is_some() || self.filters.cursor.is_some()) {
                let Scan { events, rest } = self.scan(cursor, top, Order::Asc, MAX_PAGE).await?;
                let next = rest.map_or(Cursor::end_of(top), |(next, _)| next);
                // Findings first: a watcher that is cut off may then see one twice, but misses none.
                let findings = self
                    .against_hosts(cursor.0, next.0, false)
                    .await?
                    .into_iter()
                    .map(Message::Finding);
                send(out, findings.chain(events.into_iter().map(Message::Event))).await?;
                (cursor, lag_ms) =
                    (next, rest.map_or(0, |(_, received)| (clock::now() - received).max(1)));
            }
            // Falling behind and catching up are told at once.
            if std::mem::replace(&mut lagged, lag_ms != 0) != lagged
                || told.is_none_or(|told| told.elapsed() > STATUS_INTERVAL)
            {
                if self.reader.is_revoked(&mut self.link().await?).await? {
                    break;
                }
                send(out, [Message::Status { cursor: cursor.to_string(), lag_ms }]).await?;
                told = Some(Instant::now());
            }
            if !lagged {
                tokio::time::sleep(POLL).await;
            }
        }
        Ok(())
    }
}

pub(super) async fn get(call: Call) -> Result<Response, Error> {
    if call.takes("vm hosting type since tail cursor")?.tail.is_some()
        && call.filters.cursor.is_some()
    {
        return Err(Error::bad_request("give a tail or a cursor, not both"));
    }
    let cursor = match call.cursor()? {
        Some(cursor) => cursor,
        None => Cursor::end_of(call.top().await?),
    };
    Ok(Lines::answer(async move |out| call.follow(cursor, &out).await))
}
