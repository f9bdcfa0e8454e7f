//! Reading what people write, and writing what must survive a crash.

use std::{
    fs::{File, Permissions},
    io::{self, Read, Write},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use anyhow::{Context, Result};
use crosswitness_evidence::text;
use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;

const MAX_SETTINGS_BYTES: u64 = 4 << 20;
/// The start of the name of a file that is still being written.
pub(crate) const UNFINISHED: &str = ".unfinished-";

/// Reads a configuration or key file.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    File::open(path)
        .and_then(|file| text::read_to_string(file, MAX_SETTINGS_BYTES))
        .with_context(|| format!("cannot read {}", path.display()))
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub(crate) fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

/// After a crash the path holds the old content or all of the new.
pub(crate) fn replace(
    path: &Path,
    mode: u32,
    write: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<()> {
    prepare(path, mode, write)?.persist(path)?;
    sync_folder(folder_of(path))
}

/// Like [`replace`], but fails if the path exists.
pub(crate) fn create(path: &Path, mode: u32, content: &[u8]) -> io::Result<()> {
    prepare(path, mode, |file| file.write_all(content))?.persist_noclobber(path)?;
    sync_folder(folder_of(path))
}

fn prepare(
    path: &Path,
    mode: u32,
    write: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<NamedTempFile> {
    let mut file = tempfile::Builder::new().prefix(UNFINISHED).tempfile_in(folder_of(path))?;
    write(file.as_file_mut())?;
    file.as_file().set_permissions(Permissions::from_mode(mode))?;
    file.as_file().sync_all()?;
    Ok(file)
}

/// As `sha256:<hex>`.
pub(crate) fn sha256(path: &Path) -> io::Result<String> {
    let (mut file, mut hash, mut buffer) = (File::open(path)?, Sha256::new(), vec![0; 1 << 16]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(format!("sha256:{}", hex::encode(hash.finalize()))),
            count => hash.update(&buffer[..count]),
        }
    }
}
