//! Enrolled agents: who each one is, and what it may sign with.

use anyhow::{Context, Result, ensure};
use crosswitness_evidence::{
    ingest::{BodySignature, Credentials, Owner, Secret},
    keys::VerifyKeys,
};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{
    audit::Reason,
    clock,
    db::{Link, sql},
    master::Master,
};

/// Former secrets are remembered for what waits in JetStream, but not without end.
const MAX_SALTS: usize = 8;
const MAX_NAME_BYTES: usize = 253;

#[derive(Serialize, Deserialize)]
struct Salt {
    salt: String,
    /// The end of its grace period.
    until: Option<i64>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Terms {
    former_nodes: Vec<String>,
    /// As in a CellOS key file.
    keys: serde_json::Map<String, serde_json::Value>,
    hmac_kids: Vec<String>,
    /// The newest first.
    salts: Vec<Salt>,
}

pub(crate) struct Deployment {
    pub(crate) owner: Owner,
    pub(crate) revoked: Option<i64>,
    terms: Terms,
}

/// Whether it can be an id, a tenant or a node.
pub(crate) fn is_name(text: &str) -> bool {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    (1..=MAX_NAME_BYTES).contains(&text.len()) && text.chars().all(plain)
}

pub(crate) fn parse_name(text: &str) -> Result<String, &'static str> {
    is_name(text).then(|| text.into()).ok_or("expected up to 253 letters, digits, -, _ and .")
}

impl Deployment {
    pub(crate) async fn enroll(link: &mut Link, tenant: &str, node: &str) -> Result<Self> {
        let earlier =
            sql!("SELECT id FROM deployments WHERE tenant = ? AND node = ?", tenant, node);
        if let Some(row) = link.first(earlier).await? {
            // It goes on with its record, and with none of its secrets.
            let mut again =
                Self::find(link, row.get("id")?).await?.context("a deployment is gone")?;
            ensure!(
                again.revoked.take().is_some(),
                "{node} is enrolled already; `amend` adds keys, and `rotate` gives new credentials"
            );
            again.rotate(0);
            return Ok(again);
        }
        let deployment = Uuid::new_v4().to_string();
        let insert =
            "INSERT INTO deployments (id, tenant, node, terms, enrolled) VALUES (?, ?, ?, '', ?)";
        link.run(sql!(insert, &deployment, tenant, node, clock::now())).await?;
        let owner = Owner { deployment, node: node.into(), tenant: tenant.into() };
        let mut new = Self { owner, revoked: None, terms: Terms::default() };
        new.rotate(0);
        Ok(new)
    }

    pub(crate) async fn find(link: &mut Link, id: &str) -> Result<Option<Self>> {
        let sql = sql!("SELECT tenant, node, terms, revoked FROM deployments WHERE id = ?", id);
        let Some(row) = link.first(sql).await? else { return Ok(None) };
        Ok(Some(Self {
            owner: Owner {
                deployment: id.into(),
                node: row.text("node")?,
                tenant: row.text("tenant")?,
            },
            revoked: row.get("revoked")?,
            terms: serde_json::from_str(row.get("terms")?)?,
        }))
    }

    /// Until the commit, nobody else changes it or anything of its streams. False if it is revoked.
    pub(crate) async fn lock(link: &mut Link, id: &str) -> Result<bool> {
        // A SQLite writer is the only one already.
        let sql = sql!("SELECT id FROM deployments WHERE id = ? AND revoked IS NULL", id)
            .text(if link.is_postgres() { "FOR UPDATE" } else { "" });
        Ok(link.first(sql).await?.is_some())
    }

    /// Finds and locks one that is not revoked, by its id or its node.
    pub(crate) async fn named(link: &mut Link, name: &str) -> Result<Self> {
        let find = "SELECT id FROM deployments WHERE (id = ? OR node = ?) AND revoked IS NULL";
        let found = link.all(sql!(find, name, name)).await?;
        ensure!(found.len() < 2, "several deployments are for node {name}; give the id");
        let none = || format!("{name} is no deployment in use; `deployments` lists them");
        let id = found.first().with_context(none)?.text("id")?;
        ensure!(Self::lock(link, &id).await?, none());
        Self::find(link, &id).await?.with_context(none)
    }

    pub(crate) async fn save(&self, link: &mut Link) -> Result<()> {
        let (Owner { deployment, node, .. }, terms) =
            (&self.owner, serde_json::to_string(&self.terms)?);
        let update =
            "UPDATE deployments SET node = ?, terms = ?, revoked = ?, recheck = 1 WHERE id = ?";
        link.run(sql!(update, node, terms, self.revoked, deployment)).await
    }

    /// Gives it a new secret. No earlier one outlasts `until`.
    pub(crate) fn rotate(&mut self, until: i64) {
        let salts = &mut self.terms.salts;
        salts.iter_mut().for_each(|old| old.until = Some(old.until.unwrap_or(until).min(until)));
        salts.insert(0, Salt { salt: Uuid::new_v4().simple().to_string(), until: None });
        salts.truncate(MAX_SALTS);
    }

    pub(crate) fn rename(&mut self, node: &str) {
        if self.owner.node != node {
            self.terms.former_nodes.push(std::mem::replace(&mut self.owner.node, node.into()));
        }
    }

    pub(crate) fn add_keys(&mut self, more: &VerifyKeys, hmac_kids: &[String]) -> Result<()> {
        let mut keys = self.public_keys()?;
        keys.merge(more)?;
        self.terms.keys = serde_json::from_str(&keys.to_json())?;
        self.terms.hmac_kids.extend_from_slice(hmac_kids);
        Ok(())
    }

    pub(crate) fn public_keys(&self) -> Result<VerifyKeys> {
        Ok(VerifyKeys::parse(&serde_json::to_string(&self.terms.keys)?)?)
    }

    /// All that its events may be signed with. `shared` holds the fleet's HMAC keys.
    pub(crate) fn keys(&self, shared: &VerifyKeys) -> Result<VerifyKeys> {
        let mut keys = self.public_keys()?;
        self.terms.hmac_kids.iter().for_each(|kid| keys.take_hmac(kid, shared));
        Ok(keys)
    }

    /// The secrets that held at this time, the newest first.
    fn secrets<'a>(&'a self, master: &'a Master, time: i64) -> impl Iterator<Item = Secret> + 'a {
        let valid =
            self.terms.salts.iter().filter(move |salt| salt.until.is_none_or(|until| time < until));
        valid.map(|salt| master.secret(&self.owner.deployment, &salt.salt))
    }

    pub(crate) fn check_signature(
        &self,
        master: &Master,
        time: i64,
        body: &[u8],
        signature: &BodySignature,
    ) -> Result<(), Reason> {
        let signed_at =
            |time| self.secrets(master, time).any(|secret| secret.signed(body, signature));
        match () {
            () if signed_at(time) => Ok(()),
            () if self.terms.salts.len() > 1 && signed_at(i64::MIN) => Err(Reason::ExpiredSecret),
            () => Err(Reason::BadSignature),
        }
    }

    pub(crate) fn credentials(&self, master: &Master) -> Result<Credentials> {
        let secret = self.secrets(master, clock::now()).next().context("it has no secret")?;
        Ok(Credentials { owner: self.owner.clone(), secret })
    }

    pub(crate) fn is_node(&self, name: &str) -> bool {
        self.terms
            .former_nodes
            .iter()
            .chain([&self.owner.node])
            .any(|node| node.eq_ignore_ascii_case(name))
    }
}
