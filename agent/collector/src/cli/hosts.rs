//! Enrolling agents, and changing what they may do. A running collector sees each change at once.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use crosswitness_evidence::keys::VerifyKeys;
use humantime_serde::re::humantime::parse_duration;

use super::{Place, print};
use crate::{
    audit, clock,
    db::{Link, sql},
    deployments::{Deployment, parse_name},
    files::{self, Private},
    master::Master,
};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Let one host's agent send evidence, and write the credentials for its sink
    #[command(group(clap::ArgGroup::new("any").args(["keys", "hmac_kid"]).required(true).multiple(true)))]
    Enroll {
        /// Whose evidence it is
        #[arg(long, value_parser = parse_name)]
        tenant: String,
        /// The host's name as its agent gives it: its setting `node`, or kubernetes.node, else `uname -n`
        #[arg(long, value_parser = parse_name)]
        node: String,
        #[command(flatten)]
        keys: Keys,
        /// Where the credentials go [default: standard output]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Give a deployment more signing keys, or a new name for its node
    #[command(group(clap::ArgGroup::new("any").args(["keys", "hmac_kid", "node"]).required(true).multiple(true)))]
    Amend {
        /// Its id, or its node
        deployment: String,
        /// What it sent under former names stays its own
        #[arg(long, value_parser = parse_name)]
        node: Option<String>,
        #[command(flatten)]
        keys: Keys,
    },
    /// Give a deployment a new secret, and write its new credentials
    Rotate {
        /// Its id, or its node
        deployment: String,
        /// How long the old secret still works
        #[arg(long, value_name = "TIME", default_value = "24h", value_parser = parse_duration)]
        grace: Duration,
        /// Where the credentials go [default: standard output]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// End all of a deployment's secrets, and take no more from it. Its evidence stays
    Revoke {
        /// Its id, or its node
        deployment: String,
    },
}

#[derive(clap::Args)]
pub(super) struct Keys {
    /// The agent's public keys: verify-keys.json from its state folder
    #[arg(long, value_name = "KEYS.json")]
    keys: Option<PathBuf>,
    /// The id of an HMAC key that it signs with. `serve --hmac-keys` has the key
    #[arg(long, value_name = "ID")]
    hmac_kid: Vec<String>,
}

impl Keys {
    fn give_to(&self, deployment: &mut Deployment) -> Result<()> {
        let read = |path: &PathBuf| {
            let keys = VerifyKeys::parse(&files::read_text(path)?)
                .with_context(|| path.display().to_string())?;
            ensure!(
                !keys.is_empty() || !self.hmac_kid.is_empty(),
                "{} holds no key",
                path.display()
            );
            Ok(keys)
        };
        deployment.add_keys(
            &self.keys.as_ref().map(read).transpose()?.unwrap_or_default(),
            &self.hmac_kid,
        )
    }
}

/// Commits only once it is known that the credentials have somewhere to go.
async fn hand_out(
    mut link: Link,
    action: &'static str,
    deployment: &Deployment,
    master: &Master,
    out: Option<&Path>,
) -> Result<()> {
    let (file, text) = (
        out.map(Private::prepare).transpose()?,
        serde_json::to_string(&deployment.credentials(master)?)?,
    );
    deployment.save(&mut link).await?;
    audit::commit(link, action, &deployment.owner.deployment).await?;
    file.map_or_else(|| print(&text), |file| file.finish(&format!("{text}\n"), true))
}

impl Command {
    pub(super) async fn run(self, place: &Place) -> Result<()> {
        let db = place.db(matches!(self, Self::Enroll { .. })).await?;
        match self {
            Self::Enroll { tenant, node, keys, out } => {
                if let Some(path) = &out {
                    ensure!(
                        !path.exists(),
                        "{} exists, and may be another host's only copy",
                        path.display()
                    );
                }
                let (master, mut link) = (place.master(&db).await?, db.write().await?);
                let other = sql!(
                    "SELECT tenant FROM deployments WHERE tenant <> ? AND node = ?",
                    &tenant,
                    &node
                );
                if let Some(row) = link.first(other).await? {
                    eprintln!(
                        "tenant {} has a {node} too; if that is this host, it needs a new log to change its tenant",
                        row.text("tenant")?
                    );
                }
                let mut deployment = Deployment::enroll(&mut link, &tenant, &node).await?;
                keys.give_to(&mut deployment)?;
                hand_out(link, "enrolled", &deployment, &master, out.as_deref()).await?;
                eprintln!("enrolled {node} as deployment {}", deployment.owner.deployment);
            }
            Self::Amend { deployment, node, keys } => {
                let mut link = db.write().await?;
                let mut deployment = Deployment::named(&mut link, &deployment).await?;
                keys.give_to(&mut deployment)?;
                if let Some(node) = node {
                    deployment.rename(&node);
                    eprintln!("its credentials have the old name; `rotate {node}` gives new ones");
                }
                deployment.save(&mut link).await?;
                audit::commit(link, "amended", &deployment.owner.deployment).await?;
                eprintln!("amended deployment {}", deployment.owner.deployment);
            }
            Self::Rotate { deployment, grace, out } => {
                ensure!(grace.as_secs() <= 366 * 86_400, "--grace is at most a year");
                let (master, mut link) = (place.master(&db).await?, db.write().await?);
                let (mut deployment, until) = (
                    Deployment::named(&mut link, &deployment).await?,
                    clock::now() + grace.as_millis() as i64,
                );
                deployment.rotate(until);
                hand_out(link, "rotated", &deployment, &master, out.as_deref()).await?;
                eprintln!(
                    "the old secret of {} works until {}",
                    deployment.owner.node,
                    clock::text(until)
                );
            }
            Self::Revoke { deployment } => {
                let mut link = db.write().await?;
                let mut deployment = Deployment::named(&mut link, &deployment).await?;
                deployment.revoked = Some(clock::now());
                deployment.save(&mut link).await?;
                audit::commit(link, "revoked", &deployment.owner.deployment).await?;
                eprintln!(
                    "revoked deployment {} of {}",
                    deployment.owner.deployment, deployment.owner.node
                );
            }
        }
        db.close().await;
        Ok(())
    }
}
