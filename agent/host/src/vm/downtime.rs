//! The times when the guest could not be heard because of us. They, and nothing else, are a
//! `channel_gap`.

use std::time::Duration;

use super::{channel::Channel, clock::Clock, journal::Journal};
use crate::join::input::{Gap, Input, Time};

/// How long a guest gets to redial, or to empty its buffer, after a downtime of ours.
pub(super) const CATCH_UP: Duration = Duration::from_secs(5);
const MIN_STALL: Duration = Duration::from_secs(1);

pub(super) struct Downtime {
    pub(super) window: Duration,
    /// After a restart: until when, on the monotonic clock, the guest may take to redial.
    redial_by: Option<Duration>,
    /// After a restart: until when, likewise, the kernel's quota may still be full from before.
    drained_by: Duration,
    /// After a stall: until when what piled up may still be coming in.
    caught_up_by: Time,
    deaf: bool,
}

impl Downtime {
    pub(super) fn new(window: Duration, restarted: bool, clock: &Clock) -> Self {
        Self {
            window,
            redial_by: restarted.then_some(clock.monotonic() + CATCH_UP),
            drained_by: if restarted { clock.monotonic() + CATCH_UP } else { Duration::ZERO },
            caught_up_by: Time::ZERO,
            deaf: false,
        }
    }

    /// Meanwhile the join's clock stands, so that what the guest buffered still meets its flows.
    pub(super) fn awaits_redial(&self) -> bool {
        self.redial_by.is_some()
    }

    /// Whether a full quota may be our doing.
    pub(super) fn is_behind(&self, clock: &Clock) -> bool {
        clock.monotonic() < self.drained_by || clock.now() < self.caught_up_by
    }

    pub(super) fn note_lateness(&mut self, late: Duration, clock: &Clock, vm: &str) {
        // The guest's buffer and the kernel's quota may have filled while we stood still.
        if late > self.window.max(MIN_STALL) {
            tracing::warn!("vm {vm}: the agent stood still for {late:.1?}");
            self.caught_up_by = clock.now() + self.window;
        }
    }

    pub(super) fn update(&mut self, clock: &Clock, channel: &mut Channel, journal: &mut Journal) {
        self.redial_by.take_if(|by| {
            *by < clock.monotonic() || channel.guest.is_connected() || !channel.exists()
        });
        if channel.is_down() {
            channel.guest.note_downtime();
        }
        let stalled = clock.now() < self.caught_up_by;
        self.set_deaf(self.awaits_redial() || stalled || channel.is_down(), journal);
    }

    pub(super) fn set_deaf(&mut self, deaf: bool, journal: &mut Journal) {
        if std::mem::replace(&mut self.deaf, deaf) != deaf {
            journal.tell(Input::Gap(Gap::Channel, deaf));
        }
    }
}
