//! Signed reports to `crosswitness-collector`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use crosswitness_evidence::ingest::{DEPLOYMENT_HEADER, Preamble, ROUTE, SIGNATURE_HEADER};
use ureq::http::{HeaderMap, HeaderName};

use super::{Delivery, Destination, Failure, http::Endpoint, read_credentials};
use crate::config::Sink;

pub(super) struct Collector {
    endpoint: Endpoint,
    credentials: PathBuf,
    node: String,
}

impl Collector {
    pub(super) fn new(url: &str, sink: &Sink, node: &str) -> Result<Self> {
        let credentials = sink.credentials.clone().context("it has no credentials")?;
        read_credentials(&credentials, node)?;
        let url = format!("{}{ROUTE}", url.strip_suffix(ROUTE).unwrap_or(url));
        Ok(Self { endpoint: Endpoint::new(url, sink)?, credentials, node: node.into() })
    }

    fn sign(&self, lines: &[u8]) -> Result<(HeaderMap, Vec<u8>)> {
        let (credentials, mut headers) =
            (read_credentials(&self.credentials, &self.node)?, HeaderMap::new());
        let body =
            [&serde_json::to_vec(&Preamble::Report(credentials.owner.clone()))?[..], b"\n", lines]
                .concat();
        for (name, value) in [
            ("content-type", "application/x-ndjson"),
            (DEPLOYMENT_HEADER, &credentials.owner.deployment),
            (SIGNATURE_HEADER, &credentials.secret.sign(&body)),
        ] {
            headers.insert(HeaderName::try_from(name)?, value.parse()?);
        }
        Ok((headers, body))
    }
}

impl Destination for Collector {
    fn send(&mut self, lines: &[u8]) -> Result<Delivery, Failure> {
        let (headers, body) = self.sign(lines)?;
        let answer = self.endpoint.post(headers, &body)?;
        let said = format!("the collector answers {}", answer.status);
        let refused = format!("{said}; `crosswitness-collector audit` says why");
        // Some other server may say 200 to anything.
        let is_receipt = || {
            serde_json::from_slice::<serde_json::Value>(&answer.body)
                .is_ok_and(|receipt| receipt["stored"].is_u64())
        };
        match answer.status.as_u16() {
            200 if is_receipt() => Ok(Delivery::Done),
            200..=299 => Err(answer.later("the answer is not a collector's; check the url".into())),
            400 | 422 => Err(Failure::Refused(refused)),
            403 => Err(Failure::Forbidden(refused)),
            401 => Err(answer.later(refused)),
            _ => Err(answer.later(said)),
        }
    }
}
