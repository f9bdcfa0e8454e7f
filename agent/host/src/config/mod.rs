//! The settings. `docs/configuration.md` describes each key.

mod gateway;
mod layers;
mod patterns;
mod sink;
mod values;
mod vm;

use std::{
    net::SocketAddr,
    num::{NonZeroU32, NonZeroU64},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Result, ensure};
use crosswitness_evidence::{checkpoint::Mode, event::PayloadForm};
pub(crate) use gateway::{Gateway, LogOutput, Offer};
pub(crate) use layers::{ConfigFile, Origins, Setting, Sources};
pub(crate) use patterns::{Globs, Vmm};
use serde::{Deserialize, Serialize};
pub(crate) use sink::{Export, Kind as SinkKind, Sink};
pub(crate) use values::parse_short_time;
use values::{short_time, size};
pub(crate) use vm::{Expectation, Found, MAX_ID_BYTES, Rule, VmSpec};

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Config {
    pub(crate) recording: Recording,
    node: Option<String>,
    pub(crate) state_dir: PathBuf,
    pub(crate) log_format: LogFormat,
    pub(crate) signing: Signing,
    pub(crate) join: Join,
    pub(crate) channel: Channel,
    pub(crate) discovery: Discovery,
    pub(crate) witness: Witness,
    pub(crate) limits: Limits,
    pub(crate) log: Log,
    pub(crate) http: Http,
    pub(crate) probes: Probes,
    pub(crate) vmm: Vmm,
    pub(crate) export: Export,
    pub(crate) kubernetes: Kubernetes,
    pub(crate) gateway: Gateway,
    #[serde(rename = "rule")]
    pub(crate) rules: Vec<Rule>,
    #[serde(rename = "sink")]
    pub(crate) sinks: Vec<Sink>,
    #[serde(rename = "vm")]
    pub(crate) vms: Vec<VmSpec>,
    #[serde(skip)]
    pub(crate) origins: Origins,
}

/// The master switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", try_from = "serde_json::Value")]
pub(crate) enum Recording {
    On,
    Off,
    Debug,
}

/// People try `false`, which should be told the choices too.
impl TryFrom<serde_json::Value> for Recording {
    type Error = &'static str;

    fn try_from(value: serde_json::Value) -> Result<Self, Self::Error> {
        let named = [Self::On, Self::Off, Self::Debug]
            .into_iter()
            .find(|position| value == position.name());
        named.ok_or(r#"expected "on", "off" or "debug""#)
    }
}

impl Recording {
    pub(crate) const NAMES: [&str; 3] = ["on", "off", "debug"];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    /// Text on a terminal, and else JSON.
    Auto,
    Json,
    Text,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            recording: Recording::On,
            node: None,
            state_dir: "state".into(),
            log_format: LogFormat::Auto,
            signing: Signing::default(),
            join: Join::default(),
            channel: Channel::default(),
            discovery: Discovery::default(),
            witness: Witness::default(),
            limits: Limits::default(),
            log: Log::default(),
            http: Http::default(),
            probes: Probes::default(),
            vmm: Vmm::default(),
            export: Export::default(),
            kubernetes: Kubernetes::default(),
            gateway: Gateway::default(),
            rules: Vec::new(),
            sinks: Vec::new(),
            vms: Vec::new(),
            origins: Origins::default(),
        }
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Signing {
    pub(crate) mode: Mode,
    pub(crate) payload: PayloadForm,
    pub(crate) algorithm: Algorithm,
    pub(crate) key_file: Option<PathBuf>,
    pub(crate) kid: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Algorithm {
    #[default]
    Ed25519,
    HmacSha256,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Join {
    #[serde(with = "short_time")]
    pub(crate) window: Duration,
}

impl Default for Join {
    fn default() -> Self {
        Self { window: Duration::from_secs(2) }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Channel {
    #[serde(with = "short_time")]
    pub(crate) keepalive: Duration,
}

impl Default for Channel {
    fn default() -> Self {
        Self { keepalive: Duration::from_secs(10) }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Discovery {
    pub(crate) enabled: bool,
    /// Of the VMs that have no entry, only those whose id matches are watched.
    ids: Option<Globs>,
}

impl Discovery {
    pub(crate) fn takes(&self, id: &str) -> bool {
        self.ids.as_ref().is_none_or(|ids| ids.matches(id))
    }
}

impl Default for Discovery {
    fn default() -> Self {
        Self { enabled: true, ids: None }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Witness {
    pub(crate) host_wide: bool,
    pub(crate) pins: bool,
    pub(crate) pin_dir: PathBuf,
}

impl Default for Witness {
    fn default() -> Self {
        Self { host_wide: true, pins: true, pin_dir: crate::witness::pins::USUAL_FOLDER.into() }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Probes {
    #[serde(with = "short_time")]
    pub(crate) interval: Duration,
}

impl Default for Probes {
    fn default() -> Self {
        Self { interval: Duration::from_secs(60) }
    }
}

/// Each VM's share.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Limits {
    pub(crate) flows: NonZeroU32,
    pub(crate) frames_per_second: NonZeroU64,
    pub(crate) connections: NonZeroU32,
    #[serde(with = "size")]
    pub(crate) log_per_hour: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            flows: NonZeroU32::new(32_768).expect("not zero"),
            frames_per_second: NonZeroU64::new(20_000).expect("not zero"),
            connections: NonZeroU32::new(128).expect("not zero"),
            log_per_hour: 2 << 30,
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Log {
    #[serde(with = "size")]
    pub(crate) segment_size: u64,
    #[serde(with = "size")]
    pub(crate) max_size: u64,
    #[serde(with = "humantime_serde")]
    pub(crate) max_age: Duration,
}

impl Default for Log {
    fn default() -> Self {
        Self {
            segment_size: 16 << 20,
            max_size: 10 << 30,
            max_age: Duration::from_secs(30 * 24 * 3600),
        }
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Http {
    #[serde(deserialize_with = "values::address")]
    pub(crate) listen: Option<SocketAddr>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Kubernetes {
    /// This node's name. With it, the node's pods are watched.
    pub(crate) node: Option<String>,
}

impl Config {
    /// Every path that may be relative.
    fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let sinks = self.sinks.iter_mut().flat_map(Sink::paths);
        sinks
            .chain(self.vms.iter_mut().flat_map(VmSpec::paths))
            .chain([&mut self.state_dir, &mut self.witness.pin_dir])
            .chain(self.rules.iter_mut().filter_map(|rule| rule.log_path.as_mut()))
            .chain(
                [&mut self.signing.key_file, &mut self.gateway.file, &mut self.gateway.approvals]
                    .into_iter()
                    .flatten(),
            )
    }

    /// This host's name, in its events and to a collector.
    pub(crate) fn node(&self) -> String {
        let own = || rustix::system::uname().nodename().to_string_lossy().into();
        self.node.clone().or(self.kubernetes.node.clone()).unwrap_or_else(own)
    }

    pub(crate) fn records(&self) -> bool {
        self.recording != Recording::Off
    }

    pub(crate) fn needs_taps(&self) -> bool {
        self.records() && (self.discovery.enabled || self.vms.iter().any(|vm| !vm.taps.is_empty()))
    }

    fn check(&self) -> Result<()> {
        if self.signing.algorithm == Algorithm::HmacSha256 {
            let complete = self.signing.key_file.is_some() && self.signing.kid.is_some();
            ensure!(
                complete,
                "signing.algorithm = \"hmac-sha256\" needs signing.key_file and signing.kid"
            );
        }
        ensure!(
            self.signing.kid.as_ref().is_none_or(|kid| !kid.trim().is_empty()),
            "signing.kid is blank"
        );
        let is_name = |c: char| c.is_ascii_alphanumeric() || "-.".contains(c);
        for (key, node) in [("node", &self.node), ("kubernetes.node", &self.kubernetes.node)] {
            let fits = |node: &String| (1..=253).contains(&node.len()) && node.chars().all(is_name);
            ensure!(node.iter().all(fits), "{key} is not a node's name");
        }
        sink::check(&self.sinks)?;
        for (index, vm) in self.vms.iter().enumerate() {
            vm.check()?;
            self.vms[..index].iter().try_for_each(|other| vm.check_apart_from(other))?;
        }
        self.check_gateway()
    }
}
