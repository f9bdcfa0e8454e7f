//! The outside world of a guest: a gateway, and servers on documentation addresses.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{Shutdown, TcpListener, TcpStream, UdpSocket},
    sync::Arc,
    thread,
};

use anyhow::Result;
use socket2::SockRef;

use crate::netns::Netns;

/// Each answers DNS on 53, and echoes UDP on 7.
const DATAGRAM_HOSTS: [&str; 3] = ["198.51.100.53", "198.51.100.7", "[2001:db8:1::7]"];
/// The address of every name.
pub const RESOLVED: [u8; 4] = [198, 51, 100, 80];

/// The servers stop when this is dropped. Every address has HTTP on 80 and a TCP echo on 7.
pub struct Peers {
    listeners: Vec<Arc<TcpListener>>,
    sockets: Vec<Arc<UdpSocket>>,
}

impl Peers {
    /// `device` becomes the gateway, 192.0.2.1 and 2001:db8::1.
    pub fn start(netns: &Netns, device: &str) -> Result<Self> {
        netns.run(&format!(
            "ip link set {device} up
             ip address add 192.0.2.1/24 dev {device}
             ip address add 2001:db8::1/64 dev {device} nodad
             ip address add 198.51.100.0/24 dev lo
             ip address add 203.0.113.0/25 dev lo
             ip address add 2001:db8:1::7/128 dev lo nodad
             ip route add unreachable 203.0.113.128/25"
        ))?;
        netns.enter(|| {
            std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")?;
            let mut peers = Self { listeners: Vec::new(), sockets: Vec::new() };
            peers.serve_tcp(80, http)?;
            peers.serve_tcp(7, |stream| io::copy(&mut &stream, &mut &stream).map(drop))?;
            for host in DATAGRAM_HOSTS {
                peers.serve_udp(&format!("{host}:7"), |datagram| Some(datagram.into()))?;
                peers.serve_udp(&format!("{host}:53"), dns)?;
            }
            Ok(peers)
        })
    }

    fn serve_tcp(&mut self, port: u16, serve: fn(TcpStream) -> io::Result<()>) -> Result<()> {
        let listener = Arc::new(TcpListener::bind(("::", port))?);
        self.listeners.push(listener.clone());
        thread::spawn(move || {
            while let Ok((stream, _)) = listener.accept() {
                thread::spawn(move || serve(stream));
            }
        });
        Ok(())
    }

    fn serve_udp(&mut self, address: &str, answer: fn(&[u8]) -> Option<Vec<u8>>) -> Result<()> {
        let socket = Arc::new(UdpSocket::bind(address)?);
        self.sockets.push(socket.clone());
        thread::spawn(move || {
            let mut datagram = vec![0; 1 << 16];
            // After a shutdown there is no sender, and the call fails.
            while let Ok((size, _, Some(peer))) =
                rustix::net::recvfrom(&*socket, &mut datagram[..], rustix::net::RecvFlags::empty())
            {
                if let Some(answer) = answer(&datagram[..size]) {
                    let _ = rustix::net::sendto(
                        &*socket,
                        &answer,
                        rustix::net::SendFlags::empty(),
                        &peer,
                    );
                }
            }
        });
        Ok(())
    }
}

impl Drop for Peers {
    fn drop(&mut self) {
        let listeners = self.listeners.iter().map(|listener| SockRef::from(&**listener));
        for socket in listeners.chain(self.sockets.iter().map(|socket| SockRef::from(&**socket))) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

/// `GET /1000` gets a thousand bytes.
fn http(mut stream: TcpStream) -> io::Result<()> {
    let request: Vec<String> = BufReader::new(&stream)
        .lines()
        .map_while(Result::ok)
        .take_while(|line| !line.is_empty())
        .collect();
    let size =
        request.first().and_then(|line| line.split(' ').nth(1)?[1..].parse().ok()).unwrap_or(5);
    write!(stream, "HTTP/1.0 200 OK\r\nContent-Length: {size}\r\n\r\n")?;
    stream.write_all(&vec![b'x'; size])
}

fn dns(query: &[u8]) -> Option<Vec<u8>> {
    let name_end = 12 + query.get(12..)?.iter().position(|byte| *byte == 0)?;
    let mut reply = query.get(..name_end + 5)?.to_vec();
    let wants_address = reply[name_end + 1..name_end + 3] == [0, 1];
    reply[2..12].copy_from_slice(&[0x81, 0x80, 0, 1, 0, wants_address.into(), 0, 0, 0, 0]);
    if wants_address {
        reply.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4]);
        reply.extend(RESOLVED);
    }
    Some(reply)
}
