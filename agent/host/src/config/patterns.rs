//! Lists of patterns: of VM ids, and of what a VMM may do.

use std::net::{IpAddr, SocketAddr};

use globset::{Glob, GlobSet};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// What VMMs and their launchers run in the normal course of things.
const HELPERS: [&str; 2] = [
    "/{usr,opt,snap}/**/{firecracker*,jailer*,cloud-hypervisor*,qemu-system-*,qemu-kvm,kvm,qemu-bridge-helper,qemu-pr-helper,virtiofsd,swtpm,vhost-device-*}",
    // The jailer's copy, in the root of its jail.
    "/firecracker*",
];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(try_from = "Vec<String>", into = "Vec<String>")]
pub(crate) struct Globs(GlobSet, Vec<String>);

impl From<Globs> for Vec<String> {
    fn from(globs: Globs) -> Self {
        globs.1
    }
}

impl TryFrom<Vec<String>> for Globs {
    type Error = globset::Error;

    fn try_from(patterns: Vec<String>) -> Result<Self, Self::Error> {
        let globs =
            patterns.iter().map(|pattern| Glob::new(pattern)).collect::<Result<Vec<_>, _>>()?;
        Ok(Self(GlobSet::new(globs)?, patterns))
    }
}

impl Globs {
    pub(crate) fn matches(&self, text: &str) -> bool {
        self.0.is_match(text)
    }
}

/// An address or a network, or an address with a port.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
struct Destination(IpNet, Option<u16>);

impl From<Destination> for String {
    fn from(Destination(network, port): Destination) -> Self {
        port.map_or(network.to_string(), |port| SocketAddr::new(network.addr(), port).to_string())
    }
}

impl TryFrom<String> for Destination {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let address = text.parse().map(|address: IpAddr| Self(address.to_canonical().into(), None));
        let with_port = |_| {
            text.parse().map(|to: SocketAddr| Self(to.ip().to_canonical().into(), Some(to.port())))
        };
        let destination =
            address.or_else(with_port).or_else(|_| text.parse().map(|network| Self(network, None)));
        destination
            .map_err(|_| "expected 192.0.2.1, 192.0.2.1:443, [2001:db8::1]:443 or 192.0.2.0/24")
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Vmm {
    allow_exec: Globs,
    allow_connect: Vec<Destination>,
    #[serde(skip)]
    helpers: Globs,
}

impl Default for Vmm {
    fn default() -> Self {
        let helpers =
            Globs::try_from(HELPERS.map(String::from).to_vec()).expect("the patterns are valid");
        Self { allow_exec: Globs::default(), allow_connect: Vec::new(), helpers }
    }
}

impl Vmm {
    pub(crate) fn may_run(&self, path: &str) -> bool {
        // The path is as the caller spelled it, so it could climb out of an allowed folder.
        let direct = !path.split('/').any(|part| part == "..");
        direct && (self.helpers.matches(path) || self.allow_exec.matches(path))
    }

    pub(crate) fn may_reach(&self, address: IpAddr, port: u16) -> bool {
        self.allow_connect.iter().any(|Destination(network, only)| {
            network.contains(&address) && only.is_none_or(|only| only == port)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_allowlists_add_to_the_usual_helpers_and_cannot_be_climbed_out_of() {
        let vmm: Vmm = toml::from_str(
            "allow_exec = ['/etc/vm/*']\nallow_connect = ['10.0.0.0/8', '[::1]:53']",
        )
        .unwrap();
        let paths =
            ["/usr/libexec/virtiofsd", "/etc/vm/up", "/bin/sh", "/tmp/swtpm", "/usr/../tmp/swtpm"];
        assert_eq!(paths.map(|path| vmm.may_run(path)), [true, true, false, false, false]);
        let destinations = [("10.1.1.1", 22), ("::1", 53), ("::1", 22), ("127.0.0.1", 53)];
        assert_eq!(
            destinations.map(|(to, port)| vmm.may_reach(to.parse().unwrap(), port)),
            [true, true, false, false]
        );
    }
}
