//! Read tokens, and the lists that only an operator sees.

use anyhow::{Result, ensure};
use serde_json::Value;

use super::{Place, print};
use crate::{
    audit, clock,
    db::{Db, Sql, sql},
    deployments::parse_name,
    tokens,
};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// List the enrolled agents
    Deployments(Format),
    /// Make, list or revoke tokens for the API and the web view
    #[command(subcommand)]
    Token(Token),
    /// Show who was refused and why, and what operators changed
    Audit {
        /// Only the last N
        #[arg(long, short = 'n', value_name = "N", default_value = "100")]
        last: u32,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(clap::Subcommand)]
pub(super) enum Token {
    /// Print a new token. It is shown only this once
    #[command(group(clap::ArgGroup::new("scope").args(["tenant", "all_tenants"]).required(true)))]
    Create {
        /// The tenant that it reads
        #[arg(long, value_parser = parse_name)]
        tenant: Option<String>,
        /// It reads every tenant
        #[arg(long)]
        all_tenants: bool,
        /// What it is for
        #[arg(long, default_value = "-", value_parser = parse_name)]
        name: String,
    },
    /// List the tokens' ids
    List(Format),
    /// End a token, and the watches that use it
    Revoke {
        /// As `token list` shows it
        id: String,
    },
}

#[derive(clap::Args)]
pub(super) struct Format {
    /// Print a JSON object for each
    #[arg(long)]
    json: bool,
}

const TIMES: [&str; 5] = ["enrolled", "revoked", "heard", "created", "time"];

impl Format {
    async fn show(&self, db: &Db, columns: &[&str], query: Sql) -> Result<()> {
        let mut table = comfy_table::Table::new();
        table
            .load_style(comfy_table::presets::NOTHING)
            .set_header(columns.iter().map(|name| name.to_uppercase()));
        for row in db.read().await?.all(query).await? {
            let cell = |column: &&str| {
                Ok(match *column {
                    "count" => row.number(column)?.into(),
                    _ if TIMES.contains(column) => {
                        row.get::<Option<i64>>(column)?.map(clock::text).into()
                    }
                    _ => Value::from(row.get::<Option<String>>(column)?),
                })
            };
            let cells = columns.iter().map(cell).collect::<Result<Vec<_>>>()?;
            if self.json {
                print(&columns.iter().copied().zip(cells).collect::<Value>().to_string())?;
            } else {
                table.add_row(cells.iter().map(|cell| {
                    if cell.is_null() { "-".into() } else { cell.to_string().replace('"', "") }
                }));
            }
        }
        if self.json { Ok(()) } else { print(&table.trim_fmt()) }
    }
}

impl Command {
    pub(super) async fn run(self, place: &Place) -> Result<()> {
        let db = place.db(false).await?;
        match self {
            Self::Deployments(format) => {
                let select = "SELECT d.*, (SELECT max(last_seen) FROM branches WHERE deployment = d.id) AS heard
                    FROM deployments d ORDER BY tenant, node, enrolled";
                format
                    .show(
                        &db,
                        &["id", "tenant", "node", "enrolled", "heard", "revoked"],
                        sql!(select),
                    )
                    .await?;
            }
            Self::Audit { last, format } => {
                let select =
                    "SELECT a.*, (SELECT node FROM deployments WHERE id = a.subject) AS node
                    FROM (SELECT * FROM audit ORDER BY id DESC LIMIT ?) a ORDER BY id";
                let columns = ["time", "action", "reason", "count", "source", "node", "subject"];
                format.show(&db, &columns, sql!(select, i64::from(last))).await?;
            }
            Self::Token(Token::List(format)) => {
                let select = "SELECT id, coalesce(tenant, '*') AS tenant, name, created, revoked FROM tokens ORDER BY created";
                format
                    .show(&db, &["id", "tenant", "name", "created", "revoked"], sql!(select))
                    .await?;
            }
            Self::Token(Token::Create { tenant, name, .. }) => {
                let mut link = db.write().await?;
                if let Some(tenant) = &tenant
                    && link
                        .first(sql!("SELECT id FROM deployments WHERE tenant = ? LIMIT 1", tenant))
                        .await?
                        .is_none()
                {
                    eprintln!("no host of tenant {tenant} is enrolled yet");
                }
                let (id, token) = tokens::create(&mut link, tenant, &name).await?;
                audit::commit(link, "token_created", &id).await?;
                print(&token)?;
                eprintln!("made token {id}");
            }
            Self::Token(Token::Revoke { id }) => {
                let mut link = db.write().await?;
                let revoke = sql!(
                    "UPDATE tokens SET revoked = ? WHERE id = ? AND revoked IS NULL RETURNING id",
                    clock::now(),
                    &id
                );
                ensure!(
                    link.first(revoke).await?.is_some(),
                    "that is no token in use; `token list` shows the ids"
                );
                audit::commit(link, "token_revoked", &id).await?;
                eprintln!("revoked token {id}");
            }
        }
        db.close().await;
        Ok(())
    }
}
