//! vsockd's YAML file. What is ours alone is marked.

mod check;

use std::{
    io,
    net::{TcpListener, ToSocketAddrs},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Deserializer, de::DeserializeOwned};

use crate::{
    allowlist::{Pattern, Target, parse_host},
    job::Sniff,
    stamp::{Enrich, Stamp},
};

pub const MAX_LINE_BYTES: usize = 1 << 20;
pub const SHUTDOWN_GRACE: Duration = Duration::from_secs(30);
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(3600);
const MAX_DEPTH: usize = 128;

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct File {
    #[serde(deserialize_with = "or_empty")]
    pub inbound: Vec<Inbound>,
    #[serde(deserialize_with = "or_empty")]
    pub outbound: Vec<Outbound>,
    #[serde(deserialize_with = "or_empty")]
    pub tcp_to_vsock: Vec<TcpToVsock>,
    #[serde(deserialize_with = "or_empty")]
    pub vsock_to_tcp: Vec<VsockToTcp>,
    #[serde(deserialize_with = "or_empty")]
    pub log_relay: Vec<LogRelay>,
    pub metrics: Option<Metrics>,
    #[serde(with = "humantime_serde")]
    pub shutdown_grace: Option<Duration>,
    pub log_format: Option<String>,
    pub log_level: Option<String>,
    /// Ours.
    #[serde(with = "humantime_serde")]
    pub idle_timeout: Option<Duration>,
    /// Ours. For each TCP listener, and for each guest.
    pub max_connections: Option<std::num::NonZeroU32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Inbound {
    bind: String,
    port: u16,
    mode: Sniff,
    routes: Vec<Route>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    pub hostname: String,
    pub cid: Option<u32>,
    /// Ours: a VM's id, in place of a CID.
    pub vm: Option<String>,
    pub vsock_port: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Outbound {
    pub port: u32,
    pub cids: Vec<Egress>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Egress {
    pub cid: Option<u32>,
    /// Ours.
    pub vm: Option<String>,
    pub allowed_hosts: Vec<Pattern>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TcpToVsock {
    bind: String,
    port: u16,
    vsock_cid: Option<u32>,
    /// Ours.
    vm: Option<String>,
    vsock_port: u32,
    /// Ours, in a guest: it leads to the host's proxy, so each request is declared.
    #[serde(default)]
    proxy: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct VsockToTcp {
    pub port: u32,
    pub upstream: Target,
    /// Ours: only for these VMs.
    pub vms: Option<Vec<String>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LogRelay {
    pub port: u32,
    pub output: Output,
    #[serde(default)]
    pub path: PathBuf,
    #[serde(default)]
    max_line_bytes: usize,
    pub enrich: Option<Enrich>,
    /// Ours.
    pub vms: Option<Vec<String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Output {
    File,
    Stdout,
    /// Ours.
    Evidence,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Metrics {
    pub bind: String,
    pub vsock_port: u32,
}

/// What a TCP listener does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Door {
    Routes(Sniff, Vec<Route>),
    /// Its route has no hostname.
    Bridge(Option<Sniff>, Route),
    Metrics,
}

/// A key with nothing after it, as when all its items are commented out.
pub fn or_empty<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    from: D,
) -> Result<T, D::Error> {
    Option::deserialize(from).map(Option::unwrap_or_default)
}

/// The parser's time grows with the square of it.
fn check_depth(text: &str) -> Result<()> {
    let mut depth = 0_usize;
    for (line, number) in text.lines().zip(1_u64..) {
        for byte in line.bytes() {
            match byte {
                b'[' | b'{' => depth += 1,
                b']' | b'}' => depth = depth.saturating_sub(1),
                _ => {}
            }
            ensure!(depth <= MAX_DEPTH, "over {MAX_DEPTH} brackets are open at line {number}");
        }
    }
    Ok(())
}

/// The error names the line.
pub fn parse_yaml<T: DeserializeOwned>(text: &str) -> Result<T> {
    check_depth(text)?;
    match yaml_serde::from_str(text) {
        // Only a tree can be merged, and a tree has lost its lines and the spelling of its numbers.
        Err(_) if text.contains("<<:") => {
            let mut tree: yaml_serde::Value = yaml_serde::from_str(text)?;
            tree.apply_merge()?;
            yaml_serde::from_value(tree)
                .context("in a file with merge keys (<<), where text such as 1.10 needs quotes")
        }
        parsed => Ok(parsed?),
    }
}

/// `address` is as [`File::doors`] gives it.
pub fn listen(address: &str) -> io::Result<TcpListener> {
    let all: Vec<_> = address.to_socket_addrs()?.collect();
    let listener = TcpListener::bind(&all[..])?;
    rustix::net::listen(&listener, 4096)?;
    listener.set_nonblocking(true).map(|()| listener)
}

fn join(bind: &str, port: u16) -> String {
    if bind.contains(':') && !bind.starts_with('[') {
        format!("[{bind}]:{port}")
    } else {
        format!("{bind}:{port}")
    }
}

impl Door {
    pub fn sniff(&self) -> Option<Sniff> {
        match self {
            Self::Routes(sniff, _) => Some(*sniff),
            Self::Bridge(sniff, _) => *sniff,
            Self::Metrics => None,
        }
    }

    pub fn route(&self, wanted: Option<&Target>) -> Option<&Route> {
        match self {
            Self::Routes(_, routes) => routes
                .iter()
                .find(|route| parse_host(&route.hostname).as_deref() == wanted.map(Target::host)),
            Self::Bridge(_, route) => Some(route),
            Self::Metrics => None,
        }
    }

    pub fn routes(&self) -> &[Route] {
        match self {
            Self::Routes(_, routes) => routes,
            Self::Bridge(_, route) => std::slice::from_ref(route),
            Self::Metrics => &[],
        }
    }

    /// What a connection counts under.
    pub fn series(&self, route: Option<&Route>) -> crate::metrics::Series {
        use crate::metrics::{Series, UNKNOWN_ROUTE};
        match self {
            Self::Routes(..) => {
                Series::Inbound(route.map_or(UNKNOWN_ROUTE, |route| &route.hostname).into())
            }
            Self::Bridge(..) => Series::TcpToVsock,
            Self::Metrics => Series::Scrape,
        }
    }
}

impl LogRelay {
    pub fn stamp(&self, cid: Option<u32>) -> Option<Stamp> {
        self.enrich.as_ref().map(|enrich| Stamp::new(cid, enrich, None))
    }

    pub fn max_line_bytes(&self) -> usize {
        if self.max_line_bytes == 0 { MAX_LINE_BYTES } else { self.max_line_bytes }
    }
}

impl File {
    pub fn parse(text: &str) -> Result<Self> {
        let file = parse_yaml::<Option<Self>>(text)?.unwrap_or_default();
        file.check().map(|()| file)
    }

    /// Each TCP listener, with its address.
    pub fn doors(&self) -> Vec<(String, Door)> {
        let inbound = self.inbound.iter().map(|Inbound { bind, port, mode, routes }| {
            (join(bind, *port), Door::Routes(*mode, routes.clone()))
        });
        let bridges = self.tcp_to_vsock.iter().map(|bridge| {
            let route = Route {
                hostname: String::new(),
                cid: bridge.vsock_cid,
                vm: bridge.vm.clone(),
                vsock_port: bridge.vsock_port,
            };
            (
                join(&bridge.bind, bridge.port),
                Door::Bridge(bridge.proxy.then_some(Sniff::Proxy), route),
            )
        });
        let metrics =
            self.metrics.iter().map(|metrics| &metrics.bind).filter(|bind| !bind.is_empty());
        let metrics = metrics.map(|bind| {
            (
                if bind.starts_with(':') { format!("0.0.0.0{bind}") } else { bind.clone() },
                Door::Metrics,
            )
        });
        inbound.chain(bridges).chain(metrics).collect()
    }

    pub fn metrics_port(&self) -> Option<u32> {
        self.metrics.as_ref().map(|metrics| metrics.vsock_port).filter(|port| *port != 0)
    }

    /// Each vsock port that is listened on.
    pub fn ports(&self) -> impl Iterator<Item = u32> {
        let proxies = self.outbound.iter().map(|proxy| proxy.port);
        let bridges = self.vsock_to_tcp.iter().map(|bridge| bridge.port);
        proxies
            .chain(bridges)
            .chain(self.log_relay.iter().map(|relay| relay.port))
            .chain(self.metrics_port())
    }

    /// Each guest that is named, by its CID or by its id.
    pub fn guests(&self) -> Vec<(Option<u32>, Option<String>)> {
        let routes = self
            .doors()
            .into_iter()
            .flat_map(|(_, door)| door.routes().to_vec())
            .map(|route| (route.cid, route.vm));
        routes
            .chain(
                self.outbound
                    .iter()
                    .flat_map(|proxy| &proxy.cids)
                    .map(|egress| (egress.cid, egress.vm.clone())),
            )
            .collect()
    }
}
