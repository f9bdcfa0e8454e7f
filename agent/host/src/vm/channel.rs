//! Keeps one VM's channel open, and its guest within its share.

use std::time::Duration;

use anyhow::{Context, anyhow};
use crosswitness_common::frame::PORT;

use super::{
    guest::Guest,
    journal::{Journal, Share},
    status::Witness,
    vsock::to_port,
};
use crate::{
    agent::Host,
    bucket::Bucket,
    channel::{
        Inbox, Message,
        unix::{Address, Listener},
        vsock::Registration,
    },
    config::{Config, VmSpec},
    join::input::{Gap, Input},
    loss::Stage,
    witness::require_host_wide,
};

/// A guest may send this many seconds' worth of frames at once.
const BURST: Duration = Duration::from_secs(5);
/// A large frame counts as one for each this many bytes.
const BYTES_PER_FRAME: usize = 512;

enum Listening {
    /// The VM has no vsock.
    Nowhere,
    Unix(String, Listener),
    Vsock(u32, #[expect(dead_code, reason = "held while we listen")] Registration),
    /// Holds where we should, and why we do not.
    Down(String, String),
}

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

    /// Listens where the spec says, again if the socket's file has been taken away.
    pub(super) fn reconcile(&mut self, host: &Host, spec: &VmSpec) {
        let address = spec.hybrid().map(|(base, pid)| Address { base, pid });
        match (&self.listening, &address) {
            (Listening::Unix(_, listener), Some(address)) if listener.serves(address) => return,
            (Listening::Vsock(cid, _), None) if Some(*cid) == spec.cid => return,
            _ => self.listening = Listening::Nowhere,
        }
        let (target, listening) =
            match (address, spec.cid, spec.found.as_ref().and_then(|found| found.vsock.as_ref())) {
                (Some(address), ..) => {
                    let path = address.path().to_string_lossy().into_owned();
                    (
                        path.clone(),
                        Listener::bind(&address, self.inbox.door())
                            .map(|listener| Listening::Unix(path, listener)),
                    )
                }
                (None, Some(cid), _) => {
                    let allowed = require_host_wide(host.config().witness.host_wide)
                        .context("a cid needs an AF_VSOCK listener");
                    let registered = allowed
                        .and_then(|()| host.vsock.register(cid, self.inbox.door(), &host.recorder));
                    (
                        format!("cid {cid}"),
                        registered.map(|registration| Listening::Vsock(cid, registration)),
                    )
                }
                (None, None, Some(Err(why))) => ("vsock".into(), Err(anyhow!("{why}"))),
                _ => return,
            };
        self.listening =
            listening.unwrap_or_else(|error| Listening::Down(target, format!("{error:#}")));
    }

    pub(super) fn exists(&self) -> bool {
        !matches!(self.listening, Listening::Nowhere)
    }

    /// Whether the guest has a channel that we are failing to serve.
    pub(super) fn is_down(&self) -> bool {
        matches!(self.listening, Listening::Down(..)) && !self.guest.is_connected()
    }

    pub(super) fn witness(&self) -> Witness {
        match &self.listening {
            Listening::Nowhere => Witness::absent("channel", "the VM has no vsock"),
            Listening::Unix(path, _) => Witness::live("channel", path, "unix"),
            Listening::Vsock(cid, _) => Witness::live("channel", &format!("cid {cid}"), "vsock"),
            Listening::Down(target, why) => Witness::down("channel", target, why),
        }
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
