//! Chooses the signing key, and keeps the file of public keys that verifies the log.

use std::{
    env,
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use crosswitness_evidence::{
    keys::{ALG_VARIABLE, Environment, Signer, VerifyKeys},
    seal::Signing,
};
use zeroize::Zeroizing;

use crate::{
    config::{Algorithm, Config},
    files,
};

pub(crate) const KEY_FILE: &str = "signing.key";
pub(crate) const VERIFY_KEYS_FILE: &str = "verify-keys.json";

pub(crate) fn from_environment() -> Result<Environment> {
    Ok(Signer::from_environment(|name| {
        env::var_os(name).map(|v| v.to_string_lossy().into_owned())
    })?)
}

/// Where the key comes from.
pub(crate) enum Source {
    File(PathBuf, Algorithm),
    Variables(Box<Signer>),
    Off,
    /// Ours, made when it is first needed.
    Generated(PathBuf),
}

/// The configured key, else the one that the CellOS variables name, else our own.
pub(crate) fn source(config: &Config) -> Result<Source> {
    Ok(match (&config.signing.key_file, from_environment()?) {
        (Some(path), environment) => {
            if !matches!(environment, Environment::Unset) {
                tracing::warn!(
                    "signing.key_file is set, so the CellOS signing variables are ignored"
                );
            }
            Source::File(path.clone(), config.signing.algorithm)
        }
        (None, Environment::Key(signer)) => Source::Variables(signer),
        (None, Environment::Off) => Source::Off,
        (None, Environment::Unset) => Source::Generated(config.state_dir.join(KEY_FILE)),
    })
}

/// Gets the key ready to sign, with its public half on record.
pub(crate) fn choose(config: &Config) -> Result<Signing> {
    let settings = &config.signing;
    let kid = settings.kid.as_deref();
    let signer = match source(config)? {
        Source::File(path, algorithm) => Some(read_key(&path, algorithm, kid)?),
        Source::Variables(signer) => Some(*signer),
        Source::Off => {
            tracing::warn!(
                "{ALG_VARIABLE} is off or unset: events are not signed and prove nothing"
            );
            None
        }
        Source::Generated(path) => {
            if !path.exists() {
                generate(&path)?;
                tracing::info!("made a signing key in {}", path.display());
            }
            Some(read_key(&path, Algorithm::Ed25519, kid)?)
        }
    };
    publish(&config.state_dir.join(VERIFY_KEYS_FILE), signer.as_ref())?;
    Ok(Signing { signer, mode: settings.mode, form: settings.payload })
}

/// Writes a new secret. It never overwrites one.
pub(crate) fn generate(path: &Path) -> Result<()> {
    let line = Zeroizing::new(format!("{}\n", *Signer::generate_secret()?));
    files::create(path, 0o600, line.as_bytes())
        .with_context(|| format!("cannot create {}", path.display()))
}

pub(crate) fn read_key(path: &Path, algorithm: Algorithm, kid: Option<&str>) -> Result<Signer> {
    let secret = Zeroizing::new(files::read_text(path)?);
    match algorithm {
        Algorithm::Ed25519 => Signer::ed25519(kid, &secret),
        Algorithm::HmacSha256 => {
            Signer::hmac(kid.context("an HMAC key needs signing.kid")?, &secret)
        }
    }
    .with_context(|| format!("{} is not a signing key", path.display()))
}

pub(crate) fn read_verify_keys(path: &Path) -> Result<VerifyKeys> {
    VerifyKeys::parse(&files::read_text(path)?).with_context(|| path.display().to_string())
}

/// Adds the signer's public key to the file. Earlier keys stay, for the events that they signed.
pub(crate) fn publish(path: &Path, signer: Option<&Signer>) -> Result<()> {
    let mut keys = if path.exists() { read_verify_keys(path)? } else { VerifyKeys::default() };
    let before = keys.to_json();
    signer
        .map(|signer| keys.add(signer))
        .transpose()
        .with_context(|| path.display().to_string())?;
    if keys.to_json() == before && path.exists() {
        return Ok(());
    }
    files::replace(path, 0o644, |file| file.write_all(keys.to_json().as_bytes()))
        .with_context(|| format!("cannot write {}", path.display()))
}
