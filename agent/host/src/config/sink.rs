//! Where events go, and how much of them.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use crosswitness_evidence::event::Class;
use serde::{Deserialize, Serialize};

use crate::client::{self, Tls};

/// What may leave the host, whatever the sinks ask for.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Export {
    remote: bool,
    max_class: Class,
}

impl Default for Export {
    fn default() -> Self {
        Self { remote: true, max_class: Class::S3 }
    }
}

// Not a tagged enum: serde would then lose the line of an unknown key.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Sink {
    #[serde(rename = "type")]
    pub(crate) kind: Kind,
    pub(crate) path: Option<PathBuf>,
    /// What it is given leaves the host. That is always so for one with a URL.
    #[serde(default)]
    pub(crate) remote: bool,
    max_class: Option<Class>,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) credentials: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) subject: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) auth_file: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) headers_file: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ca: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cert: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<PathBuf>,
    #[serde(default, with = "humantime_serde", skip_serializing_if = "Option::is_none")]
    pub(crate) interval: Option<Duration>,
    #[serde(default, with = "humantime_serde", skip_serializing_if = "Option::is_none")]
    pub(crate) give_up_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    File,
    #[default]
    Stdout,
    Collector,
    Nats,
    Otlp,
}

impl Kind {
    /// Its name, the keys that it needs, and the others that it takes beyond those that all do.
    fn keys(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::File => ("a file", "path", ""),
            Self::Stdout => ("a stdout", "", ""),
            Self::Collector => {
                ("a collector", "url credentials", "name ca cert key interval give_up_after")
            }
            Self::Nats => {
                ("a nats", "url", "name ca cert key interval credentials subject auth_file")
            }
            Self::Otlp => ("an otlp", "url", "name ca cert key interval headers_file"),
        }
    }
}

impl Sink {
    /// Its cursor is kept under this.
    pub(crate) fn name(&self) -> String {
        let Some(url) = &self.url else {
            return self.path.as_ref().map_or("stdout".into(), |path| path.display().to_string());
        };
        // What it published without credentials was of no use to a collector, and goes again with them.
        let unsigned =
            (self.kind == Kind::Nats && self.credentials.is_none()).then_some("(unsigned)");
        let words = [Some(url.trim_end_matches('/')), self.subject.as_deref(), unsigned];
        self.name
            .clone()
            .unwrap_or_else(|| words.into_iter().flatten().collect::<Vec<_>>().join(" "))
    }

    /// The highest class that it is given. `None` if it may not run at all.
    pub(crate) fn cap(&self, export: &Export) -> Option<Class> {
        match self.remote {
            true => {
                export.remote.then(|| self.max_class.unwrap_or(Class::S1).min(export.max_class))
            }
            false => Some(self.max_class.unwrap_or(Class::S3)),
        }
    }

    pub(crate) fn tls(&self) -> Tls {
        Tls { ca: self.ca.clone(), cert: self.cert.clone(), key: self.key.clone() }
    }

    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let Self { path, credentials, auth_file, headers_file, ca, cert, key, .. } = self;
        [path, credentials, auth_file, headers_file, ca, cert, key].into_iter().flatten()
    }

    /// The files that it reads.
    pub(crate) fn inputs(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.credentials, &self.auth_file, &self.headers_file, &self.ca, &self.cert, &self.key]
            .into_iter()
            .flatten()
    }

    fn check(&self) -> Result<()> {
        let (given, (name, needed, optional)) = (serde_json::to_value(self)?, self.kind.keys());
        if let Some(key) = needed.split_whitespace().find(|key| given[key].is_null()) {
            bail!("{name} sink needs {}{key}", if key.ends_with('s') { "" } else { "a " });
        }
        let known = format!("type remote max_class {needed} {optional}");
        for (key, value) in given.as_object().into_iter().flatten() {
            ensure!(
                value.is_null() || known.split(' ').any(|known| known == key),
                "{name} sink takes no {key}"
            );
        }
        let Some(url) = &self.url else { return Ok(()) };
        match self.kind {
            Kind::Nats => {
                url.split(',').try_for_each(|url| client::check_url(url, ["nats", "tls"]))?
            }
            _ => {
                client::check_url(url, ["http", "https"])?;
                ensure!(
                    url.starts_with("https") || !self.tls().is_given(),
                    "ca, cert and key need an https:// url"
                );
            }
        }
        let is_name = |name: &String| {
            (1..=64).contains(&name.len())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        };
        ensure!(self.name.iter().all(is_name), "a name is 1 to 64 letters, digits, -, _ and .");
        ensure!(self.cert.is_some() == self.key.is_some(), "cert and key go together");
        ensure!(
            self.interval.is_none_or(|time| time <= Duration::from_secs(60)),
            "interval is at most 1m"
        );
        let is_word = |word: &str| {
            !word.is_empty()
                && word.bytes().all(|byte| byte.is_ascii_graphic() && !b"*>".contains(&byte))
        };
        ensure!(
            self.subject.iter().all(|subject| subject.split('.').all(is_word)),
            "subject is words with dots between, and no wildcard"
        );
        Ok(())
    }
}

pub(super) fn check(sinks: &[Sink]) -> Result<()> {
    for (index, sink) in sinks.iter().enumerate() {
        let number = index + 1;
        sink.check().with_context(|| format!("sink {number}"))?;
        ensure!(
            sinks[..index].iter().all(|other| other.name() != sink.name()),
            "sink {number} repeats an earlier one"
        );
    }
    Ok(())
}
