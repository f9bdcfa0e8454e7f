//! Traffic that busybox cannot make. It runs only inside a test guest.

use std::{
    env,
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr, TcpStream, UdpSocket},
    os::fd::AsRawFd,
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use crosswitness_lab::packets;
use socket2::{Domain, Socket, Type};

const PACKET_QDISC_BYPASS: i32 = 20;

fn main() -> Result<()> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["sneak", src_port, to, dst_port] => sneak(src_port.parse()?, to, dst_port.parse()?),
        ["udp", to, count, size] => {
            (0..count.parse()?).try_for_each(|_: u32| udp(to.parse()?, size.parse()?))
        }
        ["tcp", to, count, size] => {
            (0..count.parse()?).try_for_each(|_: u32| tcp(to.parse()?, size.parse()?))
        }
        ["idle", proto, to, seconds] => idle(proto, to.parse()?, seconds.parse()?),
        _ => bail!(
            "usage: workload sneak PORT ADDRESS PORT | udp|tcp TO COUNT SIZE | idle udp|tcp TO SECONDS"
        ),
    }
}

/// Hands a SYN straight to the driver, past every hook that the guest's own kernel offers.
fn sneak(src_port: u16, to: &str, dst_port: u16) -> Result<()> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    let index = std::fs::read_to_string("/sys/class/net/eth0/ifindex")?.trim().parse()?;
    let neighbours = std::fs::read_to_string("/proc/net/arp")?;
    let gateway = neighbours
        .lines()
        .find(|line| line.starts_with("192.0.2.1 "))
        .and_then(|line| line.split_whitespace().nth(3));
    let mut frame = packets::syn(src_port, to, dst_port);
    for (byte, text) in
        frame.iter_mut().zip(gateway.context("the gateway is not known yet")?.split(':'))
    {
        *byte = u8::from_str_radix(text, 16)?;
    }
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_IP as u16).to_be(),
        sll_ifindex: index,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let on = 1i32;
    // SAFETY: each pointer comes with the size of what it points to.
    let failed = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_PACKET,
            PACKET_QDISC_BYPASS,
            (&raw const on).cast(),
            4,
        ) != 0
            || libc::bind(
                socket.as_raw_fd(),
                (&raw const address).cast(),
                size_of_val(&address) as u32,
            ) != 0
    };
    ensure!(!failed, io::Error::last_os_error());
    Ok(socket.send(&frame).map(drop)?)
}

fn connected_udp(to: SocketAddr) -> Result<UdpSocket> {
    let socket = UdpSocket::bind(if to.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
    socket.connect(to)?;
    socket.set_read_timeout(Some(Duration::from_secs(10)))?;
    Ok(socket)
}

/// With a size of 0 it only connects, as libc does to sort addresses.
fn udp(to: SocketAddr, size: usize) -> Result<()> {
    let (socket, mut datagram) = (connected_udp(to)?, vec![0; size]);
    if size != 0 {
        socket.send(&datagram)?;
        ensure!(socket.recv(&mut datagram)? == size, "a short echo");
    }
    Ok(())
}

fn tcp(to: SocketAddr, size: u64) -> Result<()> {
    let stream = TcpStream::connect(to)?;
    thread::scope(|scope| {
        scope.spawn(|| {
            (&stream)
                .write_all(&vec![0; size as usize])
                .and_then(|()| stream.shutdown(Shutdown::Write))
        });
        ensure!(io::copy(&mut &stream, &mut io::sink())? == size, "a short echo");
        Ok(())
    })
}

fn idle(proto: &str, to: SocketAddr, seconds: u64) -> Result<()> {
    let mut socket: Socket =
        if proto == "tcp" { TcpStream::connect(to)?.into() } else { connected_udp(to)?.into() };
    socket.write_all(b"before")?;
    thread::sleep(Duration::from_secs(seconds));
    socket.write_all(b"after")?;
    if proto == "tcp" {
        socket.read_exact(&mut [0; 11])?;
    }
    // An echo that found the port closed would make the kernel send an ICMP error.
    thread::sleep(Duration::from_secs(2));
    Ok(())
}
