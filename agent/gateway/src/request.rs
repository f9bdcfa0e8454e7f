//! The head of an HTTP request: where it wants to go, and what is sent there.

use httparse::{EMPTY_HEADER, Header, Status};

use crate::{allowlist::Target, body::Body, job::Ending};

const MAX_HEADERS: usize = 128;
/// They are between the client and us. `Host` is put back from the URL.
const OURS: [&str; 7] = [
    "connection",
    "host",
    "keep-alive",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "upgrade",
];

/// One that was made to a proxy.
#[derive(Debug)]
pub(crate) struct Request {
    pub(crate) target: Target,
    /// The head as the server gets it. A tunnel has none.
    pub(crate) head: Vec<u8>,
    pub(crate) body: Body,
    /// Of the head as it came.
    pub(crate) length: usize,
}

/// `None` asks for more.
pub(crate) fn with_head<T>(
    bytes: &[u8],
    read: impl FnOnce(&httparse::Request, usize) -> Option<T>,
) -> Result<Option<T>, Ending> {
    let mut headers = [EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(bytes).map_err(|_| Ending::Malformed)? {
        Status::Partial => Ok(None),
        Status::Complete(length) => read(&request, length).map(Some).ok_or(Ending::Malformed),
    }
}

fn values<'a>(headers: &[Header<'a>], name: &str) -> Vec<&'a [u8]> {
    headers
        .iter()
        .filter(|header| header.name.eq_ignore_ascii_case(name))
        .map(|header| header.value)
        .collect()
}

/// From its one `Host` header.
pub(crate) fn host_of(bytes: &[u8]) -> Result<Option<Target>, Ending> {
    with_head(bytes, |request, _| match values(request.headers, "host")[..] {
        [host] => Target::with_usual_port(str::from_utf8(host).ok()?, 80),
        _ => None,
    })
}

/// `None` where two servers could disagree.
fn body_of(request: &httparse::Request) -> Option<Body> {
    match (
        &values(request.headers, "content-length")[..],
        &values(request.headers, "transfer-encoding")[..],
    ) {
        ([], []) => Some(Body::Sized(0)),
        ([length], []) if length.iter().all(u8::is_ascii_digit) => {
            str::from_utf8(length).ok()?.parse().ok().map(Body::Sized)
        }
        ([], [coding]) if coding.eq_ignore_ascii_case(b"chunked") && request.version == Some(1) => {
            Some(Body::chunked())
        }
        _ => None,
    }
}

impl Request {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Option<Self>, Ending> {
        with_head(bytes, |request, length| {
            let (method, url) = request.method.zip(request.path)?;
            if method == "CONNECT" {
                return Some(Self {
                    target: url.parse().ok()?,
                    head: Vec::new(),
                    body: Body::Endless,
                    length,
                });
            }
            let (_, rest) =
                url.split_once("://").filter(|(scheme, _)| scheme.eq_ignore_ascii_case("http"))?;
            let rest = rest.split('#').next()?;
            let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
            let (slash, version) = (if path.starts_with('/') { "" } else { "/" }, request.version?);
            let mut head =
                format!("{method} {slash}{path} HTTP/1.{version}\r\nHost: {authority}\r\n")
                    .into_bytes();
            let named: Vec<&[u8]> = values(request.headers, "connection")
                .iter()
                .flat_map(|value| value.split(|byte| *byte == b','))
                .collect();
            for Header { name, value } in request.headers.iter() {
                let is = |other: &[u8]| name.as_bytes().eq_ignore_ascii_case(other.trim_ascii());
                let frames = is(b"content-length") || is(b"transfer-encoding");
                if frames
                    || !OURS.iter().map(|ours| ours.as_bytes()).chain(named.iter().copied()).any(is)
                {
                    head.extend([name.as_bytes(), b": ", value, b"\r\n"].concat());
                }
            }
            head.extend(b"Connection: close\r\n\r\n");
            Some(Self {
                target: Target::with_usual_port(authority, 80)?,
                head,
                body: body_of(request)?,
                length,
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    const POST: &str = "POST http://A.example:81?q#f HTTP/1.1\r\nHost: other\r\nProxy-Authorization: x\r\n\
        Connection: Hop, content-length\r\nHop: 1\r\nContent-Length: 2\r\nKept: 1\r\n\r\n";

    #[test]
    fn the_server_gets_the_host_that_was_checked_and_nothing_that_was_for_us() {
        let Request { target, head, body, length } =
            Request::parse(POST.as_bytes()).unwrap().unwrap();
        assert_eq!(
            (target.to_string(), body, length),
            ("a.example:81".into(), Body::Sized(2), POST.len())
        );
        let expected = "POST /?q HTTP/1.1\r\nHost: A.example:81\r\nContent-Length: 2\r\nKept: 1\r\nConnection: close\r\n\r\n";
        assert_eq!(str::from_utf8(&head).unwrap(), expected);
    }

    #[test]
    fn what_could_be_read_in_two_ways_is_refused() {
        for start in [
            "GET /",
            "GET https://a/",
            "GET http://a@b/",
            "GET http://a\\b/",
            "GET http:///",
            "CONNECT a",
            "CONNECT a:1/",
        ] {
            assert!(
                Request::parse(format!("{start} HTTP/1.1\r\n\r\n").as_bytes()).is_err(),
                "{start}"
            );
        }
        for headers in [
            "Content-Length: 1\r\nContent-Length: 1",
            "Content-Length: +1",
            "Content-Length: 1\r\nTransfer-Encoding: chunked",
            "Transfer-Encoding: gzip",
            "A: b\r\n c",
        ] {
            assert!(
                Request::parse(format!("PUT http://a/ HTTP/1.1\r\n{headers}\r\n\r\n").as_bytes())
                    .is_err(),
                "{headers}"
            );
        }
        assert!(host_of(b"GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n").is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 5000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn whatever_is_passed_on_is_one_request_to_the_checked_host(changes in vec((0..POST.len(), any::<u8>()), 1..4)) {
            let mut bytes = POST.as_bytes().to_vec();
            changes.into_iter().for_each(|(at, byte)| bytes[at] = byte);
            if let Ok(Some(Request { target, head, .. })) = Request::parse(&bytes) {
                prop_assert_eq!(host_of(&head), Ok(Some(target)));
                prop_assert_eq!(with_head(&head, |_, length| Some(length)), Ok(Some(head.len())));
            }
        }
    }
}
