//! Notices when the agent's thread stands still, for VMs that sleep too long to notice it themselves.

use std::{cell::Cell, time::Duration};

use crosswitness_kernel::monotonic;
use tokio::sync::Notify;

/// The longest that goes by between two beats of an agent that is not held up.
pub(crate) const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Pulse {
    last: Cell<Option<Duration>>,
    /// When the last stall ended, and its length.
    stall: Cell<(Duration, Duration)>,
    /// Woken as a stall ends, so that what it excuses is what came around it.
    pub(crate) resumed: Notify,
}

impl Pulse {
    pub(crate) fn beat(&self) {
        let now = monotonic();
        let late = self.last.replace(Some(now)).map(|last| (now - last).saturating_sub(INTERVAL));
        if let Some(late) = late.filter(|late| *late > INTERVAL / 2) {
            self.stall.set((now, late));
            self.resumed.notify_waiters();
        }
    }

    /// The length of a stall that ended after this time on the monotonic clock.
    pub(crate) fn stall_since(&self, time: Duration) -> Duration {
        self.beat();
        let (ended, length) = self.stall.get();
        if ended > time { length } else { Duration::ZERO }
    }
}
