//! One POST, and what came of it.

use std::{
    io::{ErrorKind, Read},
    time::{Duration, SystemTime},
};

use anyhow::{Result, anyhow};
use ureq::http::{HeaderMap, HeaderValue, StatusCode, header::RETRY_AFTER};

use super::Failure;
use crate::{client, config::Sink};

const MAX_ANSWER_BYTES: u64 = 64 << 10;
const BODY_TIME: Duration = Duration::from_secs(10);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
/// Above this the server is asked first. One that thinks it too large may else hang up on us
/// while we still send, and we would never hear why.
const ASK_FIRST_BYTES: usize = 64 << 10;

pub(super) struct Endpoint {
    agent: ureq::Agent,
    url: String,
}

pub(super) struct Answer {
    pub(super) status: StatusCode,
    pub(super) body: Vec<u8>,
    wait: Duration,
}

fn parse_wait(header: &str) -> Option<Duration> {
    let until = || httpdate::parse_http_date(header).ok()?.duration_since(SystemTime::now()).ok();
    Some(header.trim().parse().ok().map(Duration::from_secs).or_else(until)?.min(LONGEST_WAIT))
}

impl Endpoint {
    pub(super) fn new(url: String, sink: &Sink) -> Result<Self> {
        Ok(Self { agent: client::open(&url, &sink.tls(), Some(BODY_TIME))?, url })
    }

    pub(super) fn post(&self, mut headers: HeaderMap, body: &[u8]) -> Result<Answer, Failure> {
        if body.len() > ASK_FIRST_BYTES {
            headers.insert("expect", HeaderValue::from_static("100-continue"));
        }
        let attempt = || {
            headers
                .iter()
                .fold(self.agent.post(&self.url), |request, (name, value)| {
                    request.header(name, value)
                })
                .send(body)
        };
        // The server may have closed a kept connection just as we used it.
        let stale = [ErrorKind::UnexpectedEof, ErrorKind::ConnectionReset, ErrorKind::BrokenPipe];
        let response = match attempt() {
            Err(ureq::Error::Io(error)) if stale.contains(&error.kind()) => attempt(),
            response => response,
        };
        let (head, body) = response.map_err(|error| anyhow!("{error}"))?.into_parts();
        let wait = head.headers.get(RETRY_AFTER).and_then(|value| parse_wait(value.to_str().ok()?));
        let mut answer =
            Answer { status: head.status, body: Vec::new(), wait: wait.unwrap_or_default() };
        // The status has told what matters.
        let _ = body.into_reader().take(MAX_ANSWER_BYTES).read_to_end(&mut answer.body);
        if answer.status == StatusCode::PAYLOAD_TOO_LARGE {
            Err(Failure::TooLarge)
        } else {
            Ok(answer)
        }
    }
}

impl Answer {
    pub(super) fn later(&self, why: String) -> Failure {
        Failure::Later(anyhow!(why), self.wait)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_is_seconds_or_a_date_and_has_a_bound() {
        let soon = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(600));
        assert!(parse_wait(&soon).is_some_and(|wait| (500..=600).contains(&wait.as_secs())));
        let waits = ["7", "999999999", "-1", "Thu, 01 Jan 1970 00:00:00 GMT"].map(parse_wait);
        assert_eq!(waits, [Some(Duration::from_secs(7)), Some(LONGEST_WAIT), None, None]);
    }
}
