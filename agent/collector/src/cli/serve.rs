//! `crosswitness-collector serve`.

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
    sync::{Arc, OnceLock},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use crosswitness_evidence::keys::VerifyKeys;
use humantime_serde::re::humantime::parse_duration;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing_subscriber::EnvFilter;

use super::Place;
use crate::{Collector, audit::Audit, files, http, jetstream, metrics::Metrics, witness};

#[derive(clap::Args)]
#[group(id = "serve")]
pub(super) struct Arguments {
    #[command(flatten)]
    http: http::Options,
    /// How long a host may be silent, or leave a gap, before that is a finding
    #[arg(long, env = "CROSSWITNESS_COLLECTOR_PATIENCE", value_name = "TIME", default_value = "2m", value_parser = parse_duration)]
    patience: Duration,
    /// The HMAC keys of agents that sign with one, by id
    #[arg(long, env = "CROSSWITNESS_COLLECTOR_HMAC_KEYS", value_name = "FILE")]
    hmac_keys: Option<PathBuf>,
    #[command(flatten)]
    jetstream: jetstream::Options,
}

fn start_logging() {
    let levels = std::env::var("RUST_LOG").ok().filter(|levels| !levels.is_empty());
    let levels = EnvFilter::new(levels.as_deref().unwrap_or("info,sqlx=error,async_nats=off"));
    let lines = tracing_subscriber::fmt()
        .with_env_filter(levels)
        .with_target(false)
        .with_writer(io::stderr);
    if io::stderr().is_terminal() { lines.init() } else { lines.json().flatten_event(true).init() }
}

impl Arguments {
    pub(super) async fn run(self, place: &Place) -> Result<()> {
        ensure!((1..=86_400).contains(&self.patience.as_secs()), "--patience is from 1s to 24h");
        start_logging();
        let files = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
        let mut hmac_keys = VerifyKeys::default();
        if let Some(path) = &self.hmac_keys {
            hmac_keys
                .add_hmac_file(&files::read_text(path)?)
                .with_context(|| path.display().to_string())?;
        }
        let server = self.http.bind().await?;
        let (db, metrics) = (place.db(true).await?, Metrics::new()?);
        let collector = Arc::new(Collector {
            master: place.master(&db).await?,
            db,
            hmac_keys,
            audit: Audit::new(metrics.refusals.clone()),
            hearing: witness::Hearing::new(self.patience),
            metrics,
            has_jetstream: OnceLock::new(),
        });
        self.jetstream.start(collector.clone()).await?;
        let tasks = [
            tokio::spawn(witness::run(collector.clone())),
            tokio::spawn(witness::keep_house(collector.clone())),
        ];
        server.run(collector.clone()).await?;
        let finish = async {
            let _ = collector.audit.flush(&collector.db).await;
            tasks.iter().for_each(|task| task.abort());
            collector.db.close().await;
        };
        let _ = tokio::time::timeout(Duration::from_secs(5), finish).await;
        Ok(())
    }
}
