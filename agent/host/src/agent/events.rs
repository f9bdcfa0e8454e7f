//! The `agent` events that say which program, settings and key wrote what follows.

use std::path::Path;

use anyhow::Result;
use crosswitness_evidence::{
    checkpoint::FORMAT,
    data::Data,
    event::Kind,
    seal::{Draft, Signing},
    text::printable,
};

use crate::{config::Config, files};

/// Equal for the same key, and no secret.
#[derive(PartialEq, Eq)]
pub(super) struct Key(Option<(String, String)>);

impl Key {
    pub(super) fn of(signing: &Signing) -> Self {
        Self(signing.signer.as_ref().map(|signer| (signer.kid().into(), signer.sign(b"which key"))))
    }
}

fn settings(state: &str, config: &Config, signing: &Signing) -> Data {
    let (signer, origins) = (signing.signer.as_ref(), &config.origins);
    Data::new()
        .with("state", state)
        .with("recording", config.recording)
        .with("recordingSetBy", origins.of("recording"))
        .with_some("configHash", origins.config_hash.as_ref())
        .with_some("policyHashes", Some(&origins.policy_hashes).filter(|hashes| !hashes.is_empty()))
        .with_some(
            "gatewayHashes",
            Some(&config.gateway.hashes).filter(|hashes| !hashes.is_empty()),
        )
        .with("mode", signing.mode)
        .with("algorithm", signer.map_or("off", |signer| signer.algorithm()))
        .with_some("kid", signer.map(|signer| signer.kid()))
        .with_some("publicKey", signer.and_then(|signer| signer.public_key()))
}

pub(super) fn started(config: &Config, signing: &Signing) -> Data {
    let system = rustix::system::uname();
    settings("started", config, signing)
        .with("version", env!("CARGO_PKG_VERSION"))
        .with("format", FORMAT)
        .with("node", config.node())
        .with("kernel", system.release().to_string_lossy())
        .with_some("binaryHash", files::sha256(Path::new("/proc/self/exe")).ok())
}

pub(super) fn reloaded(config: &Config, signing: &Signing, changed: &[String]) -> Draft {
    Draft::new(Kind::Agent, settings("reloaded", config, signing).with("changed", changed))
}

/// Only the error's first line: the rest quotes the file, and these events reach every sink.
pub(super) fn reload_refused(error: &anyhow::Error) -> Draft {
    let error = printable(format!("{error:#}").lines().next().unwrap_or_default(), 300);
    Draft::new(Kind::Agent, Data::new().with("state", "reload_refused").with("error", error))
}

pub(super) fn stopped(outcome: &Result<()>) -> Draft {
    let error = outcome.as_ref().err().map(|error| format!("{error:#}"));
    Draft::new(Kind::Agent, Data::new().with("state", "stopped").with_some("error", error))
}
