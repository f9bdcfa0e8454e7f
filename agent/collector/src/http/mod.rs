//! The routes, and what they share.

mod budget;
mod error;
mod report;
mod server;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::State,
    http::{HeaderName, HeaderValue, StatusCode, header},
    middleware::map_response,
    response::{IntoResponse, Response},
    routing::{get, post},
};
pub(crate) use budget::{Budget, Share};
use crosswitness_evidence::ingest::{MAX_REPORT_BYTES, ROUTE};
pub(crate) use error::Error;
use serde_json::json;
pub(crate) use server::Options;
use tokio::sync::watch;

use crate::{Collector, api, audit::Reason, db::sql};

const PROBE_TIME: Duration = Duration::from_secs(2);
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
const HEADERS: [(HeaderName, &str); 4] = [
    (header::CONTENT_SECURITY_POLICY, POLICY),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::CACHE_CONTROL, "no-store"),
];
const SCRIPT: &str = "text/javascript; charset=utf-8";
const WEB: [(&str, &str, &str); 8] = [
    ("/", "text/html; charset=utf-8", include_str!("../../web/index.html")),
    (
        "/style.css",
        "text/css",
        concat!(
            include_str!("../../../host/src/report/report.css"),
            include_str!("../../web/style.css")
        ),
    ),
    ("/main.js", SCRIPT, include_str!("../../web/main.js")),
    ("/api.js", SCRIPT, include_str!("../../web/api.js")),
    ("/parts.js", SCRIPT, include_str!("../../web/parts.js")),
    ("/fleet.js", SCRIPT, include_str!("../../web/fleet.js")),
    ("/vm.js", SCRIPT, include_str!("../../web/vm.js")),
    ("/finding.js", SCRIPT, include_str!("../../web/finding.js")),
];

#[derive(Clone)]
pub(crate) struct Peer {
    source: Arc<str>,
    /// It has shown a certificate that we trust.
    certified: bool,
}

pub(crate) struct App {
    pub(crate) collector: Arc<Collector>,
    /// Bytes of reports, by address and deployment.
    bodies: Budget,
    /// Answers under way, by tenant.
    pub(crate) answers: Budget,
    needs_certificate: bool,
    pub(crate) stopping: watch::Receiver<bool>,
}

pub(crate) fn json(value: &impl serde::Serialize) -> Response {
    let text = serde_json::to_string(value).expect("answers have text keys");
    ([(header::CONTENT_TYPE, "application/json")], text + "\n").into_response()
}

impl App {
    fn routes(
        collector: Arc<Collector>,
        needs_certificate: bool,
        stopping: watch::Receiver<bool>,
    ) -> Router {
        let (bodies, answers) =
            (Budget::new(16 * MAX_REPORT_BYTES, 2 * MAX_REPORT_BYTES), Budget::new(128, 32));
        let page = |routes: Router<_>, (path, kind, text)| {
            routes.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
        };
        let metrics = async |State(app): State<Arc<Self>>| {
            ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], app.collector.metrics.text())
        };
        let guard = async |mut response: Response| {
            response
                .headers_mut()
                .extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
            response
        };
        WEB.into_iter()
            .fold(api::routes(), page)
            .route(ROUTE, post(report::post))
            .route("/health", get(health))
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics))
            .fallback(async || Error::NOT_FOUND)
            .layer(map_response(guard))
            .with_state(Self { collector, bodies, answers, needs_certificate, stopping }.into())
    }

    pub(crate) fn check_certificate(&self, peer: &Peer) -> Result<(), Reason> {
        if self.needs_certificate && !peer.certified {
            Err(Reason::NoClientCertificate)
        } else {
            Ok(())
        }
    }

    pub(crate) fn refuse(&self, reason: Reason, peer: &Peer, deployment: Option<&str>) -> Error {
        self.collector.audit.refuse(reason, &peer.source, deployment, 1);
        reason.into()
    }

    async fn has_database(&self) -> bool {
        let ask =
            async { self.collector.db.read().await?.one(sql!("SELECT position FROM fleet")).await };
        matches!(tokio::time::timeout(PROBE_TIME, ask).await, Ok(Ok(_)))
    }
}

async fn ready(State(app): State<Arc<App>>) -> (StatusCode, &'static str) {
    match app.has_database().await {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "the database does not answer\n"),
    }
}

/// Without JetStream it is degraded and still ready, since it can take reports and answer.
async fn health(State(app): State<Arc<App>>) -> impl IntoResponse {
    let (database, jetstream) =
        (app.has_database().await, app.collector.has_jetstream.get().map(|up| up.get() == 1));
    let (code, status) = match (database, jetstream) {
        (false, _) => (StatusCode::SERVICE_UNAVAILABLE, "unhealthy"),
        (true, Some(false)) => (StatusCode::OK, "degraded"),
        (true, _) => (StatusCode::OK, "healthy"),
    };
    let version = env!("CARGO_PKG_VERSION");
    (
        code,
        json(
            &json!({"status": status, "version": version, "database": database, "jetstream": jetstream}),
        ),
    )
}
