//! The files that an operator gives us, and those that hold a secret.

use std::{fs::File, io::Write, path::Path};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;
use zeroize::Zeroizing;

const MAX_BYTES: u64 = 1 << 20;

pub(crate) fn read_text(path: &Path) -> Result<Zeroizing<String>> {
    let text = File::open(path)
        .and_then(|file| crosswitness_evidence::text::read_to_string(file, MAX_BYTES));
    Ok(text.with_context(|| format!("cannot read {}", path.display()))?.into())
}

/// A file that only its owner can read, and that appears whole or not at all.
pub(crate) struct Private<'a>(NamedTempFile, &'a Path);

impl<'a> Private<'a> {
    fn folder(path: &Path) -> &Path {
        path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."))
    }

    pub(crate) fn prepare(path: &'a Path) -> Result<Self> {
        anyhow::ensure!(!path.is_dir(), "{} is a folder", path.display());
        let file = NamedTempFile::new_in(Self::folder(path));
        Ok(Self(file.with_context(|| format!("cannot write {}", path.display()))?, path))
    }

    pub(crate) fn finish(self, text: &str, replace: bool) -> Result<()> {
        let Self(mut file, path) = self;
        let write = || {
            file.write_all(text.as_bytes())?;
            file.as_file().sync_all()?;
            if replace { file.persist(path) } else { file.persist_noclobber(path) }?;
            File::open(Self::folder(path))?.sync_all()
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}
