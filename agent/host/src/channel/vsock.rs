//! The AF_VSOCK listener, for vhost-vsock. The kernel vouches for the peer's CID.

use std::{
    cell::RefCell,
    collections::HashMap,
    rc::{Rc, Weak},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use crosswitness_common::frame::PORT;
use crosswitness_evidence::{data::Data, event::Kind, seal::Draft};
use crosswitness_kernel::monotonic;
use tokio::task::{self, JoinHandle};
use tokio_vsock::{VMADDR_CID_ANY, VsockAddr, VsockListener};

use super::Admit;
use crate::{bucket::Bucket, log::Recorder};

type Doors = Rc<RefCell<HashMap<u32, Rc<dyn Admit>>>>;

/// The host's one socket for each port. It is open only while some VM has a [`Registration`].
#[derive(Default)]
pub(crate) struct Listener(RefCell<HashMap<u32, Weak<Open>>>);

struct Open {
    doors: Doors,
    accepting: JoinHandle<()>,
}

/// Binds a CID to a VM. CIDs are used again, so it must go as soon as the VM does.
pub(crate) struct Registration {
    open: Rc<Open>,
    cid: u32,
}

impl Listener {
    pub(crate) fn register(
        &self,
        cid: u32,
        port: u32,
        door: Rc<dyn Admit>,
        recorder: &Recorder,
    ) -> Result<Registration> {
        let known = self.0.borrow().get(&port).and_then(Weak::upgrade);
        let open = match known {
            Some(open) => open,
            None => {
                let listener = VsockListener::bind(VsockAddr::new(VMADDR_CID_ANY, port))
                    .with_context(|| format!("cannot listen on vsock port {port}"))?;
                let doors = Doors::default();
                let accepting =
                    task::spawn_local(accept(listener, port, doors.clone(), recorder.clone()));
                Rc::new(Open { doors, accepting })
            }
        };
        self.0.borrow_mut().insert(port, Rc::downgrade(&open));
        ensure!(!open.doors.borrow().contains_key(&cid), "CID {cid} belongs to another VM");
        open.doors.borrow_mut().insert(cid, door);
        Ok(Registration { open, cid })
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.open.doors.borrow_mut().remove(&self.cid);
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

async fn accept(listener: VsockListener, port: u32, doors: Doors, recorder: Recorder) {
    let (mut refusals, mut events) = (0u64, Bucket::new(10, Duration::from_secs(60)));
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => match doors.borrow().get(&peer.cid()) {
                Some(door) => door.vsock(stream),
                None if port != PORT => crate::gateway::count_stranger(),
                None => {
                    refusals += 1;
                    if events.take(monotonic()) {
                        tracing::warn!(
                            "refused a connection from CID {}, which is no known VM's",
                            peer.cid()
                        );
                        let data = Data::new().with("state", "unknown_cid").with("cid", peer.cid());
                        recorder.note(Draft::new(
                            Kind::Agent,
                            data.with("count", std::mem::take(&mut refusals)),
                        ));
                    }
                }
            },
            Err(error) => {
                tracing::warn!("cannot accept a vsock connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
        task::yield_now().await;
    }
}
