//! `--server`: a collector, in place of the local log.

use std::{io::Read, path::PathBuf, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use crosswitness_evidence::{keys::VerifyKeys, text::printable};
use serde::{
    Deserialize,
    de::{DeserializeOwned, IgnoredAny},
};
use serde_json::value::RawValue;
use zeroize::Zeroizing;

use crate::{
    client::{self, Tls},
    files,
    report::filter::Filter,
};

const TOKEN: &str = "CROSSWITNESS_TOKEN";
const MAX_ANSWER_BYTES: u64 = 64 << 20;

#[derive(clap::Args)]
#[command(next_help_heading = "A collector")]
pub(super) struct Options {
    /// Read from this collector, such as https://HOST:8464
    #[arg(long, value_name = "URL", conflicts_with = "source")]
    server: Option<String>,
    /// A file with a read token [default: the token in $CROSSWITNESS_TOKEN]
    #[arg(long, value_name = "FILE", requires = "server")]
    token_file: Option<PathBuf>,
    /// Only this host
    #[arg(long, value_name = "NAME", requires = "server")]
    node: Option<String>,
    /// Only this tenant
    #[arg(long, value_name = "NAME", requires = "server")]
    tenant: Option<String>,
    #[command(flatten)]
    tls: Tls,
}

/// An answer that asking again would not change.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Refusal(String);

#[derive(Deserialize)]
pub(super) struct Page<T> {
    pub(super) items: Vec<T>,
    pub(super) next: Option<String>,
}

/// One against a host.
#[derive(Deserialize)]
pub(super) struct Finding {
    pub(super) time: String,
    pub(super) node: String,
    pub(super) kind: String,
    pub(super) detail: String,
    pub(super) resolved: Option<String>,
}

#[derive(Clone)]
pub(super) struct Server {
    pub(super) url: String,
    agent: ureq::Agent,
    authorization: Zeroizing<String>,
    /// Which hosts are asked about.
    hosts: Vec<(&'static str, String)>,
    pub(super) since: Option<(&'static str, String)>,
}

impl Options {
    /// The `filter` only spares the fetching of what it would leave out.
    pub(super) fn open(
        &self,
        filter: Option<&Filter>,
        body_time: Option<Duration>,
    ) -> Result<Option<Server>> {
        let Some(url) =
            self.server.as_deref().map(|url| url.trim_end_matches('/').trim_end_matches("/v1"))
        else {
            return Ok(None);
        };
        client::check_url(url, ["http", "https"]).context("--server")?;
        ensure!(
            url.starts_with("https") || !self.tls.is_given(),
            "--ca and --cert need an https:// server"
        );
        let token = Zeroizing::new(match &self.token_file {
            Some(path) => files::read_text(path)?,
            None => std::env::var(TOKEN)
                .ok()
                .with_context(|| format!("give a read token, with --token-file or in {TOKEN}"))?,
        });
        ensure!(
            token.trim().bytes().all(|byte| byte.is_ascii_graphic()),
            "the token is more than one word"
        );
        let vm = filter.and_then(Filter::only_vm).map(String::from);
        let hosts = [("node", self.node.clone()), ("tenant", self.tenant.clone()), ("hosting", vm)];
        let server = Server {
            url: url.into(),
            agent: client::open(url, &self.tls, body_time)?,
            authorization: format!("Bearer {}", token.trim()).into(),
            hosts: hosts.into_iter().filter_map(|(name, value)| Some((name, value?))).collect(),
            since: filter.and_then(|filter| filter.since).map(|since| ("since", since.to_string())),
        };
        let hosts: Page<IgnoredAny> = server.json("hosts", [("limit", "1".into())])?;
        let asked = server
            .hosts
            .iter()
            .map(|(name, value)| format!(" with --{} {value:?}", name.replace("hosting", "vm")));
        ensure!(
            !hosts.items.is_empty() || server.hosts.is_empty(),
            "this token reads no host{}",
            asked.collect::<String>()
        );
        Ok(Some(server))
    }
}

impl Server {
    pub(super) fn get(
        &self,
        route: &str,
        more: impl IntoIterator<Item = (&'static str, String)>,
    ) -> Result<ureq::BodyReader<'static>> {
        let request = self
            .agent
            .get(format!("{}/v1/{route}", self.url))
            .header("authorization", &**self.authorization);
        let response = request.query_pairs(self.hosts.iter().cloned().chain(more)).call();
        let (head, body) = response
            .map_err(|error| {
                let hint = if error.to_string().contains("InvalidContentType") {
                    "; it may want http://"
                } else {
                    ""
                };
                anyhow!("cannot reach {}: {error}{hint}", self.url)
            })?
            .into_parts();
        if head.status.is_success() {
            return Ok(body.into_reader());
        }
        let answer: serde_json::Value =
            serde_json::from_reader(body.into_reader().take(4096)).unwrap_or_default();
        let why = match (head.status.as_u16(), answer["error"].as_str()) {
            (401, _) => "check the token, and whether it wants a client certificate".into(),
            (_, Some(why)) => printable(why, 300),
            (_, None) => "is it a collector?".into(),
        };
        let text = format!("{} answers {}: {why}", self.url, head.status);
        Err(if head.status.is_server_error() || head.status == 429 {
            anyhow!(text)
        } else {
            Refusal(text).into()
        })
    }

    pub(super) fn text(
        &self,
        route: &str,
        more: impl IntoIterator<Item = (&'static str, String)>,
    ) -> Result<String> {
        std::io::read_to_string(self.get(route, more)?.take(MAX_ANSWER_BYTES))
            .with_context(|| format!("cannot read from {}", self.url))
    }

    pub(super) fn json<T: DeserializeOwned>(
        &self,
        route: &str,
        more: impl IntoIterator<Item = (&'static str, String)>,
    ) -> Result<T> {
        serde_json::from_str(&self.text(route, more)?)
            .with_context(|| format!("the answer of {} is not a collector's", self.url))
    }

    /// The latest findings against hosts that still stand, the oldest first.
    pub(super) fn standing(&self) -> Result<Vec<Box<RawValue>>> {
        let page: Page<_> =
            self.json("findings", [("standing", "true".into()), ("limit", "1000".into())])?;
        Ok(page.items.into_iter().rev().collect())
    }

    pub(super) fn keys(&self) -> Result<VerifyKeys> {
        VerifyKeys::parse(&self.text("keys", [])?)
            .with_context(|| format!("{} gives no keys; is it a collector?", self.url))
    }
}
