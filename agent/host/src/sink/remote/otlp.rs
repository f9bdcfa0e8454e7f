//! OTLP/HTTP logs, in protobuf. A record's body is the line itself, so the bodies still verify.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use crosswitness_evidence::{
    envelope::Line,
    event::{Kind, parse_time},
    verdict::{Reason, Verdict},
    withheld::Withheld,
};
use prost::Message;
use serde::Deserialize;
use ureq::http::{HeaderMap, HeaderName, HeaderValue, Uri, header::CONTENT_TYPE};
use zeroize::Zeroizing;

use super::{Delivery, Destination, Failure, each_line, http::Endpoint, otlp_wire as wire};
use crate::{config::Sink, files};

const INFO: (i32, &str) = (9, "INFO");
const WARN: (i32, &str) = (13, "WARN");

pub(super) struct Otlp {
    endpoint: Endpoint,
    headers: HeaderMap,
    node: String,
}

/// `Name: value`, one on each line. No error shows a line, which may be a secret.
fn parse_headers(text: &str) -> Result<HeaderMap> {
    let lines = text
        .lines()
        .map(str::trim)
        .zip(1..)
        .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    let header = |(line, number): (&str, usize)| {
        let parts = line.split_once(':').and_then(|(name, value)| {
            HeaderName::try_from(name.trim()).ok().zip(HeaderValue::try_from(value.trim()).ok())
        });
        parts.with_context(|| format!("line {number} is not like Name: value"))
    };
    lines.map(header).collect()
}

impl Otlp {
    pub(super) fn new(url: &str, sink: &Sink, node: &str) -> Result<Self> {
        let read = |path: &std::path::PathBuf| {
            parse_headers(&Zeroizing::new(files::read_text(path)?))
                .with_context(|| path.display().to_string())
        };
        let mut headers = sink.headers_file.as_ref().map(read).transpose()?.unwrap_or_default();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-protobuf"));
        let path = if url.parse::<Uri>()?.path() == "/" { "/v1/logs" } else { "" };
        Ok(Self {
            endpoint: Endpoint::new(format!("{url}{path}"), sink)?,
            headers,
            node: node.into(),
        })
    }

    fn request(&self, lines: &[u8]) -> wire::Request {
        let (version, now) = (env!("CARGO_PKG_VERSION"), nanoseconds(SystemTime::now()));
        let attributes = [
            ("service.name", "crosswitness"),
            ("service.version", version),
            ("host.name", &self.node),
        ];
        let logs = wire::ScopeLogs {
            scope: Some(wire::Scope { name: "crosswitness".into(), version: version.into() }),
            log_records: each_line(lines).map(|line| record(line, now)).collect(),
        };
        let resource = Some(wire::Resource {
            attributes: attributes.map(|(key, value)| wire::text(key, value)).into(),
        });
        wire::Request {
            resource_logs: vec![wire::ResourceLogs { resource, scope_logs: vec![logs] }],
        }
    }
}

fn nanoseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Judged {
    verdict: Option<Verdict>,
    reason: Option<Reason>,
    finding: bool,
}

fn record(text: &[u8], now: u64) -> wire::Record {
    let mut record = wire::Record {
        observed_time_unix_nano: now,
        body: Some(wire::string(&String::from_utf8_lossy(text))),
        ..Default::default()
    };
    let (mut attributes, mut is_news) = (Vec::new(), false);
    let mut place = |stream: Option<&str>, seq: Option<u64>, class: Option<&str>| {
        record.attributes.extend(stream.map(|stream| wire::text("crosswitness.stream", stream)));
        record.attributes.extend(seq.map(|seq| wire::number("crosswitness.seq", seq)));
        record.attributes.extend(class.map(|class| wire::text("crosswitness.class", class)));
    };
    if let Ok(line) = Line::parse(text) {
        let position = line.position();
        place(position.stream.as_deref(), position.seq, position.class.map(|class| class.name()));
        let can_accuse = Kind::Verdict.is(&line.event_type) || Kind::Vmm.is(&line.event_type);
        let Judged { verdict, reason, finding } =
            if can_accuse { line.data().unwrap_or_default() } else { Judged::default() };
        is_news = finding
            || verdict.is_some_and(|verdict| verdict.is_finding(reason))
            || Kind::Loss.is(&line.event_type);
        let named = [
            ("cloudevents.event_id", Some(&*line.id)),
            ("cloudevents.event_type", Some(&line.event_type)),
            ("crosswitness.vm", position.vm()),
            ("crosswitness.verdict", verdict.map(Verdict::name)),
        ];
        attributes
            .extend(named.into_iter().filter_map(|(key, value)| Some(wire::text(key, value?))));
        record.time_unix_nano = line.time.as_deref().and_then(parse_time).map_or(0, nanoseconds);
        record.event_name = line.event_type.to_string();
        if let Some([_, trace, span, flags]) = line
            .traceparent
            .as_deref()
            .map(|parent| parent.split('-').collect::<Vec<_>>())
            .as_deref()
        {
            [record.trace_id, record.span_id] =
                [trace, span].map(|id| hex::decode(id).unwrap_or_default());
            record.flags = u32::from_str_radix(flags, 16).unwrap_or_default();
        }
    } else if let Some(stub) = Withheld::parse(text) {
        place(Some(&stub.stream), Some(stub.seq), Some(stub.class.name()));
        record.event_name = "dev.crosswitness.v1.withheld".into();
    }
    record.attributes.append(&mut attributes);
    let (number, name) = if is_news { WARN } else { INFO };
    wire::Record { severity_number: number, severity_text: name.into(), ..record }
}

impl Destination for Otlp {
    fn send(&mut self, lines: &[u8]) -> Result<Delivery, Failure> {
        let answer =
            self.endpoint.post(self.headers.clone(), &self.request(lines).encode_to_vec())?;
        let reason =
            wire::Status::decode(&answer.body[..]).ok().filter(|status| !status.message.is_empty());
        let said = format!(
            "the receiver answers {}{}",
            answer.status,
            reason.map(|status| format!(": {:.200?}", status.message)).unwrap_or_default()
        );
        match answer.status.as_u16() {
            200..=299 => {
                let response = wire::Response::decode(&answer.body[..]).ok();
                let response = response
                    .ok_or_else(|| answer.later("the answer is not OTLP; check the url".into()))?;
                let wire::PartialSuccess { rejected_log_records, error_message } =
                    response.partial_success.unwrap_or_default();
                let rejected =
                    rejected_log_records.clamp(0, each_line(lines).count() as i64) as u64;
                if rejected == 0 && !error_message.is_empty() {
                    tracing::debug!("the OTLP receiver warns: {error_message:?}");
                }
                Ok(if rejected == 0 {
                    Delivery::Done
                } else {
                    Delivery::Refused(
                        rejected,
                        format!("the receiver rejects some: {error_message}"),
                    )
                })
            }
            429 | 502..=504 => Err(answer.later(said)),
            _ => Err(Failure::Refused(said)),
        }
    }
}
