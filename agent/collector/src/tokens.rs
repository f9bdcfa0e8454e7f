//! Read tokens. The database has only their hashes.

use anyhow::Result;
use crosswitness_evidence::keys::Signer;
use sha2::{Digest, Sha256};
use uuid::Uuid;
use zeroize::Zeroizing;

use crate::{
    clock,
    db::{Link, Sql, sql},
};

/// Whoever has shown a token.
#[derive(Clone)]
pub(crate) struct Reader {
    pub(crate) token: String,
    /// None reads all tenants.
    pub(crate) tenant: Option<String>,
}

fn hash(token: &str) -> String {
    hex::encode(Sha256::digest(token))
}

/// Returns the token's id, and the token.
pub(crate) async fn create(
    link: &mut Link,
    tenant: Option<String>,
    name: &str,
) -> Result<(String, Zeroizing<String>)> {
    let id = Uuid::new_v4().simple().to_string()[..12].to_owned();
    let token = Zeroizing::new(format!("cwr_{}", *Signer::generate_secret()?));
    let insert = "INSERT INTO tokens (id, hash, tenant, name, created) VALUES (?, ?, ?, ?, ?)";
    link.run(sql!(insert, &id, hash(&token), tenant, name, clock::now())).await?;
    Ok((id, token))
}

impl Reader {
    pub(crate) async fn of(link: &mut Link, token: &str) -> Result<Option<Self>> {
        let sql =
            sql!("SELECT id, tenant FROM tokens WHERE hash = ? AND revoked IS NULL", hash(token));
        let row = link.first(sql).await?;
        row.map(|row| Ok(Self { token: row.text("id")?, tenant: row.get("tenant")? })).transpose()
    }

    pub(crate) async fn is_revoked(&self, link: &mut Link) -> Result<bool> {
        let sql = sql!("SELECT id FROM tokens WHERE id = ? AND revoked IS NULL", &self.token);
        Ok(link.first(sql).await?.is_none())
    }

    /// Starts a query's `WHERE` with what it may see. The table that has the tenant is called `t`.
    pub(crate) fn sees(&self, sql: Sql) -> Sql {
        sql.text("WHERE 1 = 1").given("AND t.tenant = ?", self.tenant.as_ref())
    }
}
