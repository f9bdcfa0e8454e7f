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

use super::Door;
use crate::{bucket::Bucket, log::Recorder};

type Doors = Rc<RefCell<HashMap<u32, Door>>>;

/// The one socket of the host. It is open only while some VM has a [`Registration`].
#[derive(Default)]
pub(crate) struct Listener(RefCell<Weak<Open>>);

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
        door: Door,
        recorder: &Recorder,
    ) -> Result<Registration> {
        let known = self.0.borrow().upgrade();
        let open = match known {
            Some(open) => open,
            None => {
                let listener = VsockListener::bind(VsockAddr::new(VMADDR_CID_ANY, PORT))
                    .with_context(|| format!("cannot listen on vsock port {PORT}"))?;
                let doors = Doors::default();
                let accepting =
                    task::spawn_local(accept(listener, doors.clone(), recorder.clone()));
                Rc::new(Open { doors, accepting })
            }
        };
        self.0.replace(Rc::downgrade(&open));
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

async fn accept(listener: VsockListener, doors: Doors, recorder: Recorder) {
    let (mut refusals, mut events) = (0u64, Bucket::new(10, Duration::from_secs(60)));
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => match doors.borrow().get(&peer.cid()) {
                Some(door) => door.admit(stream),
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
