//! One request to the API: who asks, and for what.

use std::sync::Arc;

use axum::{
    extract::{FromRequestParts, Query},
    http::{header, request::Parts},
    response::Response,
};
use serde::{Deserialize, Serialize};

use crate::{
    audit::Reason,
    clock::Time,
    db::{Link, Sql},
    findings::Kind,
    http::{App, Error, Peer, Share, json},
    tokens::Reader,
};

const USUAL_PAGE: usize = 100;
pub(super) const MAX_PAGE: usize = 1000;

/// Each route takes some of these.
#[derive(Default, Deserialize)]
pub(super) struct Filters {
    pub(super) tenant: Option<String>,
    pub(super) deployment: Option<String>,
    pub(super) node: Option<String>,
    pub(super) vm: Option<String>,
    /// Only hosts that have run this VM.
    pub(super) hosting: Option<String>,
    pub(super) stream: Option<String>,
    pub(super) branch: Option<u16>,
    #[serde(rename = "type")]
    pub(super) types: Option<String>,
    pub(super) kind: Option<Kind>,
    pub(super) since: Option<Time>,
    pub(super) until: Option<Time>,
    #[serde(default)]
    pub(super) findings: bool,
    #[serde(default)]
    pub(super) standing: bool,
    #[serde(default)]
    pub(super) order: Order,
    #[serde(default)]
    pub(super) by: Grouping,
    pub(super) tail: Option<usize>,
    pub(super) cursor: Option<String>,
    limit: Option<usize>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Order {
    #[default]
    Asc,
    Desc,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Grouping {
    Tenant,
    #[default]
    Vm,
}

pub(super) struct Call {
    pub(super) app: Arc<App>,
    pub(super) reader: Reader,
    pub(super) filters: Filters,
    names: Vec<String>,
    _share: Share,
}

impl FromRequestParts<Arc<App>> for Call {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Error> {
        let peer: &Peer = parts.extensions.get().ok_or(Reason::NoClientCertificate)?;
        let refuse = |reason| app.refuse(reason, peer, None);
        app.check_certificate(peer).map_err(refuse)?;
        let given = parts
            .headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.split_once(' '));
        let (_, token) = given
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .ok_or_else(|| refuse(Reason::BadToken))?;
        let reader = Reader::of(&mut app.collector.db.read().await?, token.trim()).await?;
        let reader = reader.ok_or_else(|| refuse(Reason::BadToken))?;
        let mut share = app.answers.share(reader.tenant.clone().unwrap_or_default());
        if !share.grow(1) {
            return Err(refuse(Reason::Busy));
        }
        let explain =
            |error: axum::extract::rejection::QueryRejection| Error::bad_request(error.body_text());
        let Query(pairs) =
            Query::<Vec<(String, String)>>::try_from_uri(&parts.uri).map_err(explain)?;
        if pairs.iter().any(|(_, value)| value.contains(char::is_control)) {
            return Err(Error::bad_request("a parameter holds a control character"));
        }
        let Query(filters) = Query::<Filters>::try_from_uri(&parts.uri).map_err(explain)?;
        if filters.limit.iter().chain(&filters.tail).any(|count| *count > MAX_PAGE)
            || filters.limit == Some(0)
        {
            return Err(Error::bad_request(format!("a page or a tail has 1 to {MAX_PAGE} items")));
        }
        let names = pairs.into_iter().map(|(name, _)| name).collect();
        Ok(Self { app: app.clone(), reader, filters, names, _share: share })
    }
}

impl Call {
    /// A filter that was silently ignored would give an answer to another question.
    pub(super) fn takes(&self, own: &str) -> Result<&Filters, Error> {
        let all = format!("tenant deployment node {own}");
        match self.names.iter().find(|name| all.split_whitespace().all(|known| known != *name)) {
            Some(name) => Err(Error::bad_request(format!(
                "{name} is no parameter here; these are: {}",
                all.trim()
            ))),
            None => Ok(&self.filters),
        }
    }

    pub(super) async fn link(&self) -> anyhow::Result<Link> {
        self.app.collector.db.read().await
    }

    /// Starts a `WHERE`. The query has `t`, with the tenant and the deployment.
    pub(super) fn scope(&self, sql: Sql) -> Sql {
        let Filters { tenant, deployment, node, hosting, .. } = &self.filters;
        self.reader
            .sees(sql)
            .given("AND t.tenant = ?", tenant.as_ref())
            .given("AND t.deployment = ?", deployment.as_ref())
            .given("AND t.deployment IN (SELECT id FROM deployments WHERE node = ?)", node.as_ref())
            .given(
                "AND t.deployment IN (SELECT deployment FROM vms WHERE id = ?)",
                hosting.as_ref(),
            )
    }

    pub(super) fn limit(&self) -> usize {
        self.filters.limit.unwrap_or(USUAL_PAGE)
    }

    pub(super) fn bad_cursor() -> Error {
        Error::bad_request("the cursor is not one that this route gave")
    }

    /// The cursor's parts, of which the last may hold anything. Empty ones come before all.
    pub(super) fn after<const N: usize>(&self) -> Result<[&str; N], Error> {
        let Some(cursor) = &self.filters.cursor else { return Ok([""; N]) };
        cursor.splitn(N, '/').collect::<Vec<_>>().try_into().map_err(|_| Self::bad_cursor())
    }

    /// Of `items`, one more than the limit were asked for.
    pub(super) fn page<T: Serialize>(
        &self,
        mut items: Vec<T>,
        cursor: impl Fn(&T) -> String,
    ) -> Response {
        let more = items.len() > self.limit();
        items.truncate(self.limit());
        json(&Page { next: items.last().filter(|_| more).map(cursor), items })
    }
}

#[derive(Serialize)]
pub(super) struct Page<T> {
    pub(super) items: Vec<T>,
    pub(super) next: Option<String>,
}
