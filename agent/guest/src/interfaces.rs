//! Which interfaces lead out of the guest.

use std::{fs, io, path::Path};

const SYSFS: &str = "/sys/class/net";
const ETHERNET: &str = "1";

/// The names and indices of those that are `named`, or else of all Ethernet devices that are
/// hardware to the guest. Bridges, veths and tunnels are not: what crosses them may stay inside.
pub(crate) fn outward(named: &[String]) -> io::Result<Vec<(String, u32)>> {
    let read = |folder: &Path, file: &str| {
        Some(fs::read_to_string(folder.join(file)).ok()?.trim().to_owned())
    };
    let entries = fs::read_dir(SYSFS)
        .map_err(|error| io::Error::new(error.kind(), format!("{SYSFS}: {error}")))?;
    let interface = |entry: fs::DirEntry| {
        let (name, folder) = (entry.file_name().into_string().ok()?, entry.path());
        let chosen =
            if named.is_empty() { folder.join("device").exists() } else { named.contains(&name) };
        (chosen && read(&folder, "type")? == ETHERNET)
            .then_some((name, read(&folder, "ifindex")?.parse().ok()?))
    };
    Ok(entries.flatten().filter_map(interface).collect())
}
