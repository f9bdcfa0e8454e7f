//! From a TCP client to a vsock port. Its first bytes may choose the way, and are passed on as they came.

use std::time::{Duration, Instant};

use crosswitness_common::hello::{self, Hello};
use rustix::event::PollFlags;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::{
    allowlist::Target,
    body::Body,
    dial::DIAL_TIME,
    job::{Closing, Ending, Keeper, Sniff, Way},
    link::Link,
    pump::{Direction, pump},
    request::{self, Request},
};

const MAX_GREETING_BYTES: usize = 32;

fn server_name(bytes: &[u8]) -> Result<Option<Target>, Ending> {
    match hello::read(bytes) {
        Hello::Incomplete => Ok(None),
        Hello::Done(name) => name
            .and_then(|name| Target::with_usual_port(&name, 443))
            .map(Some)
            .ok_or(Ending::Malformed),
    }
}

fn reach<'a>(way: Way, client: &Link<'a>) -> Option<Link<'a>> {
    let deadline = Some(Instant::now() + DIAL_TIME);
    match way {
        Way::Vsock { cid, port } => {
            let socket = Socket::new(Domain::VSOCK, Type::STREAM, None).ok()?;
            socket.connect_timeout(&SockAddr::vsock(cid, port), DIAL_TIME).ok()?;
            Link::new(socket, client.stop).ok()
        }
        Way::Hybrid(socket, port) => {
            let (link, mut greeting) = (Link::new(socket, client.stop).ok()?, Vec::new());
            link.write_all(format!("CONNECT {port}\n").as_bytes()).ok()?;
            // A byte at a time, since what follows the line is the guest's.
            while !greeting.ends_with(b"\n") && greeting.len() < MAX_GREETING_BYTES {
                link.wait(PollFlags::IN, deadline).ok()?;
                let mut byte = [0];
                rustix::io::read(&link.socket, &mut byte).ok().filter(|count| *count == 1)?;
                greeting.extend(byte);
            }
            greeting.starts_with(b"OK ").then_some(link)
        }
    }
}

pub(crate) fn serve(
    client: &Link,
    sniff: Option<Sniff>,
    idle: Duration,
    keeper: &mut dyn Keeper,
) -> Result<Closing, Ending> {
    let mut first = Vec::new();
    let wanted = match sniff {
        None => None,
        Some(Sniff::HttpHost) => {
            Some(client.read_head(&mut first, request::host_of).map_err(|_| Ending::Malformed)?)
        }
        Some(Sniff::TlsSni) => {
            Some(client.read_head(&mut first, server_name).map_err(|_| Ending::Malformed)?)
        }
        // What we cannot read is the proxy's to refuse.
        Some(Sniff::Proxy) => match client.read_head(&mut first, Request::parse) {
            Err(ending) if first.is_empty() => return Err(ending),
            request => request.ok().map(|request| request.target),
        },
    };
    let server = keeper.route(wanted).and_then(|way| reach(way, client).ok_or(Ending::Unreachable));
    let server = server.inspect_err(|ending| match (sniff, ending) {
        (Some(Sniff::HttpHost), Ending::NoRoute) => {
            client.answer("404 Not Found", "no such host here\n")
        }
        (Some(Sniff::HttpHost | Sniff::Proxy), _) => {
            client.answer("502 Bad Gateway", "the other side of vsock cannot be reached\n")
        }
        _ => {}
    })?;
    Ok(pump(client, &server, Direction::new(first, Body::Endless), idle))
}

pub(crate) fn answer_scrape(client: &Link, text: &str) -> Result<Closing, Ending> {
    let is_scrape =
        |request: &httparse::Request, _| Some(request.path?.split('?').next() == Some("/metrics"));
    match client.read_head(&mut Vec::new(), |bytes| request::with_head(bytes, is_scrape))? {
        true => client.answer("200 OK", text),
        false => client.answer("404 Not Found", "only /metrics is here\n"),
    }
    Ok(Closing::default())
}
