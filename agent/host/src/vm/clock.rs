//! The time that a VM's join runs on: the host's monotonic clock, less the time we fell behind.
//!
//! If the agent is stopped or overloaded, one side of a connection may sit unread while the other
//! waits. That wait is ours, so it must not use up the guest's window.

use std::time::Duration;

use crate::join::input::Time;

/// Waking this much later than planned is ordinary scheduling.
const TOLERANCE: Duration = Duration::from_millis(100);

pub(super) struct Clock {
    /// The monotonic time of the last reading.
    read: Duration,
    held: Duration,
    /// What `held` was when nothing last waited for a verdict.
    held_when_idle: Duration,
}

impl Clock {
    pub(super) fn new(monotonic: Duration) -> Self {
        Self { read: monotonic, held: Duration::ZERO, held_when_idle: Duration::ZERO }
    }

    pub(super) fn now(&self) -> Time {
        self.read - self.held
    }

    pub(super) fn held(&self) -> Duration {
        self.held
    }

    pub(super) fn monotonic(&self) -> Duration {
        self.read
    }

    /// Moves on by no more than was `planned`, and not at all while we are `behind`. Returns how
    /// late we are.
    pub(super) fn advance(
        &mut self,
        monotonic: Duration,
        planned: Duration,
        behind: bool,
    ) -> Duration {
        let elapsed = monotonic.saturating_sub(self.read);
        let late = elapsed.saturating_sub(planned + TOLERANCE);
        self.read += elapsed;
        self.held += if behind { elapsed } else { late };
        late
    }

    pub(super) fn note_idle(&mut self) {
        self.held_when_idle = self.held;
    }

    /// A kernel timestamp as join time. Where it is unsure, it errs on the recent side.
    pub(super) fn at(&self, kernel_ns: u64) -> Time {
        Duration::from_nanos(kernel_ns).saturating_sub(self.held_when_idle).min(self.now())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_or_a_backlog_does_not_count_as_the_guests_time() {
        let ms = Duration::from_millis;
        let mut clock = Clock::new(ms(1000));
        assert_eq!((clock.advance(ms(1250), ms(200), false), clock.now()), (ms(0), ms(1250)));
        assert_eq!((clock.advance(ms(9250), ms(200), false), clock.now()), (ms(7700), ms(1550)));
        assert_eq!((clock.advance(ms(9300), ms(200), true), clock.now()), (ms(0), ms(1550)));
    }
}
