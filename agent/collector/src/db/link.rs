//! One connection to either database, in a transaction if it is for writing.

use anyhow::{Context, Result};
use sqlx::{
    AssertSqlSafe, Decode, PgConnection, Postgres, Row as _, Sqlite, SqliteConnection, Transaction,
    Type, pool::PoolConnection, postgres::PgRow, sqlite::SqliteRow,
};

use super::{Sql, Value, sql};

/// Rows in one statement. Fewer sizes mean fewer statements to prepare.
const CHUNKS: [usize; 4] = [256, 32, 4, 1];

pub(crate) enum Link {
    Sqlite(PoolConnection<Sqlite>),
    SqliteWriter(Transaction<'static, Sqlite>),
    Postgres(PoolConnection<Postgres>),
    PostgresWriter(Transaction<'static, Postgres>),
}

enum Raw<'a> {
    Sqlite(&'a mut SqliteConnection),
    Postgres(&'a mut PgConnection),
}

pub(crate) enum Row {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

impl Row {
    pub(crate) fn get<'r, T>(&'r self, column: &str) -> Result<T>
    where
        T: Decode<'r, Sqlite> + Type<Sqlite> + Decode<'r, Postgres> + Type<Postgres>,
    {
        Ok(match self {
            Self::Sqlite(row) => row.try_get(column),
            Self::Postgres(row) => row.try_get(column),
        }?)
    }

    pub(crate) fn number(&self, column: &str) -> Result<i64> {
        self.get(column)
    }

    pub(crate) fn count(&self, column: &str) -> Result<u64> {
        Ok(self.number(column)?.try_into()?)
    }

    pub(crate) fn text(&self, column: &str) -> Result<String> {
        self.get(column)
    }
}

macro_rules! fetch {
    ($sql:expr, $connection:expr, $row:path) => {{
        let query =
            $sql.values.iter().fold(sqlx::query(AssertSqlSafe($sql.text)), |query, value| {
                match value {
                    Value::Integer(number) => query.bind(*number),
                    Value::Text(text) => query.bind(text.as_deref()),
                    Value::Bytes(bytes) => query.bind(&bytes[..]),
                }
            });
        query.fetch_all($connection).await?.into_iter().map($row).collect()
    }};
}

impl Link {
    fn raw(&mut self) -> Raw<'_> {
        match self {
            Self::Sqlite(connection) => Raw::Sqlite(connection),
            Self::SqliteWriter(transaction) => Raw::Sqlite(transaction),
            Self::Postgres(connection) => Raw::Postgres(connection),
            Self::PostgresWriter(transaction) => Raw::Postgres(transaction),
        }
    }

    pub(crate) fn is_postgres(&self) -> bool {
        matches!(self, Self::Postgres(_) | Self::PostgresWriter(_))
    }

    pub(crate) async fn all(&mut self, sql: Sql) -> Result<Vec<Row>> {
        Ok(match self.raw() {
            Raw::Sqlite(connection) => fetch!(sql, connection, Row::Sqlite),
            Raw::Postgres(connection) => {
                let sql = Sql { text: sql.numbered(), ..sql };
                fetch!(sql, connection, Row::Postgres)
            }
        })
    }

    pub(crate) async fn first(&mut self, sql: Sql) -> Result<Option<Row>> {
        Ok(self.all(sql).await?.into_iter().next())
    }

    pub(crate) async fn one(&mut self, sql: Sql) -> Result<Row> {
        self.first(sql).await?.context("the database lacks a row that it must have")
    }

    pub(crate) async fn run(&mut self, sql: Sql) -> Result<()> {
        self.all(sql).await.map(drop)
    }

    /// `INSERT INTO <into> VALUES <rows> <rest>`.
    pub(crate) async fn insert<const N: usize>(
        &mut self,
        into: &'static str,
        rows: Vec<[Value; N]>,
        rest: &'static str,
    ) -> Result<()> {
        let mut rows = rows.into_iter();
        while let Some(size) = CHUNKS.into_iter().find(|size| *size <= rows.len()) {
            let add = |sql: Sql, (index, row)| {
                sql.text(if index == 0 { "VALUES" } else { "," }).list(row)
            };
            let sql =
                rows.by_ref().take(size).enumerate().fold(sql!("INSERT INTO").text(into), add);
            self.run(sql.text(rest)).await?;
        }
        Ok(())
    }

    /// Inserts new rows in the quickest way that the database has.
    pub(crate) async fn load<const N: usize>(
        &mut self,
        into: &'static str,
        rows: Vec<[Value; N]>,
    ) -> Result<()> {
        match self.raw() {
            Raw::Postgres(connection) if rows.len() > CHUNKS[2] => {
                let statement = format!("COPY {into} FROM STDIN (FORMAT binary)");
                let mut copy = connection.copy_in_raw(&statement).await?;
                copy.send(binary_copy(&rows)).await?;
                Ok(copy.finish().await.map(drop)?)
            }
            _ => self.insert(into, rows, "").await,
        }
    }

    pub(crate) async fn commit(self) -> Result<()> {
        match self {
            Self::SqliteWriter(transaction) => Ok(transaction.commit().await?),
            Self::PostgresWriter(transaction) => Ok(transaction.commit().await?),
            Self::Sqlite(_) | Self::Postgres(_) => Ok(()),
        }
    }
}

fn binary_copy<const N: usize>(rows: &[[Value; N]]) -> Vec<u8> {
    // The signature, no flags and no extension.
    let mut out = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0".to_vec();
    out.reserve(rows.len() * 1024);
    for row in rows {
        out.extend_from_slice(&(N as i16).to_be_bytes());
        for value in row {
            let field = match value {
                Value::Integer(Some(number)) => Some(&number.to_be_bytes()[..]),
                Value::Text(Some(text)) => Some(text.as_bytes()),
                Value::Bytes(bytes) => Some(&bytes[..]),
                Value::Integer(None) | Value::Text(None) => None,
            };
            out.extend_from_slice(&field.map_or(-1, |field| field.len() as i32).to_be_bytes());
            out.extend_from_slice(field.unwrap_or_default());
        }
    }
    out.extend_from_slice(&(-1_i16).to_be_bytes());
    out
}
