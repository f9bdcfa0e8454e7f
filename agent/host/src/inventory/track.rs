//! Follows one VMM process from its start, when it has no devices yet, to its exit.

use std::{fs, rc::Rc, sync::Arc, time::Duration};

use crosswitness_kernel::monotonic;
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use tokio::{
    sync::Notify,
    task,
    time::{Instant, sleep},
};

use super::{
    Change, Changes,
    inspect::{Inspection, inspect},
    process::is_ending,
};
use crate::{agent::Host, config::VmSpec, readable::Readable, witness::netns::Namespace};

/// A VMM with no device is reported only after this, so that `qemu --version` is no VM.
const DEVICELESS: Duration = Duration::from_secs(1);
const DAEMONIZING: Duration = Duration::from_secs(10);
/// For this long after its start, or after a link event, it is looked at closely.
const ALERT: Duration = Duration::from_secs(2);

/// How often a VMM that has its devices is looked at, and how often more closely than by the number
/// of its descriptors.
const SETTLED: Duration = Duration::from_secs(2);
const CLOSE_LOOK: Duration = Duration::from_secs(10);

/// How many the process has open. Linux tells from 6.2 on.
fn descriptors(pid: i32) -> Option<u64> {
    Some(fs::metadata(format!("/proc/{pid}/fd")).ok()?.len()).filter(|count| *count != 0)
}

/// Changes when the process opens or closes anything, or moves. Far cheaper than an inspection.
fn fingerprint(pid: i32) -> (Vec<std::ffi::OsString>, Option<std::path::PathBuf>, Vec<u8>) {
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    let namespace = fs::read_link(format!("/proc/{pid}/ns/net")).ok();
    (
        descriptors.map(|entry| entry.file_name()).collect(),
        namespace,
        fs::read(format!("/proc/{pid}/cgroup")).unwrap_or_default(),
    )
}

/// Waits for a process that an entry names to exit.
pub(super) async fn exit_of(pid: i32) {
    let pidfd = Pid::from_raw(pid).and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
    match pidfd.and_then(|pidfd| Readable::new(pidfd).ok()) {
        Some(exit) => exit.wait().await,
        // It may be in a pid namespace that we cannot see, so this says nothing.
        None => std::future::pending().await,
    }
}

pub(super) async fn track(host: Rc<Host>, pid: i32, changes: Changes) {
    if let Some(pidfd) =
        Pid::from_raw(pid).and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok())
        && let Ok(exit) = Readable::new(&pidfd)
    {
        tokio::select! {
            () = exit.wait() => {}
            () = follow(&host, pid, Arc::new(pidfd), &changes) => {}
        }
    }
    let _ = changes.send(Change::Gone(pid));
}

async fn follow(host: &Host, pid: i32, pidfd: Arc<std::os::fd::OwnedFd>, changes: &Changes) {
    let (born, link_event) = (Instant::now(), Rc::new(Notify::new()));
    let (mut alerted, mut inspected, mut print) = (born, born, None);
    let mut counted = (None, born);
    let mut known: Option<VmSpec> = None;
    let mut namespace: Option<Rc<Namespace>> = None;
    loop {
        let complete = known.as_ref().is_some_and(|spec| {
            !spec.taps.is_empty() && (spec.cid.is_some() || spec.hybrid().is_some())
        });
        let alert = alerted.elapsed() < ALERT;
        // A descriptor can become a TAP, and an API can come up, with no change to the print.
        let overdue = match (alert, complete) {
            (true, false) => Duration::from_millis(50),
            (true, true) => Duration::from_millis(500),
            (false, _) => Duration::from_secs(60),
        };
        let count = descriptors(pid);
        let unchanged = std::mem::replace(&mut counted.0, count) == count && count.is_some();
        if complete && !alert && unchanged && counted.1.elapsed() < CLOSE_LOOK {
            // On a common beat, so that one wake-up serves every VM.
            sleep(
                SETTLED
                    - Duration::from_millis((monotonic().as_millis() % SETTLED.as_millis()) as u64),
            )
            .await;
            continue;
        }
        counted.1 = Instant::now();
        let now = Some(fingerprint(pid));
        if std::mem::replace(&mut print, now) != print || inspected.elapsed() >= overdue {
            let pidfd = pidfd.clone();
            let inspection = task::spawn_blocking(move || inspect(pid, pidfd)).await.ok().flatten();
            inspected = Instant::now();
            match inspection {
                // It is losing its devices, which is no news about its VM.
                _ if is_ending(pid) => return std::future::pending().await,
                None if known.is_none() => return,
                // It has become another program, which is for the cgroup witness to report.
                None => {}
                Some(Inspection { mut spec, macvtaps, daemonizes }) => {
                    namespace = host.namespaces.open(spec.netns.as_deref()).await.ok();
                    for (namespace, index) in namespace
                        .iter()
                        .flat_map(|namespace| macvtaps.iter().map(move |index| (namespace, *index)))
                    {
                        let device = namespace.device_at(index).await.ok().flatten();
                        spec.taps.extend(
                            device.filter(|device| device.is_macvtap).map(|device| device.name),
                        );
                    }
                    let has_device =
                        !spec.taps.is_empty() || spec.cid.is_some() || spec.hybrid().is_some();
                    let patience = if daemonizes { DAEMONIZING } else { DEVICELESS };
                    let real = (has_device && !daemonizes)
                        || !spec.taps.is_empty()
                        || born.elapsed() > patience;
                    if let Some(known) = &known {
                        keep_what_was_settled(known, &mut spec);
                    }
                    if (known.is_some() || real) && known.as_ref() != Some(&spec) {
                        let _ = changes.send(Change::Found(known.insert(spec).clone().into()));
                    }
                }
            }
        }
        // In a namespace that many share, only a VM that still has no TAP wakes for every link.
        let tapless = known.as_ref().is_none_or(|spec| spec.taps.is_empty());
        namespace.iter().filter(|_| tapless).for_each(|namespace| namespace.watch("", &link_event));
        let pause = match (alert || known.is_none(), complete) {
            (true, false) => Duration::from_millis(15),
            (false, false) if tapless => Duration::from_millis(100),
            _ => SETTLED,
        };
        tokio::select! {
            () = sleep(pause) => {}
            () = link_event.notified(), if tapless => print = None,
        }
        if !alert && !complete && print.as_ref().is_some_and(|print| *print != fingerprint(pid)) {
            alerted = Instant::now();
        }
    }
}

/// What an escaped VMM could change to shake off its witnesses, and what one failed look missed.
fn keep_what_was_settled(known: &VmSpec, spec: &mut VmSpec) {
    spec.id.clone_from(&known.id);
    let (Some(before), Some(now)) = (&known.found, &mut spec.found) else { return };
    now.started = before.started;
    if matches!(before.vsock, Some(Ok(_))) && !matches!(now.vsock, Some(Ok(_))) {
        now.vsock.clone_from(&before.vsock);
    }
    now.metrics = now.metrics.take().or(before.metrics.clone());
    spec.mmds = spec.mmds.take().or(known.mmds.clone());
    if spec.cgroup.is_none() && known.cgroup.as_ref().is_some_and(|cgroup| cgroup.is_dir()) {
        (spec.cgroup, now.no_cgroup) = (known.cgroup.clone(), None);
    }
}
