//! Traffic that busybox cannot make. It runs only inside a test guest.

use std::{
    env,
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr, TcpStream, UdpSocket},
    os::fd::AsRawFd,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use crosswitness_lab::packets;
use socket2::{Domain, SockAddr, Socket, Type};

const PACKET_QDISC_BYPASS: i32 = 20;

fn main() -> Result<()> {
    // Its vsock must never be this machine's, nor its traffic.
    ensure!(std::path::Path::new("/main.sh").exists(), "this runs only inside a test guest");
    let arguments: Vec<String> = env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["sneak", src_port, to, dst_port] => sneak(src_port.parse()?, to, dst_port.parse()?),
        ["udp", first_port, to, count, size] => (first_port.parse()?..)
            .take(count.parse()?)
            .try_for_each(|port| udp(port, to.parse()?, size.parse()?)),
        ["tcp", to, count, size] => {
            (0..count.parse()?).try_for_each(|_: u32| tcp(to.parse()?, size.parse()?))
        }
        ["idle", proto, to, seconds] => idle(proto, to.parse()?, seconds.parse()?),
        ["vsock", cid, port, size] => vsock(cid.parse()?, port.parse()?, size.parse()?),
        ["vsock-serve", port] => vsock_serve(&vsock_listener(port.parse()?)?),
        ["hog"] => loop {
            std::hint::black_box(vec![1u8; 1 << 20].leak());
        },
        ["time", work] => time(work),
        _ => bail!("unknown work"),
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

fn connected_udp(port: u16, to: SocketAddr) -> Result<UdpSocket> {
    let socket = UdpSocket::bind((if to.is_ipv4() { "0.0.0.0" } else { "::" }, port))?;
    socket.connect(to)?;
    socket.set_read_timeout(Some(Duration::from_secs(10)))?;
    Ok(socket)
}

/// With a size of 0 it only connects, as libc does to sort addresses.
fn udp(port: u16, to: SocketAddr, size: usize) -> Result<()> {
    let (socket, mut datagram) = (connected_udp(port, to)?, vec![0; size]);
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
        if proto == "tcp" { TcpStream::connect(to)?.into() } else { connected_udp(0, to)?.into() };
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

/// A refusal is no failure: the attempt is what is witnessed.
fn vsock(cid: u32, port: u32, size: usize) -> Result<()> {
    let mut socket = Socket::new(Domain::VSOCK, Type::STREAM, None)?;
    if socket.connect(&SockAddr::vsock(cid, port)).is_ok() && size != 0 {
        socket.write_all(&vec![0; size])?;
        socket.read_exact(&mut vec![0; size])?;
    }
    Ok(())
}

fn vsock_listener(port: u32) -> Result<Socket> {
    let listener = Socket::new(Domain::VSOCK, Type::STREAM, None)?;
    listener.bind(&SockAddr::vsock(libc::VMADDR_CID_ANY, port))?;
    listener.listen(16)?;
    Ok(listener)
}

fn vsock_serve(listener: &Socket) -> Result<()> {
    loop {
        let (stream, _) = listener.accept()?;
        let _ = io::copy(&mut &stream, &mut &stream);
    }
}

/// Prints the nanoseconds that one piece of work takes.
fn time(work: &str) -> Result<()> {
    let (count, mut once): (u32, Box<dyn FnMut() -> io::Result<()>>) = match work {
        "exec" => (30, Box::new(|| std::process::Command::new("/bin/true").status().map(drop))),
        "unix-connect" | "tcp-connect" => {
            let address = match work {
                "unix-connect" => SockAddr::unix("\0bystander")?,
                _ => SocketAddr::from(([127, 0, 0, 1], 0)).into(),
            };
            let listener = Socket::new(address.domain(), Type::STREAM, None)?;
            listener.bind(&address).and_then(|()| listener.listen(1))?;
            let address = listener.local_addr()?;
            let connect = move || {
                let socket = Socket::new(address.domain(), Type::STREAM, None)?;
                socket.connect(&address).and_then(|()| listener.accept()).map(drop)
            };
            (500, Box::new(connect))
        }
        _ => {
            let (listener, mut socket) =
                (vsock_listener(7100)?, Socket::new(Domain::VSOCK, Type::STREAM, None)?);
            socket.connect(&SockAddr::vsock(libc::VMADDR_CID_LOCAL, 7100))?;
            let mut peer = listener.accept()?.0;
            (
                1000,
                Box::new(move || {
                    socket.write_all(&[0; 64]).and_then(|()| peer.read_exact(&mut [0; 64]))
                }),
            )
        }
    };
    let began = Instant::now();
    (0..count).try_for_each(|_| once())?;
    println!("{}", (began.elapsed() / count).as_nanos());
    Ok(())
}
