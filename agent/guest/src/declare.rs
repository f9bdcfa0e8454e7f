//! `crosswitness-guest declare`: sends one declaration by hand.

use std::{io::Write, net::IpAddr, time::Duration};

use anyhow::{Context, Result, ensure};
use crosswitness_common::{
    frame::{Frame, MAX_BODY_BYTES, source},
    proto::Proto,
};
use socket2::{Socket, Type};

use crate::{outbox::encode, uplink::Destination};

const PATIENCE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// What is declared, such as net.closed or process.spawned
    #[arg(long, value_name = "NAME", default_value = source::CONNECT)]
    source: String,
    /// tcp, udp, icmp, vsock, ...
    #[arg(long, default_value = "tcp")]
    proto: Proto,
    /// The destination's IPv4 or IPv6 address
    #[arg(long, value_name = "ADDRESS")]
    dst_addr: Option<IpAddr>,
    /// The destination's port
    #[arg(long, value_name = "PORT")]
    dst_port: Option<u32>,
    /// The guest's port, or a ping's identifier
    #[arg(long, value_name = "PORT", requires = "dst_addr")]
    src_port: Option<u16>,
    /// For net.closed: the payload bytes sent
    #[arg(long, value_name = "BYTES")]
    tx_bytes: Option<u64>,
    /// For net.closed: the payload bytes received
    #[arg(long, value_name = "BYTES")]
    rx_bytes: Option<u64>,
    /// The process [default: the caller]
    #[arg(long)]
    pid: Option<u32>,
    /// The process's name [default: from /proc]
    #[arg(long, value_name = "NAME")]
    comm: Option<String>,
    #[command(flatten)]
    destination: Destination,
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { source, proto, dst_addr, dst_port, destination, .. } = arguments;
    let about_network = [source::CONNECT, source::CLOSED].contains(&&**source);
    if about_network {
        ensure!(dst_addr.is_some() || !matches!(proto, Proto::Ip(_)), "{source} needs --dst-addr");
        ensure!(dst_port.is_some() || !proto.has_ports(), "{proto} needs --dst-port");
        ensure!(
            *proto == Proto::Vsock || *dst_port <= Some(65_535),
            "a {proto} port is at most 65535"
        );
    }
    let pid = arguments.pid.unwrap_or_else(std::os::unix::process::parent_id);
    let comm = arguments
        .comm
        .clone()
        .or_else(|| Some(procfs::process::Process::new(pid as i32).ok()?.stat().ok()?.comm));
    let frame = Frame {
        proto: about_network.then(|| proto.to_string()),
        dst_addr: dst_addr.map(|address| address.to_string()),
        dst_port: *dst_port,
        src_port: arguments.src_port.map(u32::from),
        tx_bytes: arguments.tx_bytes,
        rx_bytes: arguments.rx_bytes,
        ..crate::frame(source, pid, &comm.unwrap_or_default())
    };
    let mut wire = Vec::new();
    encode(&frame, &mut wire);
    ensure!(
        wire.len() - 4 <= MAX_BODY_BYTES,
        "the declaration is larger than {MAX_BODY_BYTES} bytes"
    );
    send(destination, &wire).with_context(|| format!("cannot reach {destination}"))
}

fn send(destination: &Destination, wire: &[u8]) -> std::io::Result<()> {
    let address = destination.address()?;
    let mut socket = Socket::new(address.domain(), Type::STREAM, None)?;
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.connect(&address)?;
    socket.write_all(wire)
}
