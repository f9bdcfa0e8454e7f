//! Proposed allowlist entries, and what operators have said of them. The file is their whole
//! history: lines are only added, and an entry stands as its last line says.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::Write,
    path::Path,
};

use anyhow::{Context, Result, ensure};
use crosswitness_evidence::text::printable;
use crosswitness_gateway::allowlist::Target;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::files;

/// Suggestions stop well short of what can be read, so that decisions always have room.
const MAX_SUGGESTED_BYTES: usize = 2 << 20;
const MAX_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Standing {
    Suggested,
    Approved,
    Rejected,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) vm: String,
    pub(crate) target: Target,
    /// The guest's word, which the proxy cannot hold it to.
    pub(crate) program: String,
}

impl Entry {
    /// Long enough that a guest cannot make one entry pass for another.
    pub(crate) fn id(&self) -> String {
        hex::encode(&Sha256::digest(serde_json::to_vec(self).unwrap_or_default())[..16])
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Seen {
    pub(crate) corroborated: u64,
    pub(crate) denied: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Step {
    pub(crate) time: String,
    pub(crate) standing: Standing,
    #[serde(flatten)]
    pub(crate) entry: Entry,
    pub(crate) seen: Seen,
    pub(crate) by: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) reason: Option<String>,
}

#[derive(Default)]
pub(crate) struct Drafts {
    text: String,
    pub(crate) steps: Vec<Step>,
    /// None if there is no file yet.
    pub(crate) hash: Option<String>,
}

impl Drafts {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        if !path.try_exists().unwrap_or(true) {
            return Ok(Self::default());
        }
        let (text, hash) = files::read_text_and_hash(path)?;
        let step = |(line, number): (&str, usize)| {
            let why = |error: serde_json::Error| printable(&error.to_string(), 120);
            serde_json::from_str(line).map_err(|error| {
                anyhow::anyhow!(
                    "{}: line {number} is no step of a draft: {}",
                    path.display(),
                    why(error)
                )
            })
        };
        let steps = text
            .lines()
            .zip(1..)
            .filter(|(line, _)| !line.trim().is_empty())
            .map(step)
            .collect::<Result<_>>()?;
        Ok(Self { text, steps, hash: Some(hash) })
    }

    /// Each entry's last step.
    pub(crate) fn current(&self) -> BTreeMap<&Entry, &Step> {
        self.steps.iter().map(|step| (&step.entry, step)).collect()
    }

    /// By VM.
    pub(crate) fn approved(&self) -> BTreeMap<String, Vec<Target>> {
        let mut approved = BTreeMap::<String, Vec<Target>>::new();
        for (entry, _) in
            self.current().into_iter().filter(|(_, step)| step.standing == Standing::Approved)
        {
            approved.entry(entry.vm.clone()).or_default().push(entry.target.clone());
        }
        approved.values_mut().for_each(Vec::dedup);
        approved
    }

    /// Adds the steps that `decide` makes of the drafts as they stand, all or none.
    pub(crate) fn extend(
        path: &Path,
        decide: impl FnOnce(&Self) -> Result<Vec<Step>>,
    ) -> Result<Vec<Step>> {
        let (folder, cannot) =
            (files::folder_of(path), || format!("cannot write {}", path.display()));
        let lock =
            fs::create_dir_all(folder).and_then(|()| File::open(folder)).with_context(cannot)?;
        lock.lock().with_context(cannot)?;
        let drafts = Self::read(path)?;
        let (steps, mut text) = (decide(&drafts)?, drafts.text);
        for step in &steps {
            text.extend((!text.is_empty() && !text.ends_with('\n')).then_some('\n'));
            text += &(serde_json::to_string(step)? + "\n");
            let most =
                if step.standing == Standing::Suggested { MAX_SUGGESTED_BYTES } else { MAX_BYTES };
            ensure!(
                text.len() <= most,
                "{} would be over {} MiB; narrow it with --vm or --since",
                path.display(),
                most >> 20
            );
        }
        if !steps.is_empty() {
            files::replace(path, 0o644, |file| file.write_all(text.as_bytes()))
                .with_context(cannot)?;
        }
        Ok(steps)
    }
}
