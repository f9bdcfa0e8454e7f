//! The agent's part in the vsock services. It accepts each connection, knows whose that is, and
//! keeps the record. An unprivileged [`worker`] reads and copies the bytes.

mod doors;
mod session;
pub(crate) mod worker;

use std::{
    cell::RefCell, collections::HashMap, net::SocketAddr, os::fd::OwnedFd, rc::Rc, sync::LazyLock,
    time::Duration,
};

use crosswitness_gateway::{
    allowlist::Target,
    file::Route,
    job::{Asked, Closing, Ending, Way},
    metrics::{Metrics, Series, UNAUTHORIZED},
};
pub(crate) use doors::Doors;
pub(crate) use session::attend;
use tokio::{
    sync::{mpsc, oneshot, watch},
    task::AbortHandle,
};
use worker::Worker;

use crate::config::{Config, VmSpec};

/// They are shown only once a service is in use.
pub(crate) static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::default);

/// What a VM's task hears of its connections. The numbers are their ids.
pub(crate) enum Message {
    /// On this vsock port.
    Accepted(u32, OwnedFd),
    /// The reply says whether it is on record.
    Asked(u64, Asked, oneshot::Sender<bool>),
    Arrived(Box<Arrival>, oneshot::Sender<Option<Admission>>),
    /// The bytes, and the lines if they are for the evidence log. The reply lets more come.
    Relayed(u64, u64, Option<String>, oneshot::Sender<()>),
    Closed(u64, Option<Closing>),
}

/// A connection from outside, for a vsock port of the guest's.
pub(crate) struct Arrival {
    pub(crate) from: SocketAddr,
    pub(crate) to: SocketAddr,
    pub(crate) target: Option<Target>,
    pub(crate) port: u32,
    pub(crate) series: Series,
}

/// With no way, the guest cannot be reached.
pub(crate) type Admission = (Tether, Option<Way>);

/// Ties a connection to its VM.
pub(crate) struct Tether {
    pub(crate) id: u64,
    pub(crate) vm: mpsc::Sender<Message>,
    pub(crate) stop: watch::Receiver<bool>,
}

/// A VM's CID, and its task.
type Registered = (Option<u32>, mpsc::Sender<Message>);

pub(crate) struct Gateway {
    pub(crate) worker: Worker,
    vms: RefCell<HashMap<String, Registered>>,
    accepting: RefCell<Vec<AbortHandle>>,
    draining: watch::Sender<bool>,
    /// Each open connection holds a clone.
    tickets: Rc<()>,
}

/// A VM's `cid` in the metrics.
pub(crate) fn label(spec: &VmSpec) -> String {
    spec.cid.map_or_else(|| spec.id.clone(), |cid| cid.to_string())
}

/// A CID has come to a port that is not offered to it.
pub(crate) fn count_stranger() {
    METRICS.closed(&Series::Outbound(UNAUTHORIZED.into()), &Ending::Denied.into());
}

impl Gateway {
    pub(crate) fn new(config: &Config) -> Self {
        let (vms, accepting, tickets) = Default::default();
        Self {
            worker: Worker::new(config.gateway.user.get()),
            vms,
            accepting,
            draining: watch::channel(false).0,
            tickets,
        }
    }

    pub(crate) fn register(&self, spec: &VmSpec, vm: &mpsc::Sender<Message>) {
        self.vms.borrow_mut().insert(spec.id.clone(), (spec.cid, vm.clone()));
    }

    /// A run that is only being closed may have the id of one that lives.
    pub(crate) fn unregister(&self, spec: &VmSpec, vm: &mpsc::Sender<Message>) {
        let mut vms = self.vms.borrow_mut();
        if vms.get(&spec.id).is_some_and(|(_, known)| known.same_channel(vm)) {
            vms.remove(&spec.id);
        }
    }

    fn find(&self, route: &Route) -> Option<mpsc::Sender<Message>> {
        let vms = self.vms.borrow();
        let by_id = route.vm.as_ref().and_then(|id| vms.get(id));
        by_id
            .or_else(|| vms.values().find(|(cid, _)| cid.is_some() && *cid == route.cid))
            .map(|(_, vm)| vm.clone())
    }

    pub(crate) fn is_draining(&self) -> bool {
        *self.draining.borrow()
    }

    /// Takes no more connections. Returns how many are open.
    pub(crate) fn drain(&self) -> usize {
        self.accepting.take().iter().for_each(AbortHandle::abort);
        self.draining.send_replace(true);
        Rc::strong_count(&self.tickets) - 1
    }

    pub(crate) async fn drained(&self) {
        while self.drain() != 0 {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}
