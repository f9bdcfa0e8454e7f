//! `crosswitness keygen`.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result, ensure};
use crosswitness_evidence::keys::{
    ALG_VARIABLE, ED25519_VARIABLE, HMAC_VARIABLE, KID_VARIABLE, Signer, VerifyKeys,
};

use super::{Outcome, print};
use crate::{
    config::Algorithm,
    signing::{self, KEY_FILE, VERIFY_KEYS_FILE},
};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Write signing.key here, and add its public key to verify-keys.json. Without this, the key
    /// is printed as CellOS signing variables
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
    /// Replace the signing.key that is there. Its public key stays, for what it signed
    #[arg(long, requires = "out")]
    rotate: bool,
    #[arg(long, value_enum, default_value = "ed25519", conflicts_with = "out")]
    algorithm: Algorithm,
    /// The key's id [default: derived from the key]
    #[arg(long, conflicts_with = "out")]
    kid: Option<String>,
}

pub(super) fn run(arguments: &Arguments) -> Result<Outcome> {
    match &arguments.out {
        Some(folder) => write(folder, arguments.rotate)?,
        None => show(arguments)?,
    }
    Ok(Outcome::Clean)
}

fn write(folder: &std::path::Path, rotate: bool) -> Result<()> {
    let (key, keys) = (folder.join(KEY_FILE), folder.join(VERIFY_KEYS_FILE));
    ensure!(rotate || !key.exists(), "{} exists; --rotate replaces it", key.display());
    ensure!(key.exists() || !rotate, "there is no {} to rotate", key.display());
    fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    // The public key is on record before the secret is in place to sign anything.
    let draft = tempfile::tempdir_in(folder)?;
    let new = draft.path().join(KEY_FILE);
    signing::generate(&new)?;
    let signer = signing::read_key(&new, Algorithm::Ed25519, None)?;
    signing::publish(&keys, Some(&signer))?;
    fs::rename(new, &key)?;
    print(&format!(
        "key {} is in {}\ngive {} to whoever verifies\n",
        signer.kid(),
        key.display(),
        keys.display()
    ))
}

fn show(arguments: &Arguments) -> Result<()> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.:/@".contains(c);
    let kid = arguments.kid.as_deref();
    ensure!(
        kid.is_none_or(|kid| !kid.is_empty() && kid.chars().all(plain)),
        "--kid takes letters, digits and -_.:/@"
    );
    let secret = Signer::generate_secret()?;
    let (signer, variable) = match arguments.algorithm {
        Algorithm::Ed25519 => (Signer::ed25519(kid, &secret)?, ED25519_VARIABLE),
        Algorithm::HmacSha256 => {
            let random = format!("cw-{:016x}", uuid::Uuid::new_v4().as_u64_pair().1);
            (Signer::hmac(kid.unwrap_or(&random), &secret)?, HMAC_VARIABLE)
        }
    };
    let (algorithm, kid) = (signer.algorithm(), signer.kid());
    print(&format!("{ALG_VARIABLE}={algorithm}\n{KID_VARIABLE}={kid}\n{variable}={}\n", *secret))?;
    if signer.public_key().is_some() {
        let mut keys = VerifyKeys::default();
        keys.add(&signer)?;
        eprint!("The key file that verifies it:\n{}", keys.to_json());
    }
    Ok(())
}
