//! `crosswitness-guest declare`: sends one declaration by hand.

use std::{io::Write, net::IpAddr};

use anyhow::{Context, Result, ensure};
use crosswitness_common::{
    claims::{APP_EVENT, Attribute, Claims},
    frame::{Frame, MAX_BODY_BYTES, source},
    proto::Proto,
};
use crosswitness_gateway::allowlist::Target;

use crate::{outbox::encode, uplink::Destination};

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
    /// Declare an application's event instead, such as model_call, task or error
    #[arg(long, value_name = "NAME", conflicts_with_all = ["source", "proto", "dst_addr", "dst_port", "tx_bytes", "rx_bytes"])]
    event: Option<String>,
    /// One of its attributes, such as input_tokens=812; may be repeated
    #[arg(long, value_name = "NAME=VALUE", requires = "event", value_parser = attribute)]
    attr: Vec<(String, Attribute)>,
    /// The W3C trace context that it claims
    #[arg(long, value_name = "CONTEXT", requires = "event")]
    traceparent: Option<String>,
    /// Its destination, by which the host ties it to a witnessed connection
    #[arg(long, value_name = "HOST:PORT", requires = "event")]
    target: Option<Target>,
    #[command(flatten)]
    destination: Destination,
}

/// A number only if nothing of the text is lost by that.
fn attribute(text: &str) -> Result<(String, Attribute), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    let number = value
        .parse()
        .ok()
        .filter(|number: &i64| number.to_string() == value)
        .map(Attribute::Number);
    Ok((
        name.into(),
        number
            .or(value.parse().ok().map(Attribute::Flag))
            .unwrap_or_else(|| Attribute::Text(value.into())),
    ))
}

fn claims(arguments: &Arguments) -> Result<Claims> {
    let mut claims = Claims::default();
    (claims.event, claims.traceparent) = (arguments.event.clone(), arguments.traceparent.clone());
    (claims.attributes, claims.target) =
        (arguments.attr.iter().cloned().collect(), arguments.target.clone().map(Into::into));
    claims.check().map(|()| claims).map_err(anyhow::Error::msg)
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { source, proto, dst_addr, dst_port, destination, .. } = arguments;
    let claims = arguments.event.is_some().then(|| claims(arguments)).transpose()?;
    let source = if claims.is_some() { APP_EVENT } else { source };
    let about_network = [source::CONNECT, source::CLOSED].contains(&source);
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
    encode(&frame, claims.as_ref(), &mut wire);
    ensure!(
        wire.len() - 4 <= MAX_BODY_BYTES,
        "the declaration is larger than {MAX_BODY_BYTES} bytes"
    );
    destination
        .dial()
        .and_then(|mut socket| socket.write_all(&wire))
        .with_context(|| format!("cannot reach {destination}"))
}
