//! One `GET` on a VMM's API socket. It changes nothing, and gives up quickly.

use std::{
    io::{Read, Write},
    time::{Duration, Instant},
};

use crosswitness_kernel::mounts::path_of;
use rustix::fs::OFlags;
use serde_json::Value;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::rooted::Rooted;

const PATIENCE: Duration = Duration::from_millis(150);
const MAX_BYTES: usize = 1 << 20;

pub(super) fn get(socket: &Rooted, pid: i32, path: &str) -> Option<Value> {
    let (node, mut stream) =
        (socket.open(OFlags::PATH).ok()?, Socket::new(Domain::UNIX, Type::STREAM, None).ok()?);
    stream
        .set_write_timeout(Some(PATIENCE))
        .and_then(|()| stream.set_read_timeout(Some(PATIENCE)))
        .ok()?;
    stream.connect(&SockAddr::unix(path_of(&node)).ok()?).ok()?;
    // We are root, so a process must not get us to talk to another user's service.
    let (peer, status) = (
        rustix::net::sockopt::socket_peercred(&stream).ok()?,
        procfs::process::Process::new(pid).ok()?.status().ok()?,
    );
    if peer.pid.as_raw_pid() != pid && peer.uid.as_raw() != status.euid {
        return None;
    }
    stream
        .write_all(
            format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nAccept: application/json\r\n\r\n")
                .as_bytes(),
        )
        .ok()?;
    let (mut reply, mut buffer, began) = (Vec::new(), [0; 8192], Instant::now());
    while reply.len() < MAX_BYTES && began.elapsed() < PATIENCE {
        let count = stream.read(&mut buffer).ok().filter(|count| *count != 0)?;
        reply.extend(&buffer[..count]);
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut response = httparse::Response::new(&mut headers);
        // The connection is kept alive, so the reply is over when its JSON is.
        if let httparse::Status::Complete(body) = response.parse(&reply).ok()? {
            response.code.filter(|code| *code == 200)?;
            match serde_json::from_slice(&reply[body..]) {
                Err(error) if error.is_eof() => {}
                json => return json.ok(),
            }
        }
    }
    None
}
