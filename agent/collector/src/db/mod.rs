//! SQLite or PostgreSQL, behind the same statements.

mod link;
mod sql;

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, bail};
pub(crate) use link::{Link, Row};
pub(crate) use sql::{Sql, Value, sql};
use sqlx::{
    ConnectOptions, Connection, PgPool, SqlSafeStr, SqlitePool,
    migrate::{MigrateError, Migration, MigrationType, Migrator},
    postgres::{PgConnectOptions, PgPoolOptions},
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous},
};

const CONNECTIONS: u32 = 6;
const WAIT: Duration = Duration::from_secs(5);
/// A collector that is cut off in mid-transaction must not keep its locks. And a page must
/// come from an index in its order: where statistics lag behind a table, PostgreSQL would rather
/// gather all of a tenant's rows in a bitmap, and sort them.
const SESSION: &str =
    "SET idle_in_transaction_session_timeout = '30s'; SET statement_timeout = '30s';
    SET enable_bitmapscan = off; SET jit = off";

/// Each step of the schema: what both databases take, then SQLite's own, then PostgreSQL's.
/// A released step never changes.
const MIGRATIONS: [(&str, [&str; 3]); 1] = [(
    "evidence",
    [
        include_str!("../../migrations/1.sql"),
        include_str!("../../migrations/1.sqlite.sql"),
        include_str!("../../migrations/1.postgres.sql"),
    ],
)];

/// Readers have connections of their own, so that they cannot keep evidence out.
#[derive(Clone)]
pub(crate) enum Db {
    Sqlite { writer: SqlitePool, readers: SqlitePool },
    Postgres { writers: PgPool, readers: PgPool },
}

fn migrator(dialect: usize) -> Migrator {
    let steps = MIGRATIONS.into_iter().zip(1..).map(|((name, parts), version)| {
        let text = sqlx::AssertSqlSafe([parts[0], parts[dialect]].concat()).into_sql_str();
        Migration::new(version, name.into(), MigrationType::Simple, text, false)
    });
    Migrator::with_migrations(steps.collect())
}

fn explain(error: MigrateError) -> anyhow::Error {
    match error {
        MigrateError::VersionMissing(version) => {
            anyhow::anyhow!("its schema has step {version}, which only a newer collector knows")
        }
        other => other.into(),
    }
}

impl Db {
    /// Opens the database and brings its schema up to date. No error shows the URL's password.
    pub(crate) async fn open(url: &str) -> Result<Self> {
        match url.split_once(':') {
            Some(("postgres" | "postgresql", _)) => {
                let options: PgConnectOptions =
                    url.parse().context("--db-url is not a valid URL")?;
                let name = format!("PostgreSQL at {}:{}", options.get_host(), options.get_port());
                Self::postgres(options).await.with_context(|| format!("cannot use {name}"))
            }
            Some(("sqlite", path)) => {
                Self::sqlite(Path::new(path.strip_prefix("//").unwrap_or(path))).await
            }
            _ => bail!("--db-url starts with postgres:// or sqlite:"),
        }
    }

    pub(crate) async fn sqlite(path: &Path) -> Result<Self> {
        if path.to_string_lossy().starts_with(":memory:") {
            bail!("evidence is kept on disk; give --db-url a file");
        }
        let options = SqliteConnectOptions::new()
            .filename(path)
            .create_if_missing(true)
            .page_size(16384)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(6 * WAIT)
            .disable_statement_logging();
        let pool = |size| {
            let pool = SqlitePoolOptions::new().max_connections(size).test_before_acquire(false);
            pool.acquire_timeout(4 * WAIT).connect_lazy_with(options.clone())
        };
        let open = async {
            // sqlx has no lock for SQLite's migrations, and two commands may start at once.
            let lock = std::fs::File::create(path.with_added_extension("lock"))?;
            lock.lock()?;
            let mut first = options.connect().await?;
            migrator(1).run_direct(None, &mut first, false).await.map_err(explain)?;
            anyhow::Ok(first.close().await?)
        };
        open.await.with_context(|| format!("cannot use the database {}", path.display()))?;
        Ok(Self::Sqlite { writer: pool(1), readers: pool(CONNECTIONS) })
    }

    async fn postgres(options: PgConnectOptions) -> Result<Self> {
        let options =
            options.application_name("crosswitness-collector").disable_statement_logging();
        let first = tokio::time::timeout(2 * WAIT, options.connect()).await;
        let mut first = first.context("it does not answer")??;
        migrator(2).run_direct(None, &mut first, false).await.map_err(explain)?;
        first.close().await?;
        let pool = || {
            let pool = PgPoolOptions::new().max_connections(CONNECTIONS).acquire_timeout(WAIT);
            pool.after_connect(|connection, _| {
                Box::pin(async { sqlx::raw_sql(SESSION).execute(connection).await.map(drop) })
            })
            .connect_lazy_with(options.clone())
        };
        Ok(Self::Postgres { writers: pool(), readers: pool() })
    }

    pub(crate) async fn read(&self) -> Result<Link> {
        Ok(match self {
            Self::Sqlite { readers, .. } => Link::Sqlite(readers.acquire().await?),
            Self::Postgres { readers, .. } => Link::Postgres(readers.acquire().await?),
        })
    }

    /// For what ingestion reads outside a transaction, which must not wait behind the API.
    pub(crate) async fn read_to_ingest(&self) -> Result<Link> {
        match self {
            Self::Sqlite { writer, .. } => Ok(Link::Sqlite(writer.acquire().await?)),
            Self::Postgres { writers, .. } => Ok(Link::Postgres(writers.acquire().await?)),
        }
    }

    /// A transaction. Dropped without [`Link::commit`], it leaves nothing.
    pub(crate) async fn write(&self) -> Result<Link> {
        Ok(match self {
            Self::Sqlite { writer, .. } => {
                Link::SqliteWriter(writer.begin_with("BEGIN IMMEDIATE").await?)
            }
            Self::Postgres { writers, .. } => Link::PostgresWriter(writers.begin().await?),
        })
    }

    pub(crate) async fn close(&self) {
        match self {
            Self::Sqlite { writer, readers } => _ = (readers.close().await, writer.close().await),
            Self::Postgres { writers, readers } => {
                _ = (readers.close().await, writers.close().await)
            }
        }
    }
}

/// Reserves `count` numbers and returns the first. The row stays locked until the commit, so the
/// numbers' order is the order of commits, and no reader that pages by them can miss a row. Take
/// it after a deployment's lock, and as late as can be.
pub(crate) async fn take_positions(link: &mut Link, count: usize) -> Result<i64> {
    let sql = sql!("UPDATE fleet SET position = position + ? RETURNING position", count);
    Ok(link.one(sql).await?.number("position")? + 1 - count as i64)
}
