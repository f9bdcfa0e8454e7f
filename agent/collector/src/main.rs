//! Keeps the evidence of a fleet of agents, answers for it, and witnesses the hosts in turn.
//!
//! Invariants:
//! - A line is stored only with the whole batch that its signed checkpoint proves, and only once.
//! - A sender hears of success only after the commit.
//! - All state is in the database, so collectors that share one need nothing else from each other.
//! - Whose evidence is comes from the deployment that signed the request, never from the events.
#![forbid(unsafe_code)]

mod api;
mod audit;
mod cli;
mod clock;
mod db;
mod deployments;
mod files;
mod findings;
mod http;
mod ingest;
mod jetstream;
mod master;
mod metrics;
mod tokens;
mod witness;

use std::process::ExitCode;

use crosswitness_evidence::keys::VerifyKeys;

/// What all parts of a running collector share.
struct Collector {
    db: db::Db,
    master: master::Master,
    /// The shared secrets of agents that sign with HMAC.
    hmac_keys: VerifyKeys,
    audit: audit::Audit,
    hearing: witness::Hearing,
    metrics: metrics::Metrics,
    /// Set if it takes from JetStream, and 1 while it can.
    has_jetstream: std::sync::OnceLock<prometheus::IntGauge>,
}

fn main() -> ExitCode {
    cli::main()
}
