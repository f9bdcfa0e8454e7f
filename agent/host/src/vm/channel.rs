//! Keeps one VM's channel open, and its guest within its share.

use std::{rc::Rc, time::Duration};

use crosswitness_common::frame::PORT;

use super::{
    guest::Guest,
    journal::{Journal, Share},
    listening::Listening,
    status::Witness,
    vsock::to_port,
};
use crate::{
    agent::Host,
    bucket::Bucket,
    channel::{Inbox, Message},
    config::{Config, VmSpec},
    join::input::{Gap, Input},
    loss::Stage,
};

/// A guest may send this many seconds' worth of frames at once.
const BURST: Duration = Duration::from_secs(5);
/// A large frame counts as one for each this many bytes.
const BYTES_PER_FRAME: usize = 512;

pub(super) struct Channel {
    pub(super) inbox: Inbox,
    pub(super) guest: Guest,
    listening: Listening,
    frames: Bucket,
    throttled: bool,
}

impl Channel {
    pub(super) fn new(config: &Config, silenced_once: bool, journal: &mut Journal) -> Self {
        Self {
            inbox: Inbox::new(config.limits.connections.get()),
            guest: Guest::new(config.channel.keepalive, silenced_once, journal),
            listening: Listening::Nowhere,
            frames: Bucket::new(
                config.limits.frames_per_second.get().saturating_mul(BURST.as_secs()),
                BURST,
            ),
            throttled: false,
        }
    }

    pub(super) fn reconcile(&mut self, host: &Host, spec: &VmSpec) {
        self.listening.reconcile(host, spec, PORT, || Rc::new(self.inbox.door()));
    }

    pub(super) fn exists(&self) -> bool {
        !matches!(self.listening, Listening::Nowhere)
    }

    /// Whether the guest has a channel that we are failing to serve.
    pub(super) fn is_down(&self) -> bool {
        matches!(self.listening, Listening::Down(..)) && !self.guest.is_connected()
    }

    pub(super) fn witness(&self) -> Witness {
        self.listening.witness("channel")
    }

    /// Whether the guest's frames may be read now. If not, it feels backpressure and loses nothing.
    pub(super) fn may_read(&mut self, journal: &mut Journal) -> bool {
        let allowed = self.frames.has_tokens(journal.monotonic) && journal.has_room(Share::Guest);
        let waiting = !self.inbox.queue.is_empty();
        if !allowed && waiting {
            journal.tell(Input::Gap(Gap::Overflow, false));
            self.guest.excuse_silence(journal.now());
            if !std::mem::replace(&mut self.throttled, true) {
                self.guest.channel_event("throttled", None, 1, journal);
            }
        }
        self.throttled &= waiting;
        allowed
    }

    /// Whether frames are waiting because we are slow, not because the guest is over its share.
    pub(super) fn has_backlog(&self) -> bool {
        !self.inbox.queue.is_empty() && !self.throttled
    }

    pub(super) fn hear(&mut self, message: Message, journal: &mut Journal) {
        self.frames.spend(match &message {
            Message::Frames(frames, bytes) => frames.len().max(bytes / BYTES_PER_FRAME) as u64,
            _ => 1,
        });
        self.guest.hear(message, journal);
    }

    /// `behind` says that the agent has lately not kept up, so a full quota may be its own fault.
    pub(super) fn report(&mut self, behind: bool, last: bool, journal: &mut Journal) {
        let (over_quota, strangers) = self.inbox.take_refused();
        if over_quota != 0 && !behind {
            journal.overflow(Stage::CONNECTIONS, over_quota, to_port(PORT));
        } else {
            journal.lose(Stage::CONNECTIONS, over_quota);
        }
        if strangers != 0 {
            self.guest.channel_event("refused", None, strangers, journal);
        }
        self.guest.report_held_back(last, journal);
        match &self.listening {
            Listening::Unix(..) | Listening::Vsock(..) => self.guest.check_silence(journal),
            _ => self.guest.excuse_silence(journal.now()),
        }
    }

    /// Stops listening. What has already arrived is still delivered.
    pub(super) fn close(&mut self) {
        self.listening = Listening::Nowhere;
        self.inbox.close();
    }
}
