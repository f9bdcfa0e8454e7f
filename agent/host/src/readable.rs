//! Waits for a ring buffer, a pidfd or the like.

use std::{io, os::fd::AsFd, os::fd::OwnedFd};

use tokio::io::{Interest, unix::AsyncFd};

pub(crate) struct Readable(AsyncFd<OwnedFd>);

impl Readable {
    #[expect(unsafe_code, reason = "tokio has no safe way to register a descriptor")]
    pub(crate) fn new(source: impl AsFd) -> io::Result<Self> {
        let copy = source.as_fd().try_clone_to_owned()?;
        // SAFETY: the copy is owned, so it stays open and the same for as long as it is registered.
        Ok(Self(unsafe { AsyncFd::register_with_interest(copy, Interest::READABLE) }?))
    }

    /// Returns once for each time that the source becomes readable, so read all of it then.
    pub(crate) async fn wait(&self) {
        match self.0.readable().await {
            Ok(mut ready) => ready.clear_ready(),
            // The runtime is shutting down.
            Err(_) => std::future::pending().await,
        }
    }
}
