//! NATS JetStream: one acknowledged message for each line, in CellOS's transport wrapper.

use std::{error::Error, path::PathBuf, time::Duration};

use anyhow::{Context as _, Result, anyhow};
use async_nats::{
    ConnectOptions, HeaderMap, ServerAddr,
    header::NATS_MESSAGE_ID,
    jetstream::{
        self, Context, ErrorCode,
        context::{PublishError, PublishErrorKind},
    },
};
use crosswitness_evidence::ingest::{self, DEPLOYMENT_HEADER, SIGNATURE_HEADER, SUBJECT};
use sha2::{Digest, Sha256};
use tokio::{runtime::Runtime, time};
use zeroize::Zeroizing;

use super::{Delivery, Destination, Failure, each_line, read_credentials};
use crate::{config::Sink, files};

/// Messages that may wait for their acknowledgements.
const WINDOW: usize = 512;
const WINDOW_TIME: Duration = Duration::from_secs(20);

pub(super) struct Nats {
    servers: Vec<ServerAddr>,
    /// Used up by the first attempt. After a failure, all of this is made again.
    options: Option<ConnectOptions>,
    connection: Option<(Context, Runtime)>,
    subject: String,
    credentials: Option<PathBuf>,
    node: String,
}

impl From<PublishError> for Failure {
    fn from(error: PublishError) -> Self {
        let code =
            error.source().and_then(|cause| cause.downcast_ref()).map(jetstream::Error::error_code);
        match (error.kind(), code) {
            (PublishErrorKind::MaxPayloadExceeded, _)
            | (_, Some(ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM)) => Self::TooLarge,
            (PublishErrorKind::StreamNotFound, _) => {
                anyhow!("no JetStream stream takes the subject; a collector makes one").into()
            }
            _ => anyhow!("{error}").into(),
        }
    }
}

impl Nats {
    pub(super) fn new(urls: &str, sink: &Sink, node: &str) -> Result<Self> {
        let mut options = ConnectOptions::new().name(format!("crosswitness on {node}"));
        if let Some(path) = &sink.auth_file {
            let text = Zeroizing::new(files::read_text(path)?);
            options = match text.trim().split_once(':') {
                Some((user, password)) => options.user_and_password(user.into(), password.into()),
                None => options.token(text.trim().into()),
            };
        }
        if sink.tls().is_given() || urls.contains("tls://") {
            options = options.tls_client_config(sink.tls().read()?.config()?).require_tls(true);
        }
        sink.credentials.as_ref().map(|path| read_credentials(path, node)).transpose()?;
        Ok(Self {
            servers: urls.split(',').map(str::parse).collect::<Result<_, _>>()?,
            options: Some(options),
            connection: None,
            subject: sink.subject.as_deref().unwrap_or(SUBJECT).into(),
            credentials: sink.credentials.clone(),
            node: node.into(),
        })
    }

    fn connect(&mut self) -> Result<&(Context, Runtime)> {
        if let Some(options) = self.options.take() {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let client = runtime
                .block_on(options.connect(&self.servers[..]))
                .map_err(|error| anyhow!("{error}"))?;
            self.connection = Some((runtime.block_on(async { jetstream::new(client) }), runtime));
        }
        self.connection.as_ref().context("it is not connected")
    }
}

impl Destination for Nats {
    fn send(&mut self, lines: &[u8]) -> Result<Delivery, Failure> {
        let credentials =
            self.credentials.as_ref().map(|path| read_credentials(path, &self.node)).transpose()?;
        let sender = credentials.as_ref().map_or(&self.node, |given| &given.owner.deployment);
        let subject = format!(
            "{}.{}",
            self.subject,
            sender.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_")
        );
        let message = |line: &[u8]| {
            let (place, payload) =
                ingest::wrap(line, credentials.as_ref().map(|given| &given.owner))?;
            let mut headers = HeaderMap::new();
            let signature = credentials.as_ref().map(|given| given.secret.sign(&payload));
            // With the hash, neither a second history nor a copy under a new secret is a duplicate.
            let hash = Sha256::digest(signature.as_ref().map_or(&payload[..], String::as_bytes));
            headers.insert(NATS_MESSAGE_ID, format!("{place}:{}", hex::encode(&hash[..8])));
            headers.insert("Content-Type", "application/cloudevents+json");
            if let Some((given, signature)) = credentials.as_ref().zip(signature) {
                headers.insert(DEPLOYMENT_HEADER, given.owner.deployment.as_str());
                headers.insert(SIGNATURE_HEADER, signature);
            }
            Some((headers, payload))
        };
        let (context, runtime) = self.connect()?;
        for window in each_line(lines).collect::<Vec<_>>().chunks(WINDOW) {
            let publish = async {
                let mut acknowledgements = Vec::new();
                for (headers, payload) in window.iter().filter_map(|line| message(line)) {
                    acknowledgements.push(
                        context
                            .publish_with_headers(subject.clone(), headers, payload.into())
                            .await?,
                    );
                }
                for acknowledgement in acknowledgements {
                    acknowledgement.await?;
                }
                Ok::<_, PublishError>(())
            };
            runtime
                .block_on(async { time::timeout(WINDOW_TIME, publish).await })
                .context("the server does not answer")??;
        }
        Ok(Delivery::Done)
    }
}
