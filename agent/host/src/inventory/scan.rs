//! Notices new VMM processes: from the kernel's process events where we may have them, and else
//! by watching the last pid. A full scan on a timer catches whatever either missed.

use std::{
    collections::{HashMap, HashSet},
    fs,
    os::fd::OwnedFd,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use rustix::net::{
    self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink, sockopt,
};
use tokio::sync::mpsc;

use super::process::{Process, all_pids};

const FULL_SCAN: Duration = Duration::from_secs(5);
const SCANS_PER_REVIEW: u64 = 12;
const POLL: Duration = Duration::from_millis(25);
/// Without events, a new process is looked at again for this long, since it may yet exec.
const YOUTH: Duration = Duration::from_secs(3);
const PROCESS_EVENTS: u32 = 1;
const FORK: u32 = 1;
const EXEC: u32 = 2;
const COMM: u32 = 0x200;

struct Scanner {
    found: mpsc::Sender<i32>,
    vmms: HashSet<i32>,
    /// Each process, and when it was first seen.
    seen: HashMap<i32, Option<Instant>>,
    last_pid: String,
    scans: u64,
}

/// Sends the pid of each VMM, and again at each full scan. Process events are host-wide.
pub(super) fn start(host_wide: bool) -> Result<mpsc::Receiver<i32>> {
    let (found, pids) = mpsc::channel(256);
    let events = host_wide.then(subscribe).and_then(|events| {
        events
            .inspect_err(|error| tracing::info!("no process events, so /proc is polled: {error}"))
            .ok()
    });
    let mut scanner = Scanner {
        found,
        vmms: HashSet::new(),
        seen: HashMap::new(),
        last_pid: String::new(),
        scans: 0,
    };
    thread::Builder::new().name("discovery".into()).spawn(move || {
        while !scanner.found.is_closed() {
            scanner.scan();
            let until = Instant::now() + FULL_SCAN;
            while Instant::now() < until {
                match &events {
                    Some(events) if !scanner.listen(events) => {
                        scanner.vmms.clear();
                        break;
                    }
                    Some(_) => {}
                    None => scanner.poll(),
                }
            }
        }
    })?;
    Ok(pids)
}

/// It works only in the host's own network and pid namespaces, so the kernel's answer is awaited.
fn subscribe() -> Result<OwnedFd> {
    let socket = net::socket_with(
        AddressFamily::NETLINK,
        SocketType::DGRAM,
        SocketFlags::CLOEXEC,
        Some(netlink::CONNECTOR),
    )?;
    net::bind(&socket, &netlink::SocketAddrNetlink::new(0, PROCESS_EVENTS))?;
    sockopt::set_socket_timeout(&socket, sockopt::Timeout::Recv, Some(Duration::from_millis(500)))?;
    let _ = sockopt::set_socket_recv_buffer_size_force(&socket, 1 << 20);
    // A netlink header, a connector header for the process events, and the word "listen".
    let request: [u32; 10] = [40, libc::NLMSG_DONE as u32, 0, 0, PROCESS_EVENTS, 1, 0, 0, 4, 1];
    net::send(&socket, bytemuck::bytes_of(&request), SendFlags::empty())?;
    net::recv(&socket, &mut [0; 128], RecvFlags::PEEK)?;
    Ok(socket)
}

impl Scanner {
    fn examine(&mut self, pid: i32) {
        if Process::read(pid).is_some_and(|process| process.kind().is_some()) {
            self.vmms.insert(pid);
            let _ = self.found.blocking_send(pid);
        }
    }

    fn scan(&mut self) {
        let pids = all_pids();
        self.scans += 1;
        // A VMM that is known is taken to be one still, but for now and then.
        let afresh = self.scans.is_multiple_of(SCANS_PER_REVIEW);
        self.vmms = pids.iter().copied().filter(|pid| !afresh && self.vmms.contains(pid)).collect();
        self.seen = pids
            .iter()
            .map(|pid| (*pid, self.seen.get(pid).copied().unwrap_or(Some(Instant::now()))))
            .collect();
        for pid in pids {
            match self.vmms.contains(&pid) {
                true => _ = self.found.blocking_send(pid),
                false => self.examine(pid),
            }
        }
    }

    /// Returns false if events were lost.
    fn listen(&mut self, events: &OwnedFd) -> bool {
        let mut message = [0u32; 32];
        match net::recv(events, bytemuck::bytes_of_mut(&mut message), RecvFlags::empty()) {
            Ok(_) => {}
            Err(error) => return error != rustix::io::Errno::NOBUFS,
        }
        // After the two headers: what happened, the CPU and the time; then threads and processes.
        let [what, _, _, _, _, process, child_thread, child] =
            *message[9..].first_chunk().expect("it is long enough");
        match what {
            EXEC | COMM => self.examine(process as i32),
            FORK if child == child_thread && self.vmms.contains(&(process as i32)) => {
                self.examine(child as i32)
            }
            _ => {}
        }
        true
    }

    fn poll(&mut self) {
        thread::sleep(POLL);
        let load = fs::read_to_string("/proc/loadavg").unwrap_or_default();
        let last_pid = load.split_whitespace().last().unwrap_or_default();
        if self.last_pid != last_pid {
            self.last_pid = last_pid.into();
            let pids: HashSet<i32> = all_pids().into_iter().collect();
            // A pid that is used again must not be taken for the VMM that had it.
            self.vmms.retain(|pid| pids.contains(pid));
            for pid in pids {
                self.seen.entry(pid).or_insert(Some(Instant::now()));
            }
        }
        let now = Instant::now();
        self.seen.values_mut().for_each(|since| _ = since.take_if(|since| now - *since > YOUTH));
        let young =
            self.seen.iter().filter(|(pid, since)| since.is_some() && !self.vmms.contains(pid));
        young
            .map(|(pid, _)| *pid)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|pid| self.examine(pid));
    }
}
