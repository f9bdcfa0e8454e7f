//! What a process uses.

use std::{
    collections::BTreeSet,
    fs,
    os::fd::{AsFd, AsRawFd},
};

use anyhow::{Context, Result, ensure};
use crosswitness_lab::{Process, wait_for};
use procfs::{
    CpuInfo, Current,
    process::{MMapPath, Process as Proc},
};

pub(crate) fn machine() -> Result<String> {
    let (cpu, release) = (CpuInfo::current()?, fs::read_to_string("/proc/sys/kernel/osrelease")?);
    Ok(format!(
        "{} cores of {}, Linux {}",
        cpu.num_cores(),
        cpu.model_name(0).unwrap_or("?"),
        release.trim()
    ))
}

fn of(process: &Process) -> Result<Proc> {
    Ok(Proc::new(process.0.id() as i32)?)
}

/// User and system time of all its threads, living and dead.
pub(crate) fn cpu_seconds(process: &Process) -> Result<f64> {
    let stat = of(process)?.stat()?;
    Ok((stat.utime + stat.stime) as f64 / procfs::ticks_per_second() as f64)
}

/// Waits for it to succeed, and returns its time in all.
pub(crate) fn cpu_seconds_at_exit(process: &mut Process) -> Result<f64> {
    wait_for("an exit", 600, || Ok((of(process)?.stat()?.state == 'Z').then_some(())))?;
    let seconds = cpu_seconds(process)?;
    ensure!(process.0.wait()?.success(), "a measured process failed");
    Ok(seconds)
}

/// Resident bytes, but for its views of BPF maps, which [`Kernel`] counts.
pub(crate) fn resident(process: &Process) -> Result<f64> {
    let maps = of(process)?.smaps()?;
    let own = maps.iter().filter(|map| !matches!(&map.pathname, MMapPath::Other(name) if name.contains("bpf-map")) && !matches!(&map.pathname, MMapPath::Path(name) if name.to_string_lossy().contains("bpf-map")));
    Ok(own.filter_map(|map| map.extension.map.get("Rss")).sum::<u64>() as f64)
}

/// The BPF maps and programs that there were at some time.
pub(crate) struct Kernel {
    maps: BTreeSet<u32>,
    programs: BTreeSet<u32>,
}

fn locked_bytes(object: impl AsFd) -> Result<f64> {
    let text = fs::read_to_string(format!("/proc/self/fdinfo/{}", object.as_fd().as_raw_fd()))?;
    Ok(text
        .lines()
        .find_map(|line| line.strip_prefix("memlock:"))
        .context("no memlock")?
        .trim()
        .parse()?)
}

impl Kernel {
    pub(crate) fn now() -> Self {
        Self {
            maps: aya::maps::loaded_maps().flatten().map(|map| map.id()).collect(),
            programs: aya::programs::loaded_programs()
                .flatten()
                .map(|program| program.id())
                .collect(),
        }
    }

    /// What the kernel says that all the newer ones take.
    pub(crate) fn bytes_since(&self) -> Result<f64> {
        let maps = aya::maps::loaded_maps().flatten().filter(|map| !self.maps.contains(&map.id()));
        let programs = aya::programs::loaded_programs()
            .flatten()
            .filter(|program| !self.programs.contains(&program.id()));
        maps.flat_map(|map| map.fd())
            .map(locked_bytes)
            .chain(programs.flat_map(|program| program.fd()).map(locked_bytes))
            .sum()
    }
}
