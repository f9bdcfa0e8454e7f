//! The one secret from which all deployments' secrets are derived. It is never in the database.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use crosswitness_evidence::{ingest::Secret, keys::Signer};

use crate::{
    db::{Db, sql},
    files::{self, Private},
};

const MIN_CHARACTERS: usize = 32;

pub(crate) struct Master(Secret);

impl Master {
    /// Makes the key if the database has never had one, and refuses any other than its own.
    pub(crate) async fn open(path: &Path, db: &Db) -> Result<Self> {
        let (mut link, file) = (db.write().await?, path.display());
        let known = link.one(sql!("UPDATE fleet SET id = id RETURNING key_check")).await?;
        let known: Option<String> = known.get("key_check")?;
        match (path.exists(), &known) {
            (false, Some(_)) => bail!(
                "there is no {file}; give the master key that this database was set up with, with --master-key"
            ),
            (false, None) => {
                Private::prepare(path)?
                    .finish(&format!("{}\n", *Signer::generate_secret()?), false)?;
                eprintln!("made a master key in {file}; back it up, apart from the database");
            }
            (true, _) => {}
        }
        let text = files::read_text(path)?;
        ensure!(
            text.trim().len() >= MIN_CHARACTERS,
            "{file} is no master key: that has at least {MIN_CHARACTERS} random characters"
        );
        let master = Self(text.trim().to_owned().into());
        let check = String::from(master.0.derive("which key"));
        ensure!(
            known.is_none_or(|known| known == check),
            "{file} is not the master key that this database was set up with"
        );
        link.run(sql!("UPDATE fleet SET key_check = ?", check)).await?;
        link.commit().await.map(|()| master)
    }

    pub(crate) fn secret(&self, deployment: &str, salt: &str) -> Secret {
        self.0.derive(&format!("deployment {deployment} {salt}"))
    }
}
