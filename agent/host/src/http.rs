//! `/healthz`, `/readyz` and `/metrics`.

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use anyhow::{Context, Result};
use axum::{Router, extract::State, http::StatusCode, routing::get};
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::{
    net::TcpListener,
    task::{self, JoinHandle},
    time,
};

use crate::metrics::METRICS;

const DEFAULT_ADDRESS: &str = "127.0.0.1:9464";
const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const PATIENCE: Duration = Duration::from_secs(30);

/// What keeps the agent from being ready, by who says so.
#[derive(Clone, Default)]
pub(crate) struct Readiness(Arc<Mutex<BTreeMap<String, String>>>);

impl Readiness {
    pub(crate) fn set(&self, who: &str, obstacle: Option<String>) {
        match obstacle {
            Some(obstacle) => self.lock().insert(who.into(), obstacle),
            None => self.lock().remove(who),
        };
    }

    pub(crate) fn all(&self) -> BTreeMap<String, String> {
        self.lock().clone()
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<String, String>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// An address that the operator chose must work. The default one is given up if it is taken.
pub(crate) async fn serve(address: Option<SocketAddr>, readiness: Readiness) -> Result<()> {
    let listener = match address {
        Some(address) => TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address}; check http.listen"))?,
        None => match TcpListener::bind(DEFAULT_ADDRESS).await {
            Ok(listener) => listener,
            Err(error) => {
                tracing::warn!(
                    "no health checks or metrics: {DEFAULT_ADDRESS}: {error}; set http.listen"
                );
                return Ok(());
            }
        },
    };
    tracing::info!("health checks and metrics are on http://{}", listener.local_addr()?);
    let routes = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route(
            "/metrics",
            get(async || ([("content-type", prometheus::TEXT_FORMAT)], METRICS.text())),
        )
        .with_state(readiness);
    tokio::spawn(accept(listener, routes));
    Ok(())
}

/// Whoever can reach the port must not get at the descriptors and the memory that VMs need. So
/// connections are few, and the oldest makes way, which keeps idle ones from failing a probe.
async fn accept(listener: TcpListener, routes: Router) {
    let mut open = VecDeque::<JoinHandle<_>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        open.retain(|connection| !connection.is_finished());
        if open.len() == MAX_CONNECTIONS {
            open.pop_front().inspect(JoinHandle::abort);
        }
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        open.push_back(tokio::spawn(time::timeout(PATIENCE, connection)));
        task::yield_now().await;
    }
}

async fn ready(State(readiness): State<Readiness>) -> (StatusCode, String) {
    let obstacles: String =
        readiness.lock().iter().map(|(who, why)| format!("{who}: {why}\n")).collect();
    match obstacles.is_empty() {
        true => (StatusCode::OK, "ready\n".into()),
        false => (StatusCode::SERVICE_UNAVAILABLE, obstacles),
    }
}
