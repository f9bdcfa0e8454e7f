//! The listener for hybrid vsock, where the VMM connects to `<uds>_<port>` for the guest.
//!
//! The folder may be a jail that the VMM's user can write to. So it is held by a descriptor, no
//! link in it is followed, and only a dead socket is ever removed.

use std::{
    cell::Cell,
    ffi::{OsStr, OsString},
    io,
    os::{fd::OwnedFd, unix::net::UnixListener as StdListener},
    path::{Path, PathBuf},
    rc::Rc,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use crosswitness_kernel::mounts::path_of;
use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Stat, Uid};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::{
    net::UnixListener,
    task::{self, JoinHandle},
};

use super::Admit;
use crate::rooted::Rooted;

const BACKLOG: i32 = 4096;
const ACCEPTS_PER_TURN: usize = 8;

/// Where to listen, and for whom.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    /// The VMM's own socket.
    pub(crate) base: Rooted,
    /// The only process that may connect.
    pub(crate) pid: Option<i32>,
    pub(crate) port: u32,
}

impl Address {
    pub(crate) fn path(&self) -> PathBuf {
        let mut path = self.base.path.clone().into_os_string();
        path.push(format!("_{}", self.port));
        path.into()
    }

    /// The VMM's user: that of its process, else of its socket, else of the folder.
    fn owner(&self, folder: &OwnedFd) -> io::Result<Stat> {
        let process = self
            .pid
            .and_then(|pid| procfs::process::Process::new(pid).and_then(|p| p.status()).ok());
        let socket = fs::statat(
            folder,
            self.base.path.file_name().unwrap_or_default(),
            AtFlags::SYMLINK_NOFOLLOW,
        );
        let mut owner = socket.or_else(|_| fs::fstat(folder))?;
        if let Some(process) = process {
            (owner.st_uid, owner.st_gid) = (process.fuid, process.fgid);
        }
        Ok(owner)
    }
}

pub(crate) struct Listener {
    /// The only process that may connect.
    only: Rc<Cell<Option<i32>>>,
    folder: OwnedFd,
    name: OsString,
    /// The socket's file.
    node: OwnedFd,
    accepting: JoinHandle<()>,
}

impl Listener {
    pub(crate) fn bind(address: &Address, door: Rc<dyn Admit>) -> Result<Self> {
        let path = address.path();
        Self::try_bind(address, &path, door)
            .with_context(|| format!("cannot listen on {}", path.display()))
    }

    fn try_bind(address: &Address, path: &Path, door: Rc<dyn Admit>) -> Result<Self> {
        let (folder, name) = (address.base.open_folder()?, path.file_name().unwrap_or_default());
        remove_if_dead(&folder, name)?;
        // A socket address holds 107 bytes. This one is short however long the real path is.
        let draft = format!(".{:016x}", uuid::Uuid::new_v4().as_u64_pair().1);
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        fs::fchmod(&socket, Mode::from_raw_mode(0o600))?;
        socket.bind(&SockAddr::unix(path_of(&folder).join(&draft))?)?;
        // It takes its name only when it is listening and has its owner.
        let published = socket.listen(BACKLOG).map_err(Into::into).and_then(|()| {
            let node = open_socket_file(&folder, draft.as_ref())?;
            give_to_vmm(&node, address, &folder)?;
            fs::renameat_with(&folder, &draft, &folder, name, fs::RenameFlags::NOREPLACE)?;
            anyhow::Ok(node)
        });
        let node =
            published.inspect_err(|_| _ = fs::unlinkat(&folder, &draft, AtFlags::empty()))?;
        let listener = UnixListener::from_std(StdListener::from(OwnedFd::from(socket)))?;
        let only = Rc::new(Cell::new(address.pid));
        let accepting = task::spawn_local(accept(listener, only.clone(), door));
        Ok(Self { only, folder, name: name.into(), node, accepting })
    }

    /// Whether the VMM would reach us at this address. It may have started since, as another user.
    pub(crate) fn serves(&self, address: &Address) -> bool {
        let reached = address.path().file_name() == Some(&self.name)
            && address.base.open_folder().is_ok_and(|folder| self.is_in(&folder));
        if reached {
            self.only.set(address.pid);
        }
        reached && give_to_vmm(&self.node, address, &self.folder).is_ok()
    }

    fn is_in(&self, folder: &OwnedFd) -> bool {
        let identity = |stat: Stat| (stat.st_dev, stat.st_ino);
        let there = fs::statat(folder, &self.name, AtFlags::SYMLINK_NOFOLLOW).map(identity);
        there.is_ok() && there == fs::fstat(&self.node).map(identity)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.accepting.abort();
        if self.is_in(&self.folder) {
            let _ = fs::unlinkat(&self.folder, &self.name, AtFlags::empty());
        }
    }
}

/// Connects to the VMM's own socket, which passes connections on to its guest. It never waits.
pub(crate) fn dial(base: &Rooted) -> Result<Socket> {
    let node = open_socket_file(&base.open_folder()?, base.path.file_name().unwrap_or_default())?;
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.connect(&SockAddr::unix(path_of(&node))?)?;
    Ok(socket)
}

fn open_socket_file(folder: &OwnedFd, name: &OsStr) -> Result<OwnedFd> {
    let node =
        fs::openat(folder, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?;
    let stat = fs::fstat(&node)?;
    if FileType::from_raw_mode(stat.st_mode) != FileType::Socket || stat.st_nlink != 1 {
        bail!("something other than a socket is in the way; remove it");
    }
    Ok(node)
}

fn give_to_vmm(node: &OwnedFd, address: &Address, folder: &OwnedFd) -> io::Result<()> {
    let owner = address.owner(folder)?;
    if rustix::process::geteuid().is_root() && fs::fstat(node)?.st_uid != owner.st_uid {
        let (user, group) = (Uid::from_raw(owner.st_uid), Gid::from_raw(owner.st_gid));
        fs::chownat(node, "", Some(user), Some(group), AtFlags::EMPTY_PATH)?;
    }
    Ok(())
}

fn remove_if_dead(folder: &OwnedFd, name: &OsStr) -> Result<()> {
    if fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW).is_err() {
        return Ok(());
    }
    let node = open_socket_file(folder, name)?;
    // A datagram socket gets "wrong type" from a live listener, which so sees no connection.
    let probe = Socket::new(Domain::UNIX, Type::DGRAM.nonblocking(), None)?;
    match probe.connect(&SockAddr::unix(path_of(&node))?) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
            Ok(fs::unlinkat(folder, name, AtFlags::empty())?)
        }
        _ => bail!("another process is listening there, and was left alone"),
    }
}

async fn accept(listener: UnixListener, only: Rc<Cell<Option<i32>>>, door: Rc<dyn Admit>) {
    loop {
        for _ in 0..ACCEPTS_PER_TURN {
            match listener.accept().await {
                Ok((stream, _)) => match stream.peer_cred().ok().and_then(|peer| peer.pid()) {
                    peer if only.get().is_none() || only.get() == peer => door.unix(stream, peer),
                    _ => door.refuse_stranger(),
                },
                Err(error) => {
                    tracing::warn!("cannot accept a guest's connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
        // Lets short connections finish, so that a burst of them does not count as many at once.
        task::yield_now().await;
    }
}
