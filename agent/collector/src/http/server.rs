//! Connections: how many, how slow, and their TLS.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use rustix::net::sockopt;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    signal::unix::{SignalKind, signal},
    sync::watch,
    task::JoinSet,
    time,
};
use tokio_rustls::TlsAcceptor;

use super::{App, Peer};
use crate::Collector;

const PORT: u16 = 8464;
const MAX_CONNECTIONS: usize = 4096;
const MAX_HEAD_BYTES: usize = 64 << 10;
/// For a TLS handshake, and for each request's head. An idle agent reports more often.
const HEAD_TIME: Duration = Duration::from_secs(5);
/// A reader that takes nothing for this long is dropped.
const STALL_MILLIS: u32 = 60_000;
const CERTIFICATE_AGE: Duration = Duration::from_secs(60);
const STOP_TIME: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[group(id = "http")]
pub(crate) struct Options {
    /// An address and a port [default: 127.0.0.1:8464, and with TLS 0.0.0.0:8464]
    #[arg(long, env = "CROSSWITNESS_COLLECTOR_LISTEN", value_name = "ADDR", value_parser = address)]
    listen: Option<SocketAddr>,
    /// Serve HTTPS with this certificate. It is read again each minute, and at SIGHUP
    #[arg(long, env = "CROSSWITNESS_COLLECTOR_TLS_CERT", value_name = "PEM", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its key
    #[arg(long, env = "CROSSWITNESS_COLLECTOR_TLS_KEY", value_name = "PEM", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// All under /v1 also needs a client certificate from one of these authorities
    #[arg(
        long,
        env = "CROSSWITNESS_COLLECTOR_TLS_CLIENT_CA",
        value_name = "PEM",
        requires = "tls_cert"
    )]
    tls_client_ca: Option<PathBuf>,
}

pub(crate) struct Server {
    options: Options,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    text.replace("localhost:", "127.0.0.1:")
        .parse()
        .map_err(|_| "expected an address such as 127.0.0.1:8464 or [::]:8464")
}

impl Options {
    fn tls(&self) -> Result<Option<TlsAcceptor>> {
        let Some((cert, key)) = self.tls_cert.as_ref().zip(self.tls_key.as_ref()) else {
            return Ok(None);
        };
        Ok(Some(
            Arc::new(crosswitness_tls::server(cert, key, self.tls_client_ca.as_deref())?).into(),
        ))
    }

    pub(crate) async fn bind(self) -> Result<Server> {
        let tls = self.tls()?;
        let usual = if tls.is_some() { Ipv4Addr::UNSPECIFIED } else { Ipv4Addr::LOCALHOST };
        let address = self.listen.unwrap_or((usual, PORT).into());
        let listener = TcpListener::bind(address).await;
        let listener =
            listener.with_context(|| format!("cannot listen on {address}; check --listen"))?;
        if tls.is_none() && !address.ip().is_loopback() {
            tracing::warn!(
                "without --tls-cert, tokens and evidence cross the network in the clear"
            );
        }
        Ok(Server { options: self, listener, tls })
    }
}

impl Server {
    /// Until SIGTERM or SIGINT.
    pub(crate) async fn run(mut self, collector: Arc<Collector>) -> Result<()> {
        let [terminate, interrupt, hangup] =
            [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()].map(signal);
        let (mut terminate, mut interrupt, mut hangup) = (terminate?, interrupt?, hangup?);
        let (stop, stopping) = watch::channel(false);
        let routes = App::routes(collector, self.options.tls_client_ca.is_some(), stopping.clone());
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        tracing::info!("listening on {scheme}://{}", self.listener.local_addr()?);
        let (mut open, mut renewal) = (JoinSet::new(), time::interval(CERTIFICATE_AGE));
        loop {
            tokio::select! {
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = hangup.recv() => renewal.reset_immediately(),
                _ = renewal.tick() => match self.options.tls() {
                    Ok(tls) => self.tls = tls,
                    Err(error) => tracing::error!("the certificate in use stays: {error:#}"),
                },
                Some(_) = open.join_next() => {}
                accepted = self.listener.accept(), if open.len() < MAX_CONNECTIONS => match accepted {
                    Ok((stream, from)) => {
                        open.spawn(greet(stream, from.ip(), self.tls.clone(), routes.clone(), stopping.clone()));
                    }
                    Err(_) => time::sleep(Duration::from_millis(100)).await,
                },
            }
        }
        tracing::info!("stopping");
        drop(self.listener);
        stop.send_replace(true);
        let _ = time::timeout(STOP_TIME, async { while open.join_next().await.is_some() {} }).await;
        Ok(())
    }
}

async fn greet(
    stream: TcpStream,
    from: IpAddr,
    tls: Option<TlsAcceptor>,
    routes: Router,
    stopping: watch::Receiver<bool>,
) {
    let _ = (stream.set_nodelay(true), sockopt::set_tcp_user_timeout(&stream, STALL_MILLIS));
    let peer = |certified| Peer { source: from.to_canonical().to_string().into(), certified };
    let Some(tls) = tls else { return converse(stream, peer(false), routes, stopping).await };
    if let Ok(Ok(stream)) = time::timeout(HEAD_TIME, tls.accept(stream)).await {
        let peer = peer(stream.get_ref().1.peer_certificates().is_some());
        converse(stream, peer, routes, stopping).await;
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: Peer,
    routes: Router,
    mut stopping: watch::Receiver<bool>,
) {
    let service = TowerToHyperService::new(tower_layer::Layer::layer(&Extension(peer), routes));
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIME).max_buf_size(MAX_HEAD_BYTES);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        _ = &mut connection => return,
        _ = stopping.changed() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}
