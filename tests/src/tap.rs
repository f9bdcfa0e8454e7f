//! A real TAP, held from the side where a VMM holds it.

use std::{
    fs::File,
    io::{self, Read, Write},
    os::fd::AsRawFd,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
};

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::netns::Netns;

/// The size of the virtio-net header in front of each frame.
const HEADER: usize = 10;

pub struct Tap {
    pub file: File,
}

impl Tap {
    /// The device is up and has no address, so its own stack stays quiet. It goes when this does.
    pub fn new(netns: &Netns, name: &str) -> Result<Self> {
        let tap = netns.enter(|| {
            let tap = Self::open(name)?;
            std::fs::write(format!("/proc/sys/net/ipv6/conf/{name}/addr_gen_mode"), "1")?;
            Ok(tap)
        })?;
        netns.run(&format!("ip link set {name} up"))?;
        Ok(tap)
    }

    /// In the calling thread's namespace.
    pub fn open(name: &str) -> Result<Self> {
        let file = File::options().read(true).write(true).open("/dev/net/tun")?;
        let flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as libc::c_short;
        let mut request = libc::ifreq {
            ifr_name: [0; 16],
            ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_flags: flags },
        };
        request
            .ifr_name
            .iter_mut()
            .zip(name.bytes())
            .for_each(|(to, from)| *to = from as libc::c_char);
        // SAFETY: this ioctl takes a pointer to an `ifreq`.
        if unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) } < 0 {
            return Err(io::Error::last_os_error().into());
        }
        Ok(Self { file })
    }

    /// Lets the device take TCP bursts whole, as a virtio guest's does.
    pub fn take_bursts(&self) -> Result<()> {
        let offloads = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6;
        // SAFETY: this ioctl takes its argument by value.
        if unsafe {
            libc::ioctl(self.file.as_raw_fd(), libc::TUNSETOFFLOAD, libc::c_ulong::from(offloads))
        } < 0
        {
            return Err(io::Error::last_os_error().into());
        }
        Ok(())
    }

    /// Sends a frame as the guest.
    pub fn send(&self, frame: &[u8]) -> Result<()> {
        self.send_with([0; HEADER], frame)
    }

    /// Sends a large frame of which only the Ethernet header is in the linear part.
    pub fn send_paged(&self, frame: &[u8]) -> Result<()> {
        self.send_with([0, 0, 14, 0, 0, 0, 0, 0, 0, 0], frame)
    }

    fn send_with(&self, header: [u8; HEADER], frame: &[u8]) -> Result<()> {
        Ok((&self.file).write_all(&[&header, frame].concat())?)
    }
}

/// Carries frames between two TAPs, as a VMM does between the host's and its guest's NIC. With it
/// a network namespace stands in for a guest, with a real TCP stack.
pub struct Cable {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Cable {
    pub fn new(one: &Tap, other: &Tap) -> Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let mut threads = Vec::new();
        for (from, to) in [(one, other), (other, one)] {
            let (mut from, mut to, stop) =
                (from.file.try_clone()?, to.file.try_clone()?, stop.clone());
            threads.push(thread::spawn(move || {
                let (mut frame, pause) =
                    (vec![0; 1 << 17], Timespec { tv_sec: 0, tv_nsec: 20_000_000 });
                while !stop.load(Ordering::Relaxed) {
                    if poll(&mut [PollFd::new(&from, PollFlags::IN)], Some(&pause)) == Ok(1) {
                        let Ok(size) = from.read(&mut frame) else { return };
                        let _ = to.write(&frame[..size]);
                    }
                }
            }));
        }
        Ok(Self { stop, threads })
    }
}

impl Drop for Cable {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
