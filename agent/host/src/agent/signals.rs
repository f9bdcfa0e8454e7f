//! The signals that the agent heeds. One thread takes them all: the verifier gives a program up
//! when the thread that loads it has a signal pending.

use std::{io, mem::MaybeUninit, ptr, thread};

use tokio::signal::unix::{Signal, SignalKind, signal};

pub(super) struct Signals {
    pub(super) terminate: Signal,
    pub(super) interrupt: Signal,
    pub(super) hangup: Signal,
}

#[expect(unsafe_code, reason = "no crate in use sets a thread's signal mask")]
fn mask(how: libc::c_int) {
    let mut set = MaybeUninit::uninit();
    // SAFETY: `sigemptyset` initialises the set, and the calls fail only for numbers that are invalid.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        for number in [libc::SIGTERM, libc::SIGINT, libc::SIGHUP] {
            libc::sigaddset(set.as_mut_ptr(), number);
        }
        libc::pthread_sigmask(how, set.as_ptr(), ptr::null_mut());
    }
}

/// Call it before there is another thread. What comes until [`Signals::listen`] waits for that.
pub(crate) fn hold() {
    mask(libc::SIG_BLOCK);
}

impl Signals {
    pub(super) fn listen() -> io::Result<Self> {
        let signals = Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
        };
        let take = || {
            mask(libc::SIG_UNBLOCK);
            loop {
                thread::park();
            }
        };
        thread::Builder::new().name("signals".into()).spawn(take).map(|_| signals)
    }
}
