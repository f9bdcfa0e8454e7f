//! From a guest to a TCP server: one that it asks for, or the one of a bridge.

use std::{net::SocketAddr, time::Duration};

use crate::{
    allowlist::{Allowlist, Reach, Target},
    body::Body,
    dial::{self, Dialer, System},
    job::{Asked, Closing, Decision, Ending, Keeper},
    link::Link,
    pump::{Direction, pump},
    request::Request,
};

const EXPECTED: &str = "this is a proxy: send CONNECT host:port, or a request with an http:// URL that has no user in it. \
    The head may take 32 KiB, 128 headers and 10 s; a body needs one length, or chunks\n";

fn open<'a>(
    client: &Link<'a>,
    (target, tunnel): (&Target, bool),
    reach: Option<Reach>,
    dialer: &dyn Dialer,
    keeper: &mut dyn Keeper,
) -> Result<(Link<'a>, std::net::IpAddr), Ending> {
    let (decision, addresses) = dial::choose(dialer, target, reach);
    let address = addresses.first().map(SocketAddr::ip).or(target.address());
    match (keeper.ask(Asked { target: Some(target.clone()), decision, address, tunnel }), decision)
    {
        (true, Decision::Allowed) => {
            let (socket, address) = dial::connect(dialer, &addresses).ok_or(Ending::Unreachable)?;
            Ok((Link::new(socket, client.stop)?, address))
        }
        (false, Decision::Allowed) => Err(Ending::Refused),
        _ => Err(Ending::Denied),
    }
}

pub(crate) fn bridge(
    client: &Link,
    upstream: &Target,
    idle: Duration,
    keeper: &mut dyn Keeper,
) -> Result<Closing, Ending> {
    let (server, address) = open(client, (upstream, true), Some(Reach::Anywhere), &System, keeper)?;
    Ok(Closing {
        address: Some(address),
        ..pump(client, &server, Direction::new(Vec::new(), Body::Endless), idle)
    })
}

pub(crate) fn serve(
    client: &Link,
    allowlist: &Allowlist,
    idle: Duration,
    dialer: &dyn Dialer,
    keeper: &mut dyn Keeper,
) -> Result<Closing, Ending> {
    let mut bytes = Vec::new();
    let request = client.read_head(&mut bytes, Request::parse).and_then(|mut request| {
        let early = &bytes[request.length..];
        request.head.extend(&early[..request.body.admit(early)?]);
        Ok(request)
    });
    let Request { target, head, body, .. } = request.inspect_err(|_| {
        keeper.ask(Asked {
            target: None,
            decision: Decision::Malformed,
            address: None,
            tunnel: false,
        });
        client.answer("400 Bad Request", EXPECTED);
    })?;
    let tunnel = body == Body::Endless;
    let reach = allowlist.reach(&target);
    let (server, address) = open(client, (&target, tunnel), reach, dialer, keeper).inspect_err(
        |ending| match ending {
            Ending::Denied if reach.is_some() => client.answer(
                "403 Forbidden",
                &format!("{target} is not allowed: only an exact entry opens its address\n"),
            ),
            Ending::Denied => client.answer("403 Forbidden", &format!("{target} is not allowed\n")),
            Ending::Refused => {
                client.answer("503 Service Unavailable", "the host cannot record this now\n")
            }
            _ => client.answer("502 Bad Gateway", &format!("{target} cannot be reached\n")),
        },
    )?;
    if tunnel {
        // A failure shows in the copying, which also keeps the address.
        let _ = client.write_all(b"HTTP/1.1 200 Connection established\r\n\r\n");
    }
    Ok(Closing {
        address: Some(address),
        ..pump(client, &server, Direction::new(head, body), idle)
    })
}

#[cfg(test)]
mod tests {
    use std::{
        cell::RefCell,
        io::{self, Read, Write},
        os::{fd::AsFd, unix::net::UnixStream},
    };

    use socket2::Socket;

    use super::*;
    use crate::job::{Relayed, Way};

    /// It opens no socket. Every name has the addresses that it was made with.
    struct Fake(Vec<std::net::IpAddr>, RefCell<Vec<String>>);

    impl Dialer for Fake {
        fn resolve(&self, target: &Target) -> io::Result<Vec<SocketAddr>> {
            self.1.borrow_mut().push("resolve".into());
            Ok(self.0.iter().map(|address| (*address, target.port()).into()).collect())
        }

        fn is_own(&self, address: SocketAddr) -> bool {
            address.ip().to_string() == "10.0.0.7"
        }

        fn connect(&self, address: SocketAddr, _: Duration) -> io::Result<Socket> {
            self.1.borrow_mut().push(address.ip().to_string());
            Err(io::ErrorKind::ConnectionRefused.into())
        }
    }

    struct Agrees(bool, Vec<Decision>);

    impl Keeper for Agrees {
        fn ask(&mut self, asked: Asked) -> bool {
            self.1.push(asked.decision);
            self.0
        }

        fn route(&mut self, _: Option<Target>) -> Result<Way, Ending> {
            unreachable!()
        }

        fn write(&mut self, _: &[u8], _: Relayed) -> io::Result<()> {
            unreachable!()
        }
    }

    /// The status, the decision, and all that the dialer was asked.
    fn connect(patterns: &str, addresses: &str, agrees: bool) -> String {
        let ((mut guest, ours), (_going, stop)) =
            (UnixStream::pair().unwrap(), UnixStream::pair().unwrap());
        guest.write_all(b"CONNECT a.example:80 HTTP/1.1\r\n\r\n").unwrap();
        guest.shutdown(std::net::Shutdown::Write).unwrap();
        let (approved, patterns) = patterns
            .strip_prefix("approved")
            .map_or((vec![], patterns), |rest| (vec!["a.example:80".parse().unwrap()], rest));
        let list = Allowlist {
            patterns: patterns.split_whitespace().map(|pattern| pattern.parse().unwrap()).collect(),
            approved,
        };
        let dialer = Fake(
            addresses.split(' ').map(|address| address.parse().unwrap()).collect(),
            RefCell::default(),
        );
        let (mut keeper, mut answer) = (Agrees(agrees, Vec::new()), String::new());
        serve(
            &Link::new(ours.into(), stop.as_fd()).unwrap(),
            &list,
            Duration::MAX,
            &dialer,
            &mut keeper,
        )
        .unwrap_err();
        guest.read_to_string(&mut answer).unwrap();
        format!("{} {:?} {}", &answer[9..12], keeper.1, dialer.1.borrow().join(" ")).trim().into()
    }

    #[test]
    fn no_wildcard_opens_the_host_or_its_metadata_whatever_a_name_resolves_to() {
        let guarded = "127.0.0.1 127.9.9.9 0.0.0.0 ::1 :: 169.254.169.254 fe80::1 fd00:ec2::254 100.100.100.200 168.63.129.16 224.0.0.1 \
            255.255.255.255 ::ffff:127.0.0.1 ::127.0.0.1 64:ff9b::169.254.169.254 2002:7f00:1::1 10.0.0.7 ::ffff:10.0.0.7";
        for pattern in ["*", "*:80", "*.example:80", "approved"] {
            assert_eq!(connect(pattern, guarded, true), "403 [Guarded] resolve");
            assert_eq!(
                connect(pattern, &format!("{guarded} 192.0.2.1 10.0.0.8"), true),
                "502 [Allowed] resolve 192.0.2.1 10.0.0.8"
            );
        }
        assert_eq!(connect("* a.example:80", "127.0.0.1", true), "502 [Allowed] resolve 127.0.0.1");
    }

    #[test]
    fn what_is_not_allowed_is_not_even_resolved_and_what_is_not_recorded_is_not_dialled() {
        assert_eq!(connect("a.example:443 *.a.example:80", "192.0.2.1", true), "403 [Denied]");
        assert_eq!(connect("*", "192.0.2.1", false), "503 [Allowed] resolve");
    }
}
