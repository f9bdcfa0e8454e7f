//! Decides which closed segments must go.

use std::{fs, io, time::Duration};

use super::store::Store;
use crate::config;

pub(super) struct Cut {
    pub(super) segments: Vec<u64>,
    pub(super) first_kept: u64,
    pub(super) cause: &'static str,
}

fn age(metadata: &fs::Metadata) -> Duration {
    metadata.modified().ok().and_then(|time| time.elapsed().ok()).unwrap_or_default()
}

/// The oldest segments that are over a limit. The one being written always stays.
pub(super) fn due(store: &Store, limits: &config::Log, active: u64) -> io::Result<Option<Cut>> {
    let mut segments = Vec::new();
    for segment in store.segments()? {
        segments.push((segment, store.metadata(segment)?));
    }
    let mut size: u64 = segments.iter().map(|(_, metadata)| metadata.len()).sum();
    let mut cut = Cut { segments: Vec::new(), first_kept: active, cause: "max_age" };
    for (segment, metadata) in segments {
        let too_large = size > limits.max_size;
        if segment >= active || !(too_large || age(&metadata) > limits.max_age) {
            cut.first_kept = segment;
            break;
        }
        if too_large {
            cut.cause = "max_size";
        }
        size -= metadata.len();
        cut.segments.push(segment);
    }
    Ok(Some(cut).filter(|cut| !cut.segments.is_empty()))
}

/// What was set aside is kept as long as the log itself would have been.
pub(super) fn expire_set_aside(store: &Store, limits: &config::Log) {
    for entry in fs::read_dir(store.set_aside_folder()).into_iter().flatten().flatten() {
        if entry.metadata().is_ok_and(|metadata| age(&metadata) > limits.max_age) {
            let _ = fs::remove_file(entry.path());
        }
    }
}
