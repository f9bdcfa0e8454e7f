//! Destinations, and the patterns that allow them.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr},
    str::FromStr,
};

use serde::{Deserialize, Serialize};

/// A host and a port, in the one spelling that patterns are compared with. It is safe to print.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Target {
    host: String,
    port: u16,
}

/// A name in lower case with no final dot, or an address with no brackets.
pub(crate) fn parse_host(text: &str) -> Option<String> {
    if let Some(inside) = text.strip_prefix('[') {
        return Some(
            inside.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?.to_canonical().to_string(),
        );
    }
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    (name.len() <= 253 && name.split('.').all(is_label)).then(|| name.to_ascii_lowercase())
}

fn split_port(text: &str) -> Option<(&str, u16)> {
    let (host, port) = text.rsplit_once(':').filter(|(_, port)| !port.starts_with('+'))?;
    Some((host, port.parse().ok().filter(|port| *port != 0)?))
}

impl Target {
    /// `host`, or `host:port`.
    pub fn with_usual_port(text: &str, usual: u16) -> Option<Self> {
        text.parse()
            .ok()
            .or_else(|| Some(Self { host: parse_host(text).filter(|_| usual != 0)?, port: usual }))
    }

    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn address(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }
}

impl FromStr for Target {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let target =
            split_port(text).and_then(|(host, port)| Some(Self { host: parse_host(host)?, port }));
        target.ok_or("expected host:port, such as api.example.com:443 or [2001:db8::1]:443")
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Pattern {
    All,
    Port(u16),
    /// Names below this one, and not itself.
    Below(Target),
    Exact(Target),
}

impl Pattern {
    fn matches(&self, target: &Target) -> bool {
        match self {
            Self::All => true,
            Self::Port(port) => *port == target.port,
            Self::Below(Target { host, port }) => {
                let is_below =
                    target.host.strip_suffix(host).is_some_and(|rest| rest.ends_with('.'));
                *port == target.port && is_below && target.address().is_none()
            }
            Self::Exact(exact) => exact == target,
        }
    }
}

impl FromStr for Pattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let pattern = match (text.strip_prefix("*."), split_port(text)) {
            _ if text == "*" => Ok(Self::All),
            (_, Some(("*", port))) => Ok(Self::Port(port)),
            (Some(suffix), _) => suffix.parse().map(Self::Below),
            (None, _) => text.parse().map(Self::Exact),
        };
        pattern.map_err(|_| "expected host:port, *.suffix:port, *:port or *")
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("*"),
            Self::Port(port) => write!(f, "*:{port}"),
            Self::Below(target) => write!(f, "*.{target}"),
            Self::Exact(target) => target.fmt(f),
        }
    }
}

macro_rules! as_text {
    ($($name:ident)*) => {$(
        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse().map_err(|cause| format!("{text:?}: {cause}"))
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> Self {
                value.to_string()
            }
        }
    )*};
}

as_text!(Target Pattern);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Allowlist {
    pub patterns: Vec<Pattern>,
    /// From policy drafts. A guest chose these names, so they reach no more than a wildcard does.
    pub approved: Vec<Target>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reach {
    /// Not the host itself, nor what only the host should reach.
    Outside,
    /// An operator has named it.
    Anywhere,
}

impl Allowlist {
    pub(crate) fn reach(&self, target: &Target) -> Option<Reach> {
        let reach = |pattern: &Pattern| {
            if matches!(pattern, Pattern::Exact(_)) { Reach::Anywhere } else { Reach::Outside }
        };
        let given = self.patterns.iter().filter(|pattern| pattern.matches(target)).map(reach).max();
        given.or(self.approved.contains(target).then_some(Reach::Outside))
    }
}

pub use crate::dial::is_guarded;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_pattern_allows_what_it_says_however_a_name_is_spelled() {
        for (pattern, allowed, denied) in [
            (
                "API.example.com:443",
                "api.example.com:443 Api.Example.Com.:443",
                "api.example.com:80 xapi.example.com:443 api.example.com.evil:443",
            ),
            (
                "*.example.com:443",
                "a.example.com:443 a.b.EXAMPLE.com.:443",
                "example.com:443 badexample.com:443 a.example.com:444",
            ),
            ("*.0.1:80", "a.0.1:80", "10.0.0.1:80"),
            ("[2001:DB8:0::1]:80", "[2001:db8::1]:80", "[2001:db8::2]:80"),
            ("192.0.2.1:80", "[::ffff:192.0.2.1]:80", "192.0.2.10:80"),
            ("*:443", "a:443 [::1]:443", "a:4430"),
            ("*", "a:1 192.0.2.1:65535", ""),
        ] {
            let list =
                Allowlist { patterns: vec![pattern.parse().unwrap()], ..Allowlist::default() };
            let allows = |target: &str| list.reach(&target.parse().unwrap()).is_some();
            assert!(
                allowed.split_whitespace().all(allows) && !denied.split_whitespace().any(allows),
                "{pattern}"
            );
        }
        for bad in [
            "",
            "a",
            "a:0",
            "a:+1",
            "a:65536",
            ":1",
            "*.:1",
            "*a.b:1",
            "a.*:1",
            "*.a",
            "a..b:1",
            "a\0.b:1",
            "u@a:1",
            "::1:80",
            "[a]:1",
            "[fe80::1%2]:1",
            "é:1",
        ] {
            assert!(bad.parse::<Pattern>().is_err(), "{bad}");
        }
    }
}
