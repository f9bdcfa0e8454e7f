//! Shows on standard error that a long read is getting on.

use std::{
    io::{self, IsTerminal},
    time::{Duration, Instant},
};

/// On a terminal one line that is redrawn, and elsewhere a line now and then.
pub(super) struct Progress {
    terminal: bool,
    last: Instant,
    shown: bool,
}

impl Progress {
    pub(super) fn new() -> Self {
        Self { terminal: io::stderr().is_terminal(), last: Instant::now(), shown: false }
    }

    pub(super) fn show(&mut self, events: u64) {
        if self.last.elapsed() > Duration::from_millis(if self.terminal { 200 } else { 5000 }) {
            eprint!("read {events} events{}", if self.terminal { '\r' } else { '\n' });
            (self.last, self.shown) = (Instant::now(), true);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.terminal && self.shown {
            eprint!("\x1b[K");
        }
    }
}
