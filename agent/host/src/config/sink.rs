//! Where events go, and how much of them.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use crosswitness_evidence::event::Class;
use serde::{Deserialize, Serialize};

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
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Sink {
    #[serde(rename = "type")]
    kind: Kind,
    pub(crate) path: Option<PathBuf>,
    /// What it is given leaves the host.
    #[serde(default)]
    pub(crate) remote: bool,
    max_class: Option<Class>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    File,
    Stdout,
}

impl Sink {
    pub(super) const STDOUT: Self =
        Self { kind: Kind::Stdout, path: None, remote: false, max_class: None };

    /// Its cursor is kept under this.
    pub(crate) fn name(&self) -> String {
        self.path.as_ref().map_or("stdout".into(), |path| path.display().to_string())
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
}

pub(super) fn check(sinks: &[Sink]) -> Result<()> {
    for (index, sink) in sinks.iter().enumerate() {
        let number = index + 1;
        match (sink.kind, &sink.path) {
            (Kind::File, None) => bail!("sink {number}: a file sink needs a path"),
            (Kind::Stdout, Some(_)) => bail!("sink {number}: a stdout sink takes no path"),
            _ => ensure!(
                sinks[..index].iter().all(|other| other.path != sink.path),
                "sink {number} repeats an earlier one"
            ),
        }
    }
    Ok(())
}
