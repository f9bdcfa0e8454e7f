//! The TCP ports that lead to guests.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    os::fd::AsFd,
    rc::Rc,
    sync::{Arc, LazyLock},
    time::Duration,
};

use anyhow::{Context, Result};
use crosswitness_gateway::{
    file::{self, Door},
    job::{Closing, Ending, Task, Way},
    output,
    worker::{Order, Report},
};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::oneshot,
    task, time,
};

use super::{
    Arrival, METRICS, Message, Tether,
    session::{FIRST_REPORT, Session},
};
use crate::{
    agent::Host,
    config::{Config, LogOutput},
    files, sink,
};

/// Each listener by its address, with what each of its connections holds a clone of.
#[derive(Clone, Default)]
pub(crate) struct Doors(BTreeMap<String, (Arc<std::net::TcpListener>, Arc<()>)>);

impl Doors {
    /// Does all that can fail: binds the ports that we do not have, and tries the log files.
    pub(crate) fn prepare(&self, config: &Config) -> Result<Self> {
        for log in config.log_outputs().filter(|_| config.records()) {
            let LogOutput::File(path) = &log else { continue };
            let open = || {
                std::fs::create_dir_all(files::folder_of(path))
                    .and_then(|()| output::open(Some(path)))
            };
            sink::check_guests_file(path, config)
                .and_then(|()| Ok(open()?))
                .with_context(|| format!("cannot relay logs to {}", path.display()))?;
        }
        let bind = |(address, _): (String, Door)| {
            let new = || file::listen(&address).map(|listener| (listener.into(), Arc::default()));
            let held = self.0.get(&address).cloned().map_or_else(new, Ok);
            Ok((
                address.clone(),
                held.with_context(|| format!("cannot listen on {address}; check gateway.file"))?,
            ))
        };
        config.gateway.loaded.doors().into_iter().map(bind).collect::<Result<_>>().map(Self)
    }

    /// From now on, new connections get the host's present routes.
    pub(crate) fn open(&self, host: &Rc<Host>) {
        host.gateway.accepting.take().iter().for_each(task::AbortHandle::abort);
        for (address, door) in host.config().gateway.loaded.doors() {
            let Some((listener, tickets)) = self.0.get(&address) else { continue };
            LazyLock::force(&METRICS);
            match listener.try_clone().and_then(TcpListener::from_std) {
                Ok(listener) => {
                    let accepting = task::spawn_local(accept(
                        host.clone(),
                        listener,
                        door.into(),
                        Arc::downgrade(tickets),
                    ));
                    host.gateway.accepting.borrow_mut().push(accepting.abort_handle());
                }
                Err(error) => {
                    tracing::error!("cannot accept on {address}: {error}; reload to try again")
                }
            }
        }
    }
}

async fn accept(
    host: Rc<Host>,
    listener: TcpListener,
    door: Rc<Door>,
    tickets: std::sync::Weak<()>,
) {
    loop {
        let Ok((stream, from)) = listener.accept().await else {
            time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        match tickets
            .upgrade()
            .filter(|_| tickets.strong_count() <= host.config().gateway.connections() + 1)
        {
            Some(ticket) => {
                let (host, door) = (host.clone(), door.clone());
                task::spawn_local(
                    async move { (attend(&host, &door, stream, from).await, ticket) },
                );
            }
            None => METRICS.closed(&door.series(None), &Ending::Refused.into()),
        }
        task::yield_now().await;
    }
}

async fn attend(host: &Host, door: &Door, stream: TcpStream, from: SocketAddr) {
    let (mut series, mut tether) = (door.series(None), None::<Tether>);
    let closing: Option<Closing> = async {
        let (to, connection) = (stream.local_addr().ok()?, stream.into_std().ok()?.into());
        let task = if *door == Door::Metrics {
            Task::Metrics(String::new())
        } else {
            Task::ToVsock(door.sniff())
        };
        let mut session = Session::start(host, task, connection, None).await.ok()?;
        let target = match time::timeout(FIRST_REPORT, session.hear(std::future::pending::<()>()))
            .await
            .ok()??
        {
            Report::Route(target) => target,
            Report::Closed(closing) => return Some(closing),
            _ => return None,
        };
        let (route, mut way) = (door.route(target.as_ref()), Err(Ending::NoRoute));
        if let Some(route) = route {
            (series, way) = (door.series(Some(route)), Err(Ending::Unreachable));
            METRICS.opened(&series);
            let (reply, admission) = oneshot::channel();
            let arrival =
                Arrival { from, to, target, port: route.vsock_port, series: series.clone() };
            if let Some(vm) = host.gateway.find(route)
                && vm.send(Message::Arrived(arrival.into(), reply)).await.is_ok()
                && let Ok(Some((tied, found))) = admission.await
            {
                (tether, way) = (Some(tied), found.ok_or(Ending::Unreachable));
            }
        }
        match way {
            Ok(Way::Vsock { cid, port }) => session.say(&Order::Vsock { cid, port }, None).await,
            Ok(Way::Hybrid(socket, port)) => {
                session.say(&Order::Hybrid { port }, Some(socket.as_fd())).await
            }
            Err(ending) => session.say(&Order::No(ending), None).await,
        }
        let stop = async {
            match &tether {
                Some(tether) => tether.stopped().await,
                None => time::sleep(FIRST_REPORT).await,
            }
        };
        let Report::Closed(closing) = session.hear(stop).await? else { return None };
        Some(closing)
    }
    .await;
    match tether {
        Some(tether) => tether.close(closing).await,
        None => METRICS.closed(&series, &closing.unwrap_or(Ending::Refused.into())),
    }
}
