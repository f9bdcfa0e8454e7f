//! Sees one connection through the worker, which is trusted with that connection and no more.

use std::{
    fs::File,
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use crosswitness_gateway::{
    job::{Closing, Ending, Job, Task},
    output,
    worker::{self, Order, Report},
};
use serde::Serialize;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, BufReader, Interest},
    net::UnixStream,
    sync::oneshot,
    task, time,
};

use super::{METRICS, Message, Tether};
use crate::{
    agent::Host,
    config::{LogOutput, Offer},
};

const MAX_REPORT_BYTES: usize = 4 << 20;
/// A line for the evidence log, as the worker may have stamped and escaped it.
const MAX_RECORD_BYTES: usize = 448 << 10;
/// For a request's head and for its name to resolve. A verdict waits for this.
pub(super) const FIRST_REPORT: Duration = Duration::from_secs(45);
/// At a stop, a log connection ends at its first pause this long, since it would never end itself.
const LULL: Duration = Duration::from_millis(250);

pub(super) struct Session {
    socket: BufReader<UnixStream>,
    line: Vec<u8>,
    is_stopping: bool,
    _ticket: Rc<()>,
}

async fn send(
    socket: &UnixStream,
    mut bytes: &[u8],
    mut descriptors: &[BorrowedFd<'_>],
) -> io::Result<()> {
    while !bytes.is_empty() {
        let count = socket
            .async_io(Interest::WRITABLE, || worker::send(socket, bytes, descriptors))
            .await?;
        (bytes, descriptors) = (&bytes[count..], &[]);
    }
    Ok(())
}

impl Session {
    pub(super) async fn start(
        host: &Host,
        task: Task,
        connection: OwnedFd,
        file: Option<&File>,
    ) -> Result<Self> {
        let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let descriptors: Vec<_> =
            [theirs.as_fd(), connection.as_fd()].into_iter().chain(file.map(File::as_fd)).collect();
        let worker = host.gateway.worker.get()?;
        time::timeout(FIRST_REPORT, send(&worker, b"j", &descriptors))
            .await
            .context("the gateway's process takes nothing")??;
        let socket = BufReader::with_capacity(4096, UnixStream::from_std(ours)?);
        let session = Self {
            socket,
            line: Vec::new(),
            is_stopping: false,
            _ticket: host.gateway.tickets.clone(),
        };
        let task =
            if matches!(task, Task::Metrics(_)) { Task::Metrics(METRICS.text()) } else { task };
        session.say(&Job { task, idle_timeout: host.config().gateway.idle_timeout() }, None).await;
        Ok(session)
    }

    /// A failure shows as the end of its reports.
    pub(super) async fn say(&self, what: &impl Serialize, descriptor: Option<BorrowedFd<'_>>) {
        let line = serde_json::to_string(what).unwrap_or_default() + "\n";
        let _ = time::timeout(
            FIRST_REPORT,
            send(self.socket.get_ref(), line.as_bytes(), descriptor.as_slice()),
        )
        .await;
    }

    /// Once `stop` is ready, the worker is told to end the connection. `None` if it has failed.
    pub(super) async fn hear(&mut self, stop: impl Future) -> Option<Report> {
        let mut stop = std::pin::pin!(stop);
        loop {
            let mut limited = (&mut self.socket).take((MAX_REPORT_BYTES - self.line.len()) as u64);
            tokio::select! {
                biased;
                _ = &mut stop, if !self.is_stopping => {
                    self.is_stopping = true;
                    let _ = rustix::net::shutdown(self.socket.get_ref(), rustix::net::Shutdown::Write);
                }
                _ = limited.read_until(b'\n', &mut self.line) => return serde_json::from_slice(&std::mem::take(&mut self.line)).ok(),
            }
        }
    }
}

impl Tether {
    pub(super) async fn stopped(&self) {
        let _ = self.stop.clone().wait_for(|stop| *stop).await;
    }

    async fn ask<T>(&self, message: impl FnOnce(oneshot::Sender<T>) -> Message) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.vm.send(message(reply)).await.ok()?;
        answer.await.ok()
    }

    pub(super) async fn close(self, closing: Option<Closing>) {
        let _ = self.vm.send(Message::Closed(self.id, closing)).await;
    }
}

/// Serves a connection that a guest has made.
pub(crate) async fn attend(host: Rc<Host>, offer: Rc<Offer>, connection: OwnedFd, tether: Tether) {
    let path = match offer.output.clone() {
        Some(LogOutput::File(path)) => Some(Some(path)),
        Some(LogOutput::Stdout) => Some(None),
        _ => None,
    };
    let opened = match path {
        Some(path) => task::spawn_blocking(move || {
            output::open(path.as_deref()).map(|file| Some(Arc::new(file)))
        })
        .await
        .unwrap_or_else(|panic| Err(panic.into())),
        None => Ok(None),
    };
    let started = match opened {
        Ok(file) => Session::start(&host, offer.task.clone(), connection, file.as_deref())
            .await
            .map(|session| (session, file))
            .map_err(|error| (Ending::Refused, error)),
        Err(error) => {
            Err((Ending::OutputFailed, anyhow::Error::from(error).context("cannot open its file")))
        }
    };
    match started {
        Ok((mut session, file)) => {
            let closing = follow(&host, &offer, &mut session, file, &tether).await;
            tether.close(closing).await;
        }
        Err((ending, error)) => {
            tracing::debug!("a {} connection was refused: {error:#}", offer.service());
            tether.close(Some(ending.into())).await;
        }
    }
}

async fn follow(
    host: &Host,
    offer: &Offer,
    session: &mut Session,
    mut file: Option<Arc<File>>,
    tether: &Tether,
) -> Option<Closing> {
    if offer.is_egress() {
        match time::timeout(FIRST_REPORT, session.hear(tether.stopped())).await.ok()?? {
            Report::Asked(asked) => {
                let is_recorded =
                    tether.ask(|reply| Message::Asked(tether.id, asked, reply)).await?;
                session
                    .say(&if is_recorded { Order::Go } else { Order::No(Ending::Refused) }, None)
                    .await;
            }
            Report::Closed(closing) => return Some(closing),
            _ => return None,
        }
    }
    let mut draining = host.gateway.draining.subscribe();
    loop {
        let lull = async {
            let _ = draining.wait_for(|draining| *draining).await;
            time::sleep(LULL).await;
        };
        let stop = async {
            tokio::select! { () = tether.stopped() => {} _ = lull, if offer.output.is_some() => {} }
        };
        let (counts, lines) = match (session.hear(stop).await?, &offer.output) {
            (Report::Closed(closing), _) => return Some(closing),
            (Report::Writing, Some(output)) => {
                let renewed = successor(file.clone(), output).await;
                session.say(&Order::Go, renewed.as_ref().map(File::as_fd)).await;
                file = renewed.map(Arc::new).or(file);
                continue;
            }
            (Report::Relayed(counts, None), Some(_)) => (counts, None),
            (Report::Relayed(counts, Some(lines)), Some(LogOutput::Evidence))
                if lines.split('\n').all(fits) =>
            {
                (counts, Some(lines))
            }
            _ => return None,
        };
        METRICS.relayed(counts);
        tether.ask(|reply| Message::Relayed(tether.id, counts.bytes, lines, reply)).await?;
        session.say(&Order::Go, None).await;
    }
}

async fn successor(old: Option<Arc<File>>, output: &LogOutput) -> Option<File> {
    let (Some(old), LogOutput::File(path)) = (old, output.clone()) else { return None };
    task::spawn_blocking(move || output::successor(&old, &path)).await.ok()?
}

/// Whether it is within the limit of a line of evidence, once it is a JSON string.
fn fits(record: &str) -> bool {
    record.len() <= MAX_RECORD_BYTES
        && record.bytes().map(|byte| if byte < b' ' { 6 } else { 2 }).sum::<usize>()
            <= 2 * MAX_RECORD_BYTES
}
