//! `POST /v1/telemetry/report`. Nothing of a body is parsed before its signature has been checked.

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use axum::{
    Extension,
    body::{Body, HttpBody},
    extract::State,
    http::HeaderMap,
    response::Response,
};
use bytes::Bytes;
use crosswitness_evidence::ingest::{
    BodySignature, DEPLOYMENT_HEADER, MAX_REPORT_BYTES, Preamble, SIGNATURE_HEADER,
};
use futures_util::StreamExt;
use tokio::time::{Instant, timeout_at};

use super::{App, Error, Peer, Share, json};
use crate::{
    Collector,
    audit::Reason,
    clock,
    deployments::{Deployment, is_name},
    ingest::{Failure, Misfits, Receipt, entry::Entry},
};

/// A body has this long, and a second more for each [`SLOWEST`] bytes that have come.
const START: Duration = Duration::from_secs(3);
const SLOWEST: usize = 128 << 10;
/// Shorter lines would take more memory once they are read than the report was allowed.
const MAX_LINES: usize = 32_768;

/// Without a `share` the body is read and dropped, so that its sender gets to hear our answer.
async fn receive(body: Body, mut share: Option<&mut Share>) -> Result<Bytes, Reason> {
    if body.size_hint().lower() > MAX_REPORT_BYTES as u64 {
        return Err(Reason::TooLarge);
    }
    let mut kept =
        Vec::with_capacity(share.as_ref().map_or(0, |_| body.size_hint().lower() as usize));
    let (mut parts, began, mut size) = (body.into_data_stream(), Instant::now(), 0);
    loop {
        let deadline = began + START + Duration::from_secs((size / SLOWEST) as u64);
        let part = match timeout_at(deadline, parts.next()).await {
            Ok(Some(Ok(part))) => part,
            Ok(None) => return Ok(kept.into()),
            Ok(Some(Err(_))) | Err(_) => return Err(Reason::TooSlow),
        };
        size += part.len();
        match share.as_mut().map(|share| share.grow(part.len())) {
            _ if size > MAX_REPORT_BYTES => return Err(Reason::TooLarge),
            Some(true) => kept.extend_from_slice(&part),
            Some(false) => return Err(Reason::Busy),
            None => {}
        }
    }
}

impl Collector {
    async fn take_report(
        &self,
        deployment: &Deployment,
        signature: &BodySignature,
        body: &Bytes,
    ) -> Result<Receipt, Failure> {
        let keys = deployment.keys(&self.hmac_keys)?;
        let read = || {
            deployment.check_signature(&self.master, clock::now(), body, signature)?;
            let text = str::from_utf8(body).map_err(|_| Reason::Malformed)?;
            let mut lines =
                text.split('\n').map(str::trim_ascii).filter(|line| !line.is_empty()).peekable();
            if let Some(Ok(Preamble::Report(claim))) =
                lines.peek().map(|line| serde_json::from_str(line))
            {
                deployment.check_claim(&claim)?;
                lines.next();
            }
            let entry = |(index, line): (usize, &str)| match deployment
                .read_line(&body.slice_ref(line.as_bytes()), &keys)?
            {
                _ if index == MAX_LINES => Err(Reason::TooLarge),
                entry if entry.key_is_unknown => Err(Reason::UnknownKey),
                entry => Ok(entry),
            };
            lines.enumerate().map(entry).collect::<Result<Vec<Entry>, _>>()
        };
        // To hand this thread's other work over costs more than a small report does.
        let entries =
            if body.len() < 32 << 10 { read() } else { tokio::task::block_in_place(read) }?;
        self.ingest(deployment, &keys, entries, Misfits::Refuse).await
    }
}

pub(super) async fn post(
    State(app): State<Arc<App>>,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Error> {
    let header = |name| headers.get(name)?.to_str().ok();
    let named = header(DEPLOYMENT_HEADER).filter(|id| is_name(id));
    let mut known = None;
    let outcome = async {
        let sender = async {
            app.check_certificate(&peer)?;
            let signature = header(SIGNATURE_HEADER).and_then(BodySignature::parse);
            let (id, signature) = named.zip(signature).ok_or(Reason::MissingHeaders)?;
            let found =
                async { Deployment::find(&mut app.collector.db.read_to_ingest().await?, id).await };
            let found = found.await.inspect_err(|_| app.collector.hearing.interrupt())?;
            let deployment = found.ok_or(Reason::UnknownDeployment)?;
            known = named;
            deployment
                .revoked
                .map_or(Ok((deployment, signature)), |_| Err(Failure::from(Reason::Revoked)))
        };
        let (deployment, signature) = match sender.await {
            Ok(sender) => sender,
            Err(failure) => {
                return receive(body, None).await.map_err(Failure::from).and(Err(failure));
            }
        };
        let mut share =
            app.bodies.share(format!("{} {}", peer.source, deployment.owner.deployment));
        let (body, collector) = (receive(body, Some(&mut share)).await?, app.collector.clone());
        // A sender that hangs up must not leave a statement half sent.
        let work = tokio::spawn(async move {
            let _share = share;
            collector.take_report(&deployment, &signature, &body).await
        });
        work.await.context("a report was not finished")?
    };
    match outcome.await {
        Ok(receipt) => Ok(json(&receipt)),
        Err(Failure::Unavailable(error)) => Err(error.into()),
        Err(Failure::Refused(reason)) => Err(app.refuse(reason, &peer, known)),
    }
}
