//! The socket through which an orchestrator registers a VM before it boots, and `doctor` asks.
//!
//! A request and its reply are each one line of JSON. `docs/discovery.md` describes them.

use std::{
    collections::BTreeMap,
    fs::{self, File, Permissions},
    io::{self, Write},
    os::unix::fs::PermissionsExt,
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use crosswitness_kernel::mounts::path_of;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
    sync::oneshot,
    task, time,
};

use super::{Change, Changes};
use crate::{
    config::{Setting, VmSpec},
    files,
    vm::status,
};

const SOCKET: &str = "control.sock";
const SAVED: &str = "registered.json";
const MAX_REQUEST_BYTES: u64 = 64 << 10;
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Request {
    Register(Box<VmSpec>),
    Unregister(String),
    Status {},
}

/// The registrations of the last agent.
pub(super) fn load(state_dir: &Path) -> Vec<VmSpec> {
    let path = state_dir.join(SAVED);
    let read = || anyhow::Ok(serde_json::from_str(&files::read_text(&path)?)?);
    let complain = |error: &anyhow::Error| {
        tracing::error!("{}: {error:#}; its VMs must be registered again", path.display())
    };
    path.exists()
        .then(read)
        .and_then(|entries| entries.inspect_err(complain).ok())
        .unwrap_or_default()
}

pub(super) fn save(state_dir: &Path, entries: &[&VmSpec]) {
    if let Err(error) = files::replace(&state_dir.join(SAVED), 0o600, |file| {
        file.write_all(&serde_json::to_vec(entries)?)
    }) {
        tracing::warn!("registrations will not survive a restart: {error}");
    }
}

pub(super) fn listen(state_dir: &Path, changes: Changes) -> Result<()> {
    let bind = || {
        let folder = File::open(state_dir)?;
        let path = path_of(&folder).join(SOCKET);
        // We hold the folder's lock, so one that is there is a dead agent's.
        let _ = fs::remove_file(&path);
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(&path, Permissions::from_mode(0o600)).map(|()| listener)
    };
    let listener =
        bind().with_context(|| format!("cannot listen on {}", state_dir.join(SOCKET).display()))?;
    task::spawn_local(async move {
        loop {
            match listener.accept().await {
                // The file's mode was open for a moment, so the peer is checked too.
                Ok((stream, _))
                    if stream.peer_cred().is_ok_and(|peer| {
                        [0, rustix::process::geteuid().as_raw()].contains(&peer.uid())
                    }) =>
                {
                    task::spawn_local(converse(stream, changes.clone()));
                }
                Ok(_) => {}
                Err(_) => time::sleep(Duration::from_millis(100)).await,
            }
        }
    });
    Ok(())
}

/// How the running agent is.
#[derive(Serialize, Deserialize)]
pub(crate) struct Standing {
    pub(crate) vms: Vec<status::Described>,
    pub(crate) settings: Vec<Setting>,
    /// By the sink's name, or under `reload`.
    pub(crate) troubles: BTreeMap<String, String>,
}

pub(crate) fn ask_status(state_dir: &Path) -> io::Result<Standing> {
    let folder = File::open(state_dir)?;
    let mut stream = std::os::unix::net::UnixStream::connect(path_of(&folder).join(SOCKET))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(b"{\"status\":{}}\n")?;
    let mut reply = serde_json::Deserializer::from_reader(io::BufReader::new(stream));
    Ok(Standing::deserialize(&mut reply)?)
}

async fn converse(stream: UnixStream, changes: Changes) -> io::Result<()> {
    let (mut stream, mut line) = (BufReader::new(stream), Vec::new());
    while (&mut stream).take(MAX_REQUEST_BYTES).read_until(b'\n', &mut line).await? != 0 {
        let too_long = line.len() as u64 == MAX_REQUEST_BYTES;
        if !line.trim_ascii().is_empty() {
            let reply = if too_long {
                Err(anyhow!("a request is shorter than 64 KiB"))
            } else {
                answer(&line, &changes).await
            };
            let reply =
                reply.unwrap_or_else(|error| json!({"ok": false, "error": format!("{error:#}")}));
            stream.write_all(format!("{reply}\n").as_bytes()).await?;
        }
        if too_long {
            break;
        }
        line.clear();
    }
    Ok(())
}

async fn answer(line: &[u8], changes: &Changes) -> Result<Value> {
    let (reply, replied) = oneshot::channel();
    let stopping = || anyhow!("the agent is stopping");
    let registers = match serde_json::from_slice(line)? {
        Request::Register(mut spec) => {
            spec.check()?;
            ensure!(
                spec.paths().all(|path| path.is_absolute()),
                "a registered path must be absolute"
            );
            changes.send(Change::Register(spec, reply)).map(|()| true)
        }
        Request::Unregister(id) => changes.send(Change::Unregister(id, reply)).map(|()| false),
        Request::Status {} => {
            let (reply, standing) = oneshot::channel();
            changes.send(Change::Describe(reply)).map_err(|_| stopping())?;
            let mut standing = serde_json::to_value(standing.await.map_err(|_| stopping())?)?;
            standing["ok"] = true.into();
            return Ok(standing);
        }
    };
    let (registers, mut witnesses) =
        (registers.map_err(|_| stopping())?, replied.await.map_err(|_| stopping())??);
    if !registers {
        // The sender goes when the VM's summary has been recorded.
        while witnesses.changed().await.is_ok() {}
        return Ok(json!({"ok": true}));
    }
    let attached = |witnesses: &Option<Vec<_>>| {
        witnesses.as_deref().is_some_and(|all| status::obstacles(all).is_none())
    };
    let _ = time::timeout(PATIENCE, witnesses.wait_for(attached)).await;
    let witnesses = witnesses.borrow();
    match witnesses.as_deref().map(status::obstacles) {
        Some(None) => Ok(json!({"ok": true, "witnesses": *witnesses})),
        obstacles => bail!(
            "registered, but not attached: {}",
            obstacles.flatten().unwrap_or("still starting".into())
        ),
    }
}
