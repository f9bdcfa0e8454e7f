//! Settings files, however an editor has saved them.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, ensure};

const MAX_BYTES: usize = 4 << 20;

fn decode(bytes: &[u8]) -> Option<String> {
    let wide = |read: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes.as_chunks();
        char::decode_utf16(units.iter().map(|unit| read(*unit)))
            .collect::<Result<String, _>>()
            .ok()
            .filter(|_| odd.is_empty())
    };
    match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => wide(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8(bytes.into()).ok(),
    }
}

pub(crate) fn read<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() <= MAX_BYTES, "{} is larger than 4 MiB", path.display());
    let text = decode(&bytes).context("it is neither UTF-8 nor UTF-16");
    text.and_then(|text| parse(text.trim_start_matches('\u{feff}')))
        .with_context(|| path.display().to_string())
}
