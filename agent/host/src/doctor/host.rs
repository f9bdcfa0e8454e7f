//! Privileges, kernel features, mounts and files, each with its fix.

use std::{fs, io, path::Path};

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use crosswitness_kernel::brief;
use rustix::fs::{Access, access, statvfs};

use super::{Check, Health};
use crate::{
    config::{Algorithm, Config},
    inventory::cgroups,
    signing::{self, Source},
    witness::{self, cgroup::CgroupWitness, pins, tap, vsock::HybridWitness},
};

/// The inode of the first pid namespace is the same on every kernel.
const HOST_PIDS: &str = "pid:[4026531836]";
const LITTLE_ROOM: u64 = 256 << 20;

/// `needed` is why the check is not made, if it is not. `harm` is what its failure means.
fn check(
    name: &'static str,
    needed: Result<(), &str>,
    harm: Health,
    fix: &str,
    run: impl FnOnce() -> Result<String>,
) -> Check {
    let (status, detail) = match needed.map(|()| run()) {
        Err(why) => (Health::Unused, why.into()),
        Ok(Ok(detail)) => (Health::Ok, detail),
        Ok(Err(error)) => (harm, brief(&error)),
    };
    Check { check: name, status, detail, fix: (status == harm).then(|| fix.into()) }
}

/// `agent` is why no agent answered.
pub(super) fn examine(config: &Config, agent: Option<&io::Error>) -> Vec<Check> {
    use Health::{Failed, Warning};
    let only = |needed: bool, why| if needed { Ok(()) } else { Err(why) };
    let records = only(config.records(), "recording is off");
    let taps = records.and(only(config.needs_taps(), "discovery is off and no VM has a TAP"));
    let loads = taps.and(only(witness::check_privileges().is_ok(), "not tried without privileges"));
    let host_wide = only(config.witness.host_wide, "witness.host_wide is false");
    let discovers = records.and(only(config.discovery.enabled, "discovery is off"));
    let says = |what: &'static str| move |()| what.to_owned();
    vec![
        check("recording", Ok(()), Warning, "set recording = \"on\" there", || {
            ensure!(config.records(), "off, by {}", config.origins.of("recording"));
            Ok(config.recording.name().into())
        }),
        check(
            "agent",
            Ok(()),
            Warning,
            "start `crosswitness run` with this configuration, and run doctor as its user",
            || {
                agent.map_or(Ok("running".into()), |error| {
                    bail!("none answers in {}: {error}", config.state_dir.display())
                })
            },
        ),
        check(
            "privileges",
            taps,
            Failed,
            "use sudo, or securityContext.privileged in a pod",
            || witness::check_privileges().map(says("CAP_SYS_ADMIN and CAP_NET_ADMIN")),
        ),
        check("host processes", discovers, Warning, "set hostPID: true, or --pid=host", || {
            let ours = fs::read_link("/proc/self/ns/pid")?;
            ensure!(
                ours == Path::new(HOST_PIDS),
                "only VMMs in our own pid namespace can be found"
            );
            Ok("all are visible".into())
        }),
        check(
            "tap witness",
            loads,
            Failed,
            "use Linux 6.1 or later with CONFIG_BPF_SYSCALL and CONFIG_NET_CLS_BPF, without lockdown",
            || {
                let release = rustix::system::uname().release().to_string_lossy().into_owned();
                tap::try_loading().map(|()| format!("Linux {release} takes our programs"))
            },
        ),
        check("tcx", loads, Warning, "use Linux 6.6 or later", || {
            ensure!(
                tap::has_tcx(),
                "none, so a packet socket is used, and nothing is counted while the agent is down"
            );
            Ok("available".into())
        }),
        check(
            "pins",
            taps.and(only(config.witness.pins, "witness.pins is false")),
            Warning,
            "mount -t bpf bpf /sys/fs/bpf, or set witness.pin_dir; in a container, mount the host's",
            || pins::check_folder(&config.witness.pin_dir).map(says("in a BPF file system")),
        ),
        check(
            "cgroup v2",
            taps,
            Warning,
            "mount -t cgroup2 none /sys/fs/cgroup, or boot with systemd.unified_cgroup_hierarchy=1",
            || {
                Ok(format!(
                    "at {}",
                    cgroups::root()
                        .context("not mounted, so no VMM's own doings are seen")?
                        .display()
                ))
            },
        ),
        check("cgroup witness", loads, Warning, "use a kernel with CONFIG_CGROUP_BPF", || {
            CgroupWitness::load_programs().map(drop).map(says("its programs load"))
        }),
        check(
            "tracepoints",
            taps.and(host_wide),
            Warning,
            "use a kernel with CONFIG_FTRACE and CONFIG_BPF_EVENTS",
            || {
                ensure!(
                    fs::read_to_string("/proc/filesystems")?.contains("tracefs"),
                    "no tracefs, so a VMM's execs go unseen"
                );
                Ok("tracefs is there; the agent mounts it if need be".into())
            },
        ),
        check(
            "hybrid vsock witness",
            loads.and(host_wide),
            Warning,
            "use a kernel with CONFIG_DEBUG_INFO_BTF and CONFIG_FUNCTION_TRACER",
            || HybridWitness::load_program().map(drop).map(says("its program loads")),
        ),
        check(
            "vhost-vsock",
            records.and(host_wide),
            Warning,
            "modprobe vhost_vsock, if QEMU guests are to declare",
            || {
                ensure!(Path::new("/sys/module/vhost_vsock").exists(), "the module is not loaded");
                Ok("the module is loaded".into())
            },
        ),
        check(
            "state_dir",
            Ok(()),
            Failed,
            "make room, fix the folder's owner, or set state_dir",
            || {
                let room = writable(&config.state_dir).and_then(|folder| Ok(statvfs(folder)?))?;
                let free = ByteSize(room.f_bavail.saturating_mul(room.f_frsize));
                ensure!(
                    free.0 >= LITTLE_ROOM.min(config.log.max_size),
                    "only {free} are free in {}",
                    config.state_dir.display()
                );
                Ok(format!("{free} free in {}", config.state_dir.display()))
            },
        ),
        key(config),
    ]
}

pub(super) fn in_step(running: &Config, given: &Config, refusal: Option<&String>) -> Check {
    let fix =
        "send SIGHUP or restart the agent; if it has flags or variables, give doctor the same";
    check(
        "settings in use",
        Ok(()),
        if refusal.is_some() { Health::Failed } else { Health::Warning },
        fix,
        || {
            refusal.map_or(Ok(()), |why| bail!("the last reload was refused: {why}"))?;
            let other = given.differences_from(&running.settings());
            ensure!(other.is_empty(), "the agent's, shown below, differ in {}", other.join(", "));
            Ok("as configured".into())
        },
    )
}

/// The path, or the nearest folder above it that exists, if we may write there.
pub(super) fn writable(path: &Path) -> Result<&Path> {
    let existing = path.ancestors().find(|path| path.exists()).unwrap_or(path);
    ensure!(existing == path || existing.is_dir(), "{} is not a folder", existing.display());
    access(existing, Access::WRITE_OK)
        .with_context(|| format!("cannot write to {}", existing.display()))?;
    Ok(existing)
}

fn key(config: &Config) -> Check {
    let source = signing::source(config);
    let (harm, fix) = match source {
        Ok(Source::Off) => (
            Health::Warning,
            "unset the CELLOS_HOST_TELEMETRY_SIGN_* variables, or set signing.key_file",
        ),
        _ => {
            (Health::Failed, "`crosswitness keygen --out FOLDER` makes a key for signing.key_file")
        }
    };
    check("signing key", Ok(()), harm, fix, || {
        let read = |path: &Path, algorithm| {
            let signer = signing::read_key(path, algorithm, config.signing.kid.as_deref())?;
            Ok(format!("{signer:?} from {}", path.display()))
        };
        match source? {
            Source::File(path, algorithm) => read(&path, algorithm),
            Source::Generated(path) if path.exists() => read(&path, Algorithm::Ed25519),
            Source::Generated(path) => Ok(format!("the first start makes {}", path.display())),
            Source::Variables(signer) => Ok(format!("{signer:?} from the CellOS variables")),
            Source::Off => bail!("signing is off, so the log proves nothing"),
        }
    })
}
