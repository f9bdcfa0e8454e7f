//! Network namespaces, and the links in them.
//!
//! An open namespace keeps all its devices alive, so one is held only while a VM uses it.

use std::{
    cell::RefCell,
    collections::HashMap,
    fs::{self, File},
    io,
    os::{fd::AsFd, unix::fs::MetadataExt},
    path::Path,
    rc::{Rc, Weak},
    sync::Arc,
    thread,
};

use anyhow::{Context, Result};
use futures_util::StreamExt;
use rtnetlink::{
    Handle, MulticastGroup,
    packet_core::NetlinkPayload,
    packet_route::{
        RouteNetlinkMessage::{DelLink, NewLink},
        link::{InfoKind, LinkAttribute, LinkInfo, LinkLayerType, LinkMessage},
    },
};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use tokio::{
    sync::{Notify, oneshot},
    task::{self, JoinHandle},
};

const OWN: &str = "/proc/self/ns/net";

/// What the kernel says of a network device.
#[derive(Clone, Debug, Default)]
pub(crate) struct Device {
    pub(crate) name: String,
    pub(crate) index: u32,
    pub(crate) is_ethernet: bool,
    /// On a macvtap the guest's packets leave through the device. On a TAP they arrive.
    pub(crate) is_macvtap: bool,
    pub(crate) operstate: String,
    pub(crate) carrier: bool,
    pub(crate) rx_packets: u64,
    pub(crate) tx_packets: u64,
    pub(crate) rx_bytes: u64,
    pub(crate) tx_bytes: u64,
}

impl Device {
    fn read(message: &LinkMessage) -> Self {
        let is_ethernet = message.header.link_layer_type == LinkLayerType::Ether;
        let mut device = Self { index: message.header.index, is_ethernet, ..Self::default() };
        for attribute in &message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => device.name.clone_from(name),
                LinkAttribute::Carrier(carrier) => device.carrier = *carrier != 0,
                LinkAttribute::OperState(state) => {
                    device.operstate = format!("{state:?}").to_lowercase()
                }
                LinkAttribute::LinkInfo(info) => {
                    device.is_macvtap = info.contains(&LinkInfo::Kind(InfoKind::MacVtap))
                }
                LinkAttribute::Stats64(stats) => {
                    (device.rx_packets, device.rx_bytes) = (stats.rx_packets, stats.rx_bytes);
                    (device.tx_packets, device.tx_bytes) = (stats.tx_packets, stats.tx_bytes);
                }
                _ => {}
            }
        }
        device
    }

    /// Those that the guest sent, and those that it received.
    pub(crate) fn bytes(&self) -> [u64; 2] {
        if self.is_macvtap {
            [self.tx_bytes, self.rx_bytes]
        } else {
            [self.rx_bytes, self.tx_bytes]
        }
    }

    pub(crate) fn packets(&self) -> [u64; 2] {
        if self.is_macvtap {
            [self.tx_packets, self.rx_packets]
        } else {
            [self.rx_packets, self.tx_packets]
        }
    }
}

/// Who to wake when a device of each name changes.
type Watchers = RefCell<Vec<(String, Weak<Notify>)>>;

pub(crate) struct Namespace {
    /// `None` for our own, which needs no privilege to enter.
    file: Option<Arc<File>>,
    inode: u64,
    netlink: Handle,
    watchers: Rc<Watchers>,
    tasks: [JoinHandle<()>; 2],
}

/// The namespaces in use, so that VMs in the same one share its netlink socket.
#[derive(Default)]
pub(crate) struct Namespaces(RefCell<HashMap<u64, Weak<Namespace>>>);

/// The inode of the namespace at `path`, or of our own.
pub(crate) fn inode(path: Option<&Path>) -> io::Result<u64> {
    Ok(fs::metadata(path.unwrap_or(Path::new(OWN)))?.ino())
}

impl Namespaces {
    pub(crate) async fn open(&self, path: Option<&Path>) -> Result<Rc<Namespace>> {
        let file = File::open(path.unwrap_or(Path::new(OWN)))?;
        let number = file.metadata()?.ino();
        if let Some(known) = self.0.borrow().get(&number).and_then(Weak::upgrade) {
            return Ok(known);
        }
        let file = (number != inode(None)?).then(|| Arc::new(file));
        let runtime = tokio::runtime::Handle::current();
        let (connection, netlink, mut messages) = inside(file.clone(), move || {
            let _entered = runtime.enter();
            Ok(rtnetlink::new_multicast_connection(&[MulticastGroup::Link])?)
        })
        .await?;
        let watchers = Rc::new(Watchers::default());
        let to_wake = watchers.clone();
        let wake = task::spawn_local(async move {
            while let Some((message, _)) = messages.next().await {
                let name = match &message.payload {
                    NetlinkPayload::InnerMessage(NewLink(link) | DelLink(link)) => {
                        Some(Device::read(link).name)
                    }
                    // An overrun: anything may have changed.
                    _ => None,
                };
                let watchers = to_wake.borrow();
                let concerned = watchers.iter().filter(|(watched, _)| {
                    watched.is_empty() || name.as_ref().is_none_or(|name| name == watched)
                });
                concerned
                    .filter_map(|(_, notify)| notify.upgrade())
                    .for_each(|notify| notify.notify_one());
            }
        });
        let tasks = [task::spawn_local(connection), wake];
        let namespace = Rc::new(Namespace { file, inode: number, netlink, watchers, tasks });
        let mut known = self.0.borrow_mut();
        known.retain(|_, namespace| namespace.strong_count() != 0);
        known.insert(number, Rc::downgrade(&namespace));
        Ok(namespace)
    }
}

impl Namespace {
    pub(crate) fn inode(&self) -> u64 {
        self.inode
    }

    /// Has `notify` woken when a device of this name, or with none any device, comes, goes or changes.
    pub(crate) fn watch(&self, name: &str, notify: &Rc<Notify>) {
        let (mut watchers, notify) = (self.watchers.borrow_mut(), Rc::downgrade(notify));
        watchers.retain(|(watched, other)| {
            other.strong_count() != 0 && !(watched == name && other.ptr_eq(&notify))
        });
        watchers.push((name.into(), notify));
    }

    pub(crate) async fn device_named(&self, name: &str) -> Result<Option<Device>> {
        self.device(self.netlink.link().get().match_name(name.to_owned())).await
    }

    pub(crate) async fn device_at(&self, index: u32) -> Result<Option<Device>> {
        self.device(self.netlink.link().get().match_index(index)).await
    }

    async fn device(&self, request: rtnetlink::LinkGetRequest) -> Result<Option<Device>> {
        // An overrun of the socket can swallow the reply.
        let reply =
            tokio::time::timeout(std::time::Duration::from_secs(2), request.execute().next()).await;
        match reply.context("netlink did not answer")?.transpose() {
            Err(rtnetlink::Error::NetlinkError(error)) if error.raw_code() == -libc::ENODEV => {
                Ok(None)
            }
            reply => Ok(reply?.as_ref().map(Device::read)),
        }
    }

    /// Runs `work` inside the namespace.
    pub(crate) async fn enter<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        inside(self.file.clone(), work).await
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        self.tasks.iter().for_each(JoinHandle::abort);
    }
}

/// On a thread of its own that then ends, so that no other work finds itself in the namespace.
pub(crate) async fn inside<T: Send + 'static>(
    namespace: Option<Arc<File>>,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let (done, result) = oneshot::channel();
    thread::Builder::new().name("netns".into()).spawn(move || {
        let enter = |file: Arc<File>| {
            move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Network))
        };
        let entered =
            namespace.map_or(Ok(()), enter).context("cannot enter it as a network namespace");
        let _ = done.send(entered.and_then(|()| work()));
    })?;
    result.await?
}
