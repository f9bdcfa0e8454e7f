//! The process that parses what guests and clients send. It is this program, started again as
//! another user, with no environment, no key and no descriptor but those that it is handed.

use std::{
    cell::RefCell,
    io,
    os::{
        fd::{AsFd, OwnedFd},
        unix::process::CommandExt,
    },
    process::{Child, Command, Stdio},
    rc::Rc,
};

use anyhow::{Context, Result};
use rustix::process::{DumpableBehavior, geteuid, set_dumpable_behavior};
use tokio::net::UnixStream;

/// The hidden command that runs it.
pub(crate) const COMMAND: &str = "gateway-worker";

pub(crate) struct Worker {
    user: u32,
    running: RefCell<Option<(Rc<UnixStream>, Child)>>,
}

impl Worker {
    pub(super) fn new(user: u32) -> Self {
        Self { user, running: RefCell::default() }
    }

    /// Its socket. It is started if it does not run.
    pub(crate) fn get(&self) -> Result<Rc<UnixStream>> {
        let mut running = self.running.borrow_mut();
        match running.as_mut().map(|(socket, child)| (socket, child.try_wait())) {
            Some((socket, Ok(None))) => return Ok(socket.clone()),
            Some((_, Ok(Some(status)))) => {
                tracing::error!("the gateway's process ended ({status}); starting another")
            }
            _ => {}
        }
        *running = None;
        let started = self
            .start()
            .with_context(|| format!("cannot start the gateway's process as user {}", self.user))?;
        Ok(running.insert(started).0.clone())
    }

    fn start(&self) -> io::Result<(Rc<UnixStream>, Child)> {
        let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
        let mut command = Command::new("/proc/self/exe");
        command
            .arg0("crosswitness")
            .arg(COMMAND)
            .env_clear()
            .current_dir("/")
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null());
        if geteuid().is_root() {
            command.uid(self.user).gid(self.user);
        }
        ours.set_nonblocking(true)?;
        Ok((UnixStream::from_std(ours)?.into(), command.spawn()?))
    }
}

impl Drop for Worker {
    /// It exits when its socket closes.
    fn drop(&mut self) {
        if let Some((_, mut child)) = self.running.take() {
            let _ = std::thread::Builder::new().spawn(move || child.wait());
        }
    }
}

#[expect(unsafe_code, reason = "no crate in use closes a range of descriptors")]
pub(crate) fn main() -> Result<()> {
    // SAFETY: nothing in this process has opened a descriptor yet, so none that is closed has an owner.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
    // A service manager signals us along with the agent, which is the one to say when we stop.
    crate::agent::hold_signals();
    rustix::thread::set_no_new_privs(true)?;
    // Other processes of our user cannot look inside.
    set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    rustix::thread::set_name(c"cw-gateway")?;
    crosswitness_gateway::worker::run(io::stdin().as_fd());
    Ok(())
}
