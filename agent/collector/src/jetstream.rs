//! Takes evidence from a durable JetStream consumer, which all collectors share. A message is
//! acknowledged once it is committed or refused, so one that is lost with a collector comes again.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use async_nats::{
    Client, ConnectOptions, ServerAddr,
    connection::State,
    jetstream::{
        self, AckKind, Message,
        consumer::{PullConsumer, pull},
        stream,
    },
};
use crosswitness_evidence::ingest::{
    self, BodySignature, DEPLOYMENT_HEADER, SIGNATURE_HEADER, SUBJECT,
};
use futures_util::StreamExt;

use crate::{
    Collector,
    audit::Reason,
    clock,
    deployments::{Deployment, is_name, parse_name},
    files,
    ingest::{Failure, Misfits, entry::Entry},
};

const SOURCE: &str = "jetstream";
const FETCHED_MESSAGES: usize = 4096;
const FETCHED_BYTES: usize = 16 << 20;
const GATHER: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_secs(1);
const STREAM_AGE: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(clap::Args)]
#[command(next_help_heading = "NATS JetStream")]
pub(crate) struct Options {
    /// Take events from these servers too: nats://HOST:PORT, or tls://HOST:PORT
    #[arg(
        long,
        env = "CROSSWITNESS_COLLECTOR_NATS_URL",
        value_name = "URL",
        value_delimiter = ',',
        hide_env_values = true
    )]
    nats_url: Vec<String>,
    /// The stream. One that does not exist is made, and keeps a week
    #[arg(long, value_name = "NAME", default_value = "CROSSWITNESS", value_parser = parse_name)]
    nats_stream: String,
    /// The subjects of a stream that is made here, without the final `.>`
    #[arg(long, value_name = "SUBJECT", default_value = SUBJECT, value_parser = parse_name)]
    nats_subject: String,
    /// The durable consumer. Collectors that share a database share it
    #[arg(long, value_name = "NAME", default_value = "collector", value_parser = parse_name)]
    nats_consumer: String,
    /// A file with a token, or with user:password
    #[arg(long, value_name = "FILE", requires = "nats_url")]
    nats_auth_file: Option<PathBuf>,
    /// The authorities that vouch for the servers [default: the system's]
    #[arg(long, value_name = "PEM", requires = "nats_url")]
    nats_ca: Option<PathBuf>,
    /// Our certificate
    #[arg(long, value_name = "PEM", requires_all = ["nats_key", "nats_url"])]
    nats_cert: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "PEM", requires = "nats_cert")]
    nats_key: Option<PathBuf>,
}

impl Options {
    /// Fails for settings that could never work. A server that is away is waited for.
    pub(crate) async fn start(self, collector: Arc<Collector>) -> Result<()> {
        if self.nats_url.is_empty() {
            return Ok(());
        }
        let parse = |url: &String| {
            url.parse().map_err(|_| anyhow!("--nats-url is not like nats://HOST:PORT"))
        };
        let servers = self.nats_url.iter().map(parse).collect::<Result<Vec<ServerAddr>>>()?;
        ensure!(
            servers.iter().all(|server| server.username().is_none()),
            "give --nats-auth-file, not a password in --nats-url"
        );
        let mut options = ConnectOptions::new()
            .name("crosswitness-collector")
            .ping_interval(Duration::from_secs(10))
            .retry_on_initial_connect()
            .event_callback(|event| async move { tracing::info!("NATS: {event}") });
        if let Some(path) = &self.nats_auth_file {
            let text = files::read_text(path)?;
            options = match text.trim().split_once(':') {
                Some((user, password)) => options.user_and_password(user.into(), password.into()),
                None => options.token(text.trim().into()),
            };
        }
        let identity = self.nats_cert.as_deref().zip(self.nats_key.as_deref());
        if self.nats_ca.is_some() || identity.is_some() {
            let tls = crosswitness_tls::Client::read(self.nats_ca.as_deref(), identity)?;
            options = options.tls_client_config(tls.config()?).require_tls(true);
        }
        let client = options.connect(servers).await.context("cannot connect to NATS")?;
        tokio::spawn(async move { self.run(&client, &collector).await });
        Ok(())
    }

    async fn run(&self, client: &Client, collector: &Collector) {
        let up = collector
            .has_jetstream
            .get_or_init(|| collector.metrics.up.with_label_values(&[SOURCE]));
        let mut told = String::new();
        for _ in (0..50).take_while(|_| client.connection_state() != State::Connected) {
            tokio::time::sleep(RETRY / 50).await;
        }
        loop {
            let Err(error) = self.consume(client, collector, || up.set(1)).await;
            collector.hearing.interrupt();
            let why = format!("{error:#}");
            if up.get() == 1 || why != told {
                tracing::error!("JetStream: {why}; trying again");
            }
            up.set(0);
            told = why;
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn consumer(&self, client: &Client, patience: Duration) -> Result<PullConsumer> {
        ensure!(client.connection_state() == State::Connected, "no server is connected");
        let stream = stream::Config {
            name: self.nats_stream.clone(),
            subjects: vec![format!("{}.>", self.nats_subject)],
            max_age: STREAM_AGE,
            // When it is full, agents keep their events rather than the stream losing older ones.
            discard: stream::DiscardPolicy::New,
            ..Default::default()
        };
        let consumer = pull::Config {
            durable_name: Some(self.nats_consumer.clone()),
            // What a dead collector held comes again well before it would be a gap.
            ack_wait: (patience / 4).clamp(Duration::from_secs(2), Duration::from_secs(30)),
            max_ack_pending: 16 * FETCHED_MESSAGES as i64,
            ..Default::default()
        };
        let stream = jetstream::new(client.clone()).get_or_create_stream(stream).await?;
        Ok(stream.get_or_create_consumer(&self.nats_consumer, consumer).await?)
    }

    async fn consume(
        &self,
        client: &Client,
        collector: &Collector,
        works: impl Fn(),
    ) -> Result<std::convert::Infallible> {
        let consumer = self.consumer(client, collector.hearing.patience).await?;
        loop {
            let request = consumer
                .batch()
                .max_messages(FETCHED_MESSAGES)
                .max_bytes(FETCHED_BYTES)
                .expires(GATHER);
            let (mut fetch, mut messages, mut failure) =
                (request.messages().await?, Vec::new(), None);
            while failure.is_none()
                && let Some(message) = fetch.next().await
            {
                match message {
                    Ok(message) => messages.push(message),
                    Err(error) => failure = Some(anyhow!(error)),
                }
            }
            // A full fetch ends with a status of its own.
            if let Some(failure) = failure.filter(|_| messages.is_empty()) {
                return Err(failure);
            }
            ensure!(client.connection_state() == State::Connected, "no server is connected");
            works();
            collector.take_messages(messages).await?;
        }
    }
}

fn header<'a>(message: &'a Message, name: &'static str) -> Option<&'a str> {
    Some(message.headers.as_ref()?.get(name)?.as_str())
}

/// When the server got it.
fn published(message: &Message) -> i64 {
    message.info().map_or_else(
        |_| clock::now(),
        |info| (info.published.unix_timestamp_nanos() / 1_000_000) as i64,
    )
}

impl Collector {
    async fn take_messages(&self, messages: Vec<Message>) -> Result<()> {
        let pending =
            messages.last().and_then(|message| message.info().ok()).map_or(0, |info| info.pending);
        self.metrics.jetstream_pending.set(pending as i64);
        // While we work off a backlog, a host's latest word may be at its end.
        let late = clock::now() - self.hearing.patience.as_millis() as i64 / 2;
        if messages.iter().any(|message| published(message) < late) {
            self.hearing.interrupt();
        }
        let mut by_deployment = BTreeMap::<Option<&str>, Vec<&Message>>::new();
        for message in &messages {
            by_deployment
                .entry(header(message, DEPLOYMENT_HEADER).filter(|id| is_name(id)))
                .or_default()
                .push(message);
        }
        let mut failure = None;
        for (id, messages) in by_deployment {
            let taken = match &failure {
                None => self.take_from(id, &messages).await.map_err(|error| failure = Some(error)),
                Some(_) => Err(()),
            };
            for message in messages {
                let answer = if taken.is_ok() { AckKind::Ack } else { AckKind::Nak(Some(RETRY)) };
                message.ack_with(answer).await.map_err(|error| anyhow!(error))?;
            }
        }
        failure.map_or(Ok(()), Err)
    }

    /// An error means that they must come again.
    async fn take_from(&self, id: Option<&str>, messages: &[&Message]) -> Result<()> {
        let refuse = |reason, id, count: usize| self.audit.refuse(reason, SOURCE, id, count as u64);
        let found = match id {
            Some(id) => Deployment::find(&mut self.db.read_to_ingest().await?, id)
                .await?
                .ok_or(Reason::UnknownDeployment),
            None => Err(Reason::MissingHeaders),
        };
        let deployment = match found {
            Ok(deployment) => deployment,
            Err(reason) => {
                refuse(reason, None, messages.len());
                return Ok(());
            }
        };
        let keys = deployment.keys(&self.hmac_keys)?;
        let read = |message: &Message| {
            let signature = header(message, SIGNATURE_HEADER)
                .and_then(BodySignature::parse)
                .ok_or(Reason::MissingHeaders)?;
            deployment.check_signature(
                &self.master,
                published(message),
                &message.payload,
                &signature,
            )?;
            let (claim, line) = ingest::unwrap(&message.payload).ok_or(Reason::Malformed)?;
            deployment.check_claim(&claim)?;
            deployment.read_line(&message.payload.slice_ref(line), &keys)
        };
        let mut by_stream = BTreeMap::<String, Vec<Entry>>::new();
        for entry in tokio::task::block_in_place(|| {
            messages.iter().map(|message| read(message)).collect::<Vec<_>>()
        }) {
            match entry {
                Ok(entry) => {
                    // Its agent has been told that it is safe, so it is staged until the key comes.
                    if entry.key_is_unknown {
                        refuse(Reason::UnknownKey, id, 1);
                    }
                    by_stream.entry(entry.stream.clone()).or_default().push(entry);
                }
                Err(reason) => refuse(reason, id, 1),
            }
        }
        for entries in by_stream.into_values() {
            let count = entries.len();
            match self.ingest(&deployment, &keys, entries, Misfits::Stage).await {
                Ok(receipt) if receipt.misfits != 0 => {
                    refuse(Reason::CheckpointMismatch, id, receipt.misfits)
                }
                Ok(_) => {}
                Err(Failure::Refused(reason)) => refuse(reason, id, count),
                Err(Failure::Unavailable(error)) => return Err(error),
            }
        }
        Ok(())
    }
}
