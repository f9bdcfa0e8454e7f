//! The read API.
//!
//! Invariant: every query starts from [`call::Call::scope`], or the token's part of it, or from a row
//! that such a query gave.

mod call;
mod events;
mod export;
mod findings;
mod inventory;
mod proof;
mod watch;

use std::sync::Arc;

use axum::{
    Router,
    body::Body,
    http::header,
    response::{IntoResponse, Response},
    routing::get,
};
use futures_util::stream;
use tokio::sync::mpsc;

use crate::http::App;

pub(crate) fn routes() -> Router<Arc<App>> {
    Router::new()
        .route("/v1/hosts", get(inventory::hosts))
        .route("/v1/vms", get(inventory::vms))
        .route("/v1/usage", get(inventory::usage))
        .route("/v1/keys", get(inventory::keys))
        .route("/v1/findings", get(findings::list))
        .route("/v1/findings/{id}", get(findings::one))
        .route("/v1/events", get(events::list))
        .route("/v1/events/{branch}/{seq}", get(proof::one))
        .route("/v1/watch", get(watch::get))
        .route("/v1/export", get(export::get))
}

/// Where an answer of JSON Lines is written. It waits for a slow reader, and holds no connection
/// to the database meanwhile.
struct Lines(mpsc::Sender<anyhow::Result<Vec<u8>>>);

impl Lines {
    async fn send(&self, lines: Vec<u8>) -> anyhow::Result<()> {
        Ok(self
            .0
            .send(Ok(lines))
            .await
            .map_err(|_| std::io::Error::from(std::io::ErrorKind::BrokenPipe))?)
    }

    /// A failure breaks the connection off, so that half an answer cannot pass for all of it.
    fn answer<F: Future<Output = anyhow::Result<()>> + Send + 'static>(
        write: impl FnOnce(Self) -> F,
    ) -> Response {
        let (sender, mut receiver) = mpsc::channel(1);
        let work = write(Self(sender.clone()));
        tokio::spawn(async move {
            if let Err(error) = work.await
                && !sender.is_closed()
            {
                tracing::warn!("an answer was broken off: {error:#}");
                let _ = sender.send(Err(error)).await;
            }
        });
        let body = Body::from_stream(stream::poll_fn(move |context| receiver.poll_recv(context)));
        ([(header::CONTENT_TYPE, "application/x-ndjson")], body).into_response()
    }
}
