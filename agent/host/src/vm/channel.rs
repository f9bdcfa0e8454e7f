//! Keeps one VM's channel open, and its guest within its share.

use std::time::Duration;

use super::{
    guest::Guest,
    journal::{Journal, Share},
    status::Witness,
};
use crate::{
    bucket::Bucket,
    channel::{
        Inbox, Message,
        unix::{Address, Listener},
    },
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
    /// `None` if the VM has no vsock.
    listener: Option<(Address, Result<Listener, String>)>,
    frames: Bucket,
    throttled: bool,
}

impl Channel {
    pub(super) fn new(config: &Config, silenced_once: bool, journal: &mut Journal) -> Self {
        Self {
            inbox: Inbox::new(config.limits.connections.get()),
            guest: Guest::new(config.channel.keepalive, silenced_once, journal),
            listener: None,
            frames: Bucket::new(
                config.limits.frames_per_second.get().saturating_mul(BURST.as_secs()),
                BURST,
            ),
            throttled: false,
        }
    }

    /// Listens where the spec says, again if the socket's file has been taken away.
    pub(super) fn reconcile(&mut self, spec: &VmSpec) {
        let address =
            spec.vsock_uds.clone().map(|base| Address { base, root: None, pid: spec.pid });
        if let (Some(address), Some((_, Ok(listener)))) = (&address, &self.listener)
            && listener.serves(address)
        {
            return;
        }
        self.listener = None;
        self.listener = address.map(|address| {
            let listener =
                Listener::bind(&address, self.inbox.door()).map_err(|error| format!("{error:#}"));
            (address, listener)
        });
    }

    /// Whether the guest has a channel that we are failing to serve.
    pub(super) fn is_down(&self) -> bool {
        matches!(self.listener, Some((_, Err(_)))) && !self.guest.is_connected()
    }

    pub(super) fn witness(&self) -> Witness {
        match &self.listener {
            None => Witness::absent("channel", "the VM has no vsock"),
            Some((address, Ok(_))) => {
                Witness::live("channel", &address.path().to_string_lossy(), "unix")
            }
            Some((address, Err(why))) => {
                Witness::down("channel", &address.path().to_string_lossy(), why)
            }
        }
    }

    /// Whether the guest's frames may be read now. If not, it feels backpressure and loses nothing.
    pub(super) fn may_read(&mut self, journal: &mut Journal) -> bool {
        let allowed = self.frames.has_tokens(journal.now()) && journal.has_room(Share::Guest);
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
        if over_quota != 0 {
            journal.lose(Stage::CONNECTIONS, over_quota);
            if !behind {
                journal.tell(Input::Gap(Gap::Overflow, false));
            }
        }
        if strangers != 0 {
            self.guest.channel_event("refused", None, strangers, journal);
        }
        self.guest.report_held_back(last, journal);
        match &self.listener {
            Some((_, Ok(_))) => self.guest.check_silence(journal),
            _ => self.guest.excuse_silence(journal.now()),
        }
    }

    /// Stops listening. What has already arrived is still delivered.
    pub(super) fn close(&mut self) {
        self.listener = None;
        self.inbox.close();
    }
}
