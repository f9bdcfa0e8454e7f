//! Reading what people write, and writing what must survive a crash.

use std::{
    fs::{File, Permissions},
    io::{self, Read, Write},
    os::unix::fs::{FileExt, PermissionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use crosswitness_evidence::text;
use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;
use zeroize::Zeroizing;

const MAX_SETTINGS_BYTES: u64 = 4 << 20;
/// The start of the name of a file that is still being written.
pub(crate) const UNFINISHED: &str = ".unfinished-";

/// With links and `..` resolved, as far as the path exists.
pub(crate) fn real(path: &Path) -> PathBuf {
    match (path.canonicalize(), path.parent(), path.file_name()) {
        (Ok(real), ..) => real,
        (_, Some(folder), Some(name)) => real(folder).join(name),
        (_, Some(folder), None) => real(folder).parent().unwrap_or(folder).into(),
        _ => path.into(),
    }
}

/// Reads a configuration or key file.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    read_text_and_hash(path).map(|(text, _)| text)
}

/// The hash is as [`sha256`] gives it.
pub(crate) fn read_text_and_hash(path: &Path) -> Result<(String, String)> {
    let read = || {
        let mut bytes = Zeroizing::new(Vec::new());
        // UTF-16 is at most twice as long as the text that it holds.
        File::open(path)?.take(2 * MAX_SETTINGS_BYTES + 4).read_to_end(&mut bytes)?;
        io::Result::Ok((
            text::read_to_string(&bytes[..], MAX_SETTINGS_BYTES)?,
            sha256_of(&bytes[..])?,
        ))
    };
    read().with_context(|| format!("cannot read {}", path.display()))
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

/// A file's length, and enough of its end to hold its last whole line and all that follows.
pub(crate) fn last_lines(file: &File) -> io::Result<(u64, Vec<u8>)> {
    let (length, mut bytes) = (file.metadata()?.len(), Vec::new());
    for size in [32 << 10, 2 * text::MAX_LINE_BYTES as u64] {
        bytes.resize(length.min(size) as usize, 0);
        file.read_exact_at(&mut bytes, length.saturating_sub(size))?;
        if bytes.iter().filter(|byte| **byte == b'\n').count() >= 2 {
            break;
        }
    }
    Ok((length, bytes))
}

/// As `sha256:<hex>`.
pub(crate) fn sha256(path: &Path) -> io::Result<String> {
    sha256_of(File::open(path)?)
}

fn sha256_of(mut file: impl Read) -> io::Result<String> {
    let (mut hash, mut buffer) = (Sha256::new(), vec![0; 1 << 16]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(format!("sha256:{}", hex::encode(hash.finalize()))),
            count => hash.update(&buffer[..count]),
        }
    }
}
