//! Signals, for a loop that waits in `poll`.

use std::{
    io::{self, Read},
    os::unix::net::UnixStream,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use rustix::event::{PollFd, PollFlags};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};

pub(crate) struct Signals {
    wakes: UnixStream,
    stop: Arc<AtomicBool>,
    hangup: Arc<AtomicBool>,
}

impl Signals {
    /// A child's end wakes it too.
    pub(crate) fn listen() -> io::Result<Self> {
        let ((wakes, waker), stop, hangup) = (UnixStream::pair()?, Arc::default(), Arc::default());
        wakes.set_nonblocking(true)?;
        for (signal, flag) in
            [(SIGTERM, &stop), (SIGINT, &stop), (SIGHUP, &hangup), (SIGCHLD, &Arc::default())]
        {
            signal_hook::flag::register(signal, Arc::clone(flag))?;
            signal_hook::low_level::pipe::register(signal, waker.try_clone()?)?;
        }
        Ok(Self { wakes, stop, hangup })
    }

    pub(crate) fn interest(&self) -> PollFd<'_> {
        PollFd::new(&self.wakes, PollFlags::IN)
    }

    /// Whether we have been told to stop, and to reload, since the last call.
    pub(crate) fn take(&self) -> (bool, bool) {
        let _ = (&self.wakes).read(&mut [0; 256]);
        (self.stop.swap(false, Ordering::Relaxed), self.hangup.swap(false, Ordering::Relaxed))
    }
}
