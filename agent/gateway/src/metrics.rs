//! vsockd's metrics, under its names. Every label's value is from the configuration.

use prometheus::{IntCounterVec, Opts, Registry, TextEncoder};

use crate::job::{Closing, Ending, Relayed};

/// The `route` before one is known, and the `cid` of a peer that may not use the proxy.
pub const UNKNOWN_ROUTE: &str = "unknown";
pub const UNAUTHORIZED: &str = "unauthorized";

#[derive(Clone, Debug)]
pub enum Series {
    /// Holds the route's hostname.
    Inbound(String),
    /// Holds the CID, or the id of a VM that has none.
    Outbound(String),
    TcpToVsock,
    VsockToTcp,
    Relay,
    /// It is not counted.
    Scrape,
}

const COUNTERS: [(&str, &[&str], &str); 16] = [
    ("inbound_connections_total", &["route"], "Connections that were routed to a guest"),
    ("inbound_bytes_total", &["route", "direction"], "Their bytes; in is towards the guest"),
    ("inbound_errors_total", &["route", "kind"], "Inbound connections that failed"),
    (
        "outbound_connections_total",
        &["cid", "result"],
        "Requests to the proxy, once they have ended",
    ),
    ("outbound_bytes_total", &["cid", "direction"], "Their bytes; out is from the guest"),
    ("tcp_to_vsock_connections_total", &[], "Connections to TCP bridges"),
    ("tcp_to_vsock_bytes_total", &["direction"], "Their bytes; up is from the client"),
    ("tcp_to_vsock_errors_total", &["reason"], "Those that failed"),
    ("vsock_to_tcp_connections_total", &[], "Connections to vsock bridges"),
    ("vsock_to_tcp_bytes_total", &["direction"], "Their bytes; up is from the client"),
    ("vsock_to_tcp_errors_total", &["reason"], "Those that failed"),
    ("log_relay_connections_total", &[], "Connections to log relays"),
    ("log_relay_lines_total", &[], "Lines that were relayed"),
    ("log_relay_bytes_total", &[], "Bytes that were written"),
    ("log_relay_errors_total", &["reason"], "Lines that were cut, and connections that failed"),
    ("config_reloads_total", &["result"], "Reloads"),
];

pub struct Metrics(Registry, [IntCounterVec; COUNTERS.len()]);

impl Default for Metrics {
    fn default() -> Self {
        let registry = Registry::new();
        let counters = COUNTERS.map(|(name, labels, help)| {
            let counter =
                IntCounterVec::new(Opts::new(name, help), labels).expect("the names are valid");
            registry.register(Box::new(counter.clone())).expect("the names differ");
            if labels.is_empty() {
                counter.with_label_values(labels);
            }
            counter
        });
        Self(registry, counters)
    }
}

impl Metrics {
    fn counter(&self, start: &str, what: &str) -> Option<&IntCounterVec> {
        let name = format!("{start}_{what}_total");
        COUNTERS.iter().position(|(known, ..)| *known == name).map(|index| &self.1[index])
    }

    fn add(&self, series: &Series, what: &str, label: Option<&str>, count: u64) {
        let (start, own) = match series {
            Series::Inbound(route) => ("inbound", Some(&**route)),
            Series::Outbound(cid) => ("outbound", Some(&**cid)),
            Series::TcpToVsock => ("tcp_to_vsock", None),
            Series::VsockToTcp => ("vsock_to_tcp", None),
            Series::Relay => ("log_relay", None),
            Series::Scrape => return,
        };
        let labels: Vec<&str> = own.into_iter().chain(label).collect();
        self.counter(start, what)
            .inspect(|counter| counter.with_label_values(&labels).inc_by(count));
    }

    pub fn opened(&self, series: &Series) {
        if !matches!(series, Series::Outbound(_)) {
            self.add(series, "connections", None, 1);
        }
    }

    pub fn relayed(&self, Relayed { lines, bytes, truncated }: Relayed) {
        self.add(&Series::Relay, "lines", None, lines);
        self.add(&Series::Relay, "bytes", None, bytes);
        self.add(&Series::Relay, "errors", Some("line_too_long"), truncated);
    }

    pub fn closed(&self, series: &Series, Closing { ending, up, down, address }: &Closing) {
        use Ending::*;
        let (what, label) = match (series, ending) {
            (Series::Outbound(_), Denied) => ("connections", "denied"),
            (Series::Outbound(_), _) => {
                ("connections", if address.is_some() { "allowed" } else { "error" })
            }
            (_, Finished | Idle | Stopped) => ("", ""),
            (Series::Inbound(_), Malformed) => ("errors", "sniff"),
            (Series::Inbound(_), NoRoute) => ("errors", "route"),
            (Series::Inbound(_), Unreachable) => ("errors", "dial"),
            (Series::Inbound(_), Refused) => ("errors", "accept"),
            (Series::Inbound(_), _) => ("errors", "copy"),
            (Series::Relay, OutputFailed) => ("errors", "sink_open"),
            (Series::Relay, _) => ("errors", "read_error"),
            (_, Reset) => ("errors", "copy_error"),
            _ => ("errors", "dial_fail"),
        };
        self.add(series, what, Some(label), 1);
        let directions = match series {
            Series::Relay => return,
            Series::Inbound(_) => ["in", "out"],
            Series::Outbound(_) => ["out", "in"],
            _ => ["up", "down"],
        };
        directions
            .into_iter()
            .zip([up, down])
            .for_each(|(direction, count)| self.add(series, "bytes", Some(direction), *count));
    }

    /// For a VM that is gone.
    pub fn forget(&self, cid: &str) {
        for (what, label) in [
            ("connections", "allowed"),
            ("connections", "denied"),
            ("connections", "error"),
            ("bytes", "in"),
            ("bytes", "out"),
        ] {
            self.counter("outbound", what)
                .map(|counter| counter.remove_label_values(&[cid, label]));
        }
    }

    pub fn reloaded(&self, worked: bool) {
        self.counter("config", "reloads").inspect(|counter| {
            counter.with_label_values(&[if worked { "success" } else { "failure" }]).inc()
        });
    }

    pub fn text(&self) -> String {
        TextEncoder::new().encode_to_string(&self.0.gather()).unwrap_or_default()
    }
}
