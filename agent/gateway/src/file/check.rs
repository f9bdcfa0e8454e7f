//! What a file must hold to, beyond its shape.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};

use super::{Door, File, LogRelay, Output};
use crate::allowlist::{Target, parse_host};

const LONGEST_LINE: usize = 64 << 20;

fn repeated<T: Ord + Clone>(items: impl IntoIterator<Item = T>) -> Option<T> {
    let mut seen = BTreeSet::new();
    items.into_iter().find(|item| !seen.insert(item.clone()))
}

fn check_port(port: u32) -> Result<()> {
    ensure!((1..u32::MAX).contains(&port), "{port} is no vsock port");
    Ok(())
}

impl LogRelay {
    fn check(&self) -> Result<()> {
        let has_path = !self.path.as_os_str().is_empty();
        ensure!(
            has_path == (self.output == Output::File),
            "a path goes with output: file, and with no other"
        );
        ensure!(self.max_line_bytes <= LONGEST_LINE, "max_line_bytes is at most {LONGEST_LINE}");
        let Some(enrich) = &self.enrich else { return Ok(()) };
        ensure!(
            enrich.tags.iter().all(|(key, value)| !key.is_empty() && !value.is_empty()),
            "a tag has an empty key or value"
        );
        let taken = ["type", "msg", "truncated"].contains(&&*enrich.host_key)
            || enrich.cid && enrich.host_key == "cid";
        ensure!(!taken, "host_key is {}, which the relay writes itself", enrich.host_key);
        Ok(())
    }
}

impl Door {
    fn check(&self, address: &str) -> Result<()> {
        ensure!(
            address.parse::<Target>().is_ok(),
            "expected an address and a port from 1 to 65535"
        );
        self.routes().iter().try_for_each(|route| check_port(route.vsock_port))?;
        let Self::Routes(_, routes) = self else { return Ok(()) };
        ensure!(!routes.is_empty(), "it has no routes");
        let name = |route: &super::Route| {
            parse_host(&route.hostname)
                .with_context(|| format!("{:?} is no hostname", route.hostname))
        };
        let twice = repeated(routes.iter().map(name).collect::<Result<Vec<_>>>()?);
        twice.map_or(Ok(()), |name| anyhow::bail!("{name} has two routes"))
    }
}

impl File {
    pub(super) fn check(&self) -> Result<()> {
        let doors = self.doors();
        let scrapes = doors.iter().filter(|(_, door)| *door == Door::Metrics).count()
            + usize::from(self.metrics_port().is_some());
        ensure!(scrapes < 2, "metrics has both a bind and a vsock_port");
        ensure!(doors.len() + self.ports().count() > scrapes, "it has no listener");
        for (address, door) in &doors {
            door.check(address).with_context(|| format!("the listener on {address:?}"))?;
        }
        if let Some(address) = repeated(doors.iter().map(|(address, _)| address)) {
            anyhow::bail!("two listeners are on {address}");
        }
        self.ports().try_for_each(check_port)?;
        if let Some(port) = repeated(self.ports()) {
            anyhow::bail!("two listeners are on vsock port {port}");
        }
        for (cid, vm) in self.guests() {
            ensure!(
                cid.is_some() != vm.is_some(),
                "each route, bridge and allowlist needs a CID or a vm, and not both"
            );
            ensure!(
                cid.is_none_or(|cid| (1..u32::MAX).contains(&cid)),
                "a CID is 3 or more, or 2 for the host"
            );
        }
        ensure!(
            self.outbound.iter().all(|proxy| !proxy.cids.is_empty()),
            "an outbound port has no cids"
        );
        let all = self.outbound.iter().flat_map(|proxy| &proxy.cids);
        if let Some(guest) = repeated(
            all.map(|egress| egress.cid.map(|cid| format!("CID {cid}")).or(egress.vm.clone())),
        )
        .flatten()
        {
            anyhow::bail!("{guest} has two allowlists");
        }
        for relay in &self.log_relay {
            relay.check().with_context(|| format!("the log relay on port {}", relay.port))?;
        }
        ensure!(
            matches!(self.log_format.as_deref(), None | Some("" | "json" | "text" | "auto")),
            "log_format is json, text or auto"
        );
        ensure!(
            matches!(self.log_level.as_deref(), None | Some("" | "info" | "debug")),
            "log_level is info or debug"
        );
        ensure!(
            self.idle_timeout.is_none_or(|time| !time.is_zero()),
            "idle_timeout is more than 0"
        );
        ensure!(
            self.shutdown_grace.is_none_or(|time| time.as_secs() <= 86_400),
            "shutdown_grace is at most 24h"
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALL: &str = "
inbound:
  - {bind: '::', port: 443, mode: tls-sni, routes: [{hostname: API.example.com, cid: 16, vsock_port: 8443}]}
outbound:
  - port: 8080
    cids:
      - cid: 16
        allowed_hosts: &usual ['a.example:443', '*.b.example:443']
      - {cid: 20, allowed_hosts: *usual}
tcp_to_vsock:
  - {bind: 0.0.0.0, port: 5432, vsock_cid: 16, vsock_port: 5432}
vsock_to_tcp:
  - {port: 9000, upstream: '10.0.0.5:5432'}
log_relay:
  - {port: 5140, output: file, path: /var/log/a, enrich: {cid: true, host_key: on, tags: {version: 1.10, zone: no}}}
  - {port: 5141, output: stdout, max_line_bytes: 0, enrich: {}}
metrics:
  bind: :9090
shutdown_grace: 1m30.5s
log_format: auto
log_level: debug
";

    #[test]
    fn a_vsockd_file_loads_as_it_is() {
        let file = File::parse(ALL).unwrap();
        assert_eq!(
            file.doors().iter().map(|(address, _)| address).collect::<Vec<_>>(),
            ["[::]:443", "0.0.0.0:5432", "0.0.0.0:9090"]
        );
        assert_eq!(
            file.doors()[0].1.route("api.example.com:1".parse().ok().as_ref()).unwrap().vsock_port,
            8443
        );
        assert_eq!(
            file.log_relay[0].enrich.as_ref().unwrap().tags.values().collect::<Vec<_>>(),
            ["1.10", "no"]
        );
        assert!(
            file.log_relay[1].enrich.is_some()
                && file.shutdown_grace.unwrap().as_millis() == 90_500
        );
        File::parse(
            "inbound:\nmetrics:\nvsock_to_tcp: [{port: 1, upstream: 'a:1'}]\nshutdown_grace: 0s",
        )
        .unwrap();
        let merged = "vsock_to_tcp: [&a {port: 1, upstream: 'a:1'}, {<<: *a, port: 2}]";
        assert_eq!(File::parse(merged).unwrap().vsock_to_tcp[1].upstream.host(), "a");
    }

    #[test]
    fn what_vsockd_refuses_is_refused_with_its_cause() {
        for (old, new, words) in [
            (ALL, "# nothing", "no listener"),
            ("log_level", "loglevel", "line 21"),
            ("cid: 20", "cid: 16", "CID 16 has two allowlists"),
            ("port: 9000", "port: 8080", "vsock port 8080"),
            ("bind: :9090", "bind: :5432", "two listeners are on 0.0.0.0:5432"),
            ("bind: :9090", "bind: :9090\n  vsock_port: 1", "both"),
            ("*.b.example:443", "b.*:443", "*.suffix:port"),
            ("output: stdout", "output: file", "a path goes with"),
            ("tls-sni", "proxy", "unknown variant"),
            ("port: 443", "port: 0", "1 to 65535"),
            ("*.b.example:443", "b.example", "\"b.example\": expected"),
            ("debug", &"[".repeat(1 << 20), "over 128 brackets are open at line 21"),
        ] {
            let error = format!("{:#}", File::parse(&ALL.replace(old, new)).unwrap_err());
            assert!(error.contains(words), "{error}");
        }
    }
}
