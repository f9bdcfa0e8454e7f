//! The configuration file. `docs/configuration.md` describes each key.

mod patterns;
mod vm;

use std::{
    net::SocketAddr,
    num::{NonZeroU32, NonZeroU64},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use crosswitness_evidence::{checkpoint::Mode, event::PayloadForm};
pub(crate) use patterns::{Globs, Vmm};
use serde::{Deserialize, Deserializer, de::Error as _};
pub(crate) use vm::{Expectation, Found, Rule, VmSpec};

use crate::files;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Config {
    pub(crate) state_dir: PathBuf,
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
    #[serde(rename = "rule")]
    pub(crate) rules: Vec<Rule>,
    #[serde(rename = "sink")]
    pub(crate) sinks: Vec<Sink>,
    #[serde(rename = "vm")]
    pub(crate) vms: Vec<VmSpec>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            state_dir: "state".into(),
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
            rules: Vec::new(),
            sinks: Vec::new(),
            vms: Vec::new(),
        }
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Signing {
    pub(crate) mode: Mode,
    pub(crate) payload: PayloadForm,
    pub(crate) algorithm: Algorithm,
    pub(crate) key_file: Option<PathBuf>,
    pub(crate) kid: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Algorithm {
    #[default]
    Ed25519,
    HmacSha256,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Join {
    #[serde(deserialize_with = "short_time")]
    pub(crate) window: Duration,
}

impl Default for Join {
    fn default() -> Self {
        Self { window: Duration::from_secs(2) }
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Channel {
    #[serde(deserialize_with = "short_time")]
    pub(crate) keepalive: Duration,
}

impl Default for Channel {
    fn default() -> Self {
        Self { keepalive: Duration::from_secs(10) }
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Discovery {
    pub(crate) enabled: bool,
    /// Of the VMs that have no entry, only those whose id matches are watched.
    pub(crate) ids: Option<Globs>,
}

impl Default for Discovery {
    fn default() -> Self {
        Self { enabled: true, ids: None }
    }
}

#[derive(Debug, Deserialize)]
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

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Probes {
    #[serde(deserialize_with = "short_time")]
    pub(crate) interval: Duration,
}

impl Default for Probes {
    fn default() -> Self {
        Self { interval: Duration::from_secs(60) }
    }
}

/// Each VM's share.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Limits {
    pub(crate) flows: NonZeroU32,
    pub(crate) frames_per_second: NonZeroU64,
    pub(crate) connections: NonZeroU32,
    #[serde(deserialize_with = "size")]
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

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Log {
    #[serde(deserialize_with = "size")]
    pub(crate) segment_size: u64,
    #[serde(deserialize_with = "size")]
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

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Http {
    pub(crate) listen: Option<SocketAddr>,
}

// Not a tagged enum: serde would then lose the line of an unknown key.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Sink {
    #[serde(rename = "type")]
    pub(crate) kind: SinkKind,
    pub(crate) path: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SinkKind {
    File,
    Stdout,
}

fn short_time<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    let time: Duration = humantime_serde::deserialize(from)?;
    match (Duration::from_millis(10)..=Duration::from_secs(3600)).contains(&time) {
        true => Ok(time),
        false => Err(D::Error::custom("expected a time from 10ms to 1h")),
    }
}

fn size<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
    match ByteSize::deserialize(from)?.as_u64() {
        size @ 4096.. => Ok(size),
        _ => Err(D::Error::custom("expected a size of at least 4KiB")),
    }
}

impl Config {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let folder = std::path::absolute(files::folder_of(path))?;
        Self::parse(&files::read_text(path)?, &folder).with_context(|| path.display().to_string())
    }

    /// Relative paths start at `folder`.
    pub(crate) fn parse(text: &str, folder: &Path) -> Result<Self> {
        let mut config: Self = toml::from_str(text)?;
        if config.sinks.is_empty() {
            config.sinks.push(Sink { kind: SinkKind::Stdout, path: None });
        }
        let sinks = config.sinks.iter_mut().filter_map(|sink| sink.path.as_mut());
        let vms = config.vms.iter_mut().flat_map(VmSpec::paths);
        for path in sinks
            .chain(vms)
            .chain([&mut config.state_dir, &mut config.witness.pin_dir])
            .chain(&mut config.signing.key_file)
        {
            *path = folder.join(&*path).components().collect();
        }
        config.check()?;
        Ok(config)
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
        for (index, sink) in self.sinks.iter().enumerate() {
            match (sink.kind, &sink.path) {
                (SinkKind::File, None) => bail!("sink {}: a file sink needs a path", index + 1),
                (SinkKind::Stdout, Some(_)) => {
                    bail!("sink {}: a stdout sink takes no path", index + 1)
                }
                _ => ensure!(
                    !self.sinks[..index].contains(sink),
                    "sink {} repeats an earlier one",
                    index + 1
                ),
            }
        }
        for (index, vm) in self.vms.iter().enumerate() {
            vm.check()?;
            self.vms[..index].iter().try_for_each(|other| vm.check_apart_from(other))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(text: &str) -> String {
        format!("{:#}", Config::parse(text, Path::new("/etc/cw")).unwrap_err())
    }

    #[test]
    fn relative_paths_start_at_the_file() {
        let text = "[[sink]]\ntype='file'\npath='./out.jsonl'\n[[vm]]\nid='a'\nvsock_uds='run/v.sock'\nnetns='/run/netns/a'";
        let config = Config::parse(text, Path::new("/etc/cw")).unwrap();
        assert_eq!(config.state_dir, Path::new("/etc/cw/state"));
        assert_eq!(config.sinks[0].path.as_deref(), Some(Path::new("/etc/cw/out.jsonl")));
        assert_eq!(config.vms[0].vsock_uds.as_deref(), Some(Path::new("/etc/cw/run/v.sock")));
        assert_eq!(config.vms[0].netns.as_deref(), Some(Path::new("/run/netns/a")));
    }

    #[test]
    fn an_unknown_key_or_bad_value_is_named_with_its_line() {
        for (text, words) in [
            ("\n\nstat_dir = 'x'", "unknown field `stat_dir`"),
            ("[[sink]]\ntype = 'file'\npth = 'x'", "unknown field `pth`"),
            ("[[vm]]\nid = 'a'\ntap = 'x'", "unknown field `tap`"),
            ("[[vm]]\nid = 'a'\nexpect = ['network']", "unknown variant `network`"),
            ("\n[join]\nwindow = '0s'", "from 10ms to 1h"),
            ("\n[join]\nwindow = 2", "a duration"),
            ("\n[signing]\npayload = '0.9'", "cellos-0.7"),
        ] {
            let error = error(text);
            assert!(error.contains("line 3") && error.contains(words), "{error}");
        }
    }

    #[test]
    fn two_vms_cannot_share_an_identity_or_a_channel() {
        for (extra, words) in [
            ("id='a'", "listed twice"),
            ("id='b'\nvsock_uds='./v'", "same vsock_uds"),
            ("id='b'\ntaps=['tap0']", "same TAP tap0"),
            ("id='b'\ncid=7", "same cid"),
        ] {
            let error = error(&format!(
                "[[vm]]\nid='a'\nvsock_uds='v'\ntaps=['tap0']\ncid=7\n[[vm]]\n{extra}"
            ));
            assert!(error.contains(words), "{error}");
        }
    }
}
