//! What each VMM's arguments, files and API say of its VM. TAPs are found from descriptors instead.

use std::{collections::HashMap, fs, net::IpAddr, path::Path};

use serde_json::Value;

use super::{
    api,
    process::{self, Descriptors, Kind, Process},
};
use crate::rooted::Rooted;

#[derive(Default)]
pub(super) struct Description {
    pub(super) id: Option<String>,
    pub(super) flavor: Option<&'static str>,
    pub(super) cid: Option<u32>,
    pub(super) vsock: Option<Result<(Rooted, i32), String>>,
    pub(super) mmds: Vec<IpAddr>,
    pub(super) metrics: Option<Rooted>,
    pub(super) unobservable: Vec<String>,
    pub(super) dials_for_guest: bool,
    /// It is no VM, such as libvirt's look at what QEMU can do.
    pub(super) is_probe: bool,
}

pub(super) fn describe(kind: Kind, process: &Process, descriptors: &Descriptors) -> Description {
    match kind {
        Kind::Firecracker => firecracker(process, descriptors),
        Kind::CloudHypervisor => cloud_hypervisor(process),
        Kind::Qemu => qemu(process),
    }
}

/// `kind,key=value,...` or a JSON object. A first item with no key stands under the empty one.
fn options(text: &str) -> HashMap<String, String> {
    if let Ok(Value::Object(members)) = serde_json::from_str(text) {
        let key =
            |key: String| if matches!(&*key, "driver" | "type") { String::new() } else { key };
        return members
            .into_iter()
            .map(|(k, value)| {
                (key(k), value.as_str().map_or_else(|| value.to_string(), Into::into))
            })
            .collect();
    }
    // Two commas stand for one in a value.
    let text = text.replace(",,", "\0");
    let item = |(index, item): (usize, &str)| {
        let (key, value) =
            item.split_once('=').unwrap_or(if index == 0 { ("", item) } else { (item, "on") });
        (
            if matches!(key, "driver" | "type") { "" } else { key }.to_owned(),
            value.replace('\0', ","),
        )
    };
    text.split(',').enumerate().map(item).collect()
}

fn hybrid(process: &Process, path: &str) -> Result<(Rooted, i32), String> {
    let socket = process.resolve(path);
    match process.may_create(&socket) {
        true => Ok((socket, process.pid)),
        false => {
            Err(format!("the VMM's user cannot write to the folder of {}", socket.path.display()))
        }
    }
}

/// Kata names a sandbox's folder after it: `/run/vc/vm/<id>/` or `/run/kata/<id>/`.
fn kata_sandbox(path: &str) -> Option<String> {
    let rest = ["/run/vc/vm/", "/run/kata/"]
        .into_iter()
        .find_map(|root| Some(path.split_once(root)?.1))?;
    Some(rest.split_once('/')?.0.into())
}

fn firecracker(process: &Process, descriptors: &Descriptors) -> Description {
    let api_path = (!process.has("--no-api"))
        .then(|| process.value("api-sock").unwrap_or("/run/firecracker.socket"));
    let file = process.value("config-file").and_then(|path| process.read_json(path));
    let listening = process.listening(descriptors);
    let is_api = |path: &&String| Some(Path::new(path)) == api_path.map(Path::new);
    // The API knows of changes since the file, and of a restored VM that never had one.
    let live =
        api_path.and_then(|path| api::get(&process.resolve(path), process.pid, "/vm/config"));
    let text = |pointer: &str| {
        [&live, &file].into_iter().flatten().find_map(|config| config.pointer(pointer)?.as_str())
    };
    let others: Vec<&String> = listening.iter().filter(|path| !is_api(path)).collect();
    let only_other =
        others.first().filter(|_| others.len() == 1 && live.is_none()).map(|path| path.as_str());
    let vsock = text("/vsock/uds_path").or(only_other);
    let kata = vsock.is_some_and(|path| path.ends_with("kata.hvsock"));
    Description {
        id: process.value("id").filter(|id| *id != "anonymous-instance").map(Into::into),
        flavor: kata.then_some("kata").or(process.is_jailed().then_some("jailed")),
        vsock: vsock.map(|path| hybrid(process, path)),
        mmds: text("/mmds-config/ipv4_address")
            .and_then(|address| address.parse().ok())
            .into_iter()
            .collect(),
        metrics: process
            .value("metrics-path")
            .or(text("/metrics/metrics_path"))
            .map(|path| process.resolve(path)),
        ..Description::default()
    }
}

fn cloud_hypervisor(process: &Process) -> Description {
    let api_path = process
        .value("api-socket")
        .map(options)
        .and_then(|mut api| api.remove("path").or(api.remove("")));
    let info = api_path
        .as_ref()
        .and_then(|path| api::get(&process.resolve(path), process.pid, "/api/v1/vm.info"));
    let config = info.map(|mut info| info["config"].take()).unwrap_or_default();
    let setting = |flag: &str, key: &str| {
        config[flag][key]
            .as_str()
            .map(String::from)
            .or_else(|| options(process.value(flag)?).remove(key))
    };
    let devices = |flag: &str, member: &str| -> Vec<_> {
        let live = config[member]
            .as_array()
            .into_iter()
            .flatten()
            .map(|device| options(&device.to_string()));
        live.chain(process.values(flag).map(options)).collect()
    };
    let vhost_user = |net: &HashMap<String, String>| {
        net.get("vhost_user").is_some_and(|on| on == "true" || on == "on")
    };
    let passed = devices("device", "devices")
        .iter()
        .any(|device| device.get("path").is_some_and(|path| may_be_nic(path)));
    let unobservable =
        [(devices("net", "net").iter().any(vhost_user), "vhost-user"), (passed, "vfio")];
    let sandbox = api_path.as_deref().and_then(kata_sandbox);
    Description {
        flavor: sandbox.as_ref().map(|_| "kata"),
        id: sandbox
            .or_else(|| setting("platform", "serial_number"))
            .or_else(|| setting("platform", "uuid")),
        vsock: setting("vsock", "socket").map(|path| hybrid(process, &path)),
        unobservable: unobservable
            .into_iter()
            .filter(|(has, _)| *has)
            .map(|(_, kind)| kind.into())
            .collect(),
        ..Description::default()
    }
}

/// A device that is passed through is taken for a NIC unless its PCI class says otherwise.
fn may_be_nic(address: &str) -> bool {
    let address = address.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
    let class = ["", "0000:"].into_iter().find_map(|domain| {
        fs::read_to_string(format!("/sys/bus/pci/devices/{domain}{address}/class")).ok()
    });
    class.is_none_or(|class| class.starts_with("0x02"))
}

fn qemu(process: &Process) -> Description {
    let all = |flag: &str| -> Vec<_> { process.values(flag).map(options).collect() };
    let kind = |item: &HashMap<String, String>| item.get("").cloned().unwrap_or_default();
    let mentions = |text: &str| process.arguments.iter().any(|argument| argument.contains(text));
    let name = process
        .value("name")
        .map(options)
        .and_then(|mut name| name.remove("guest").or(name.remove("")));
    let sandbox = name.as_ref().and_then(|name| name.strip_prefix("sandbox-")).map(String::from);
    let flavors = [
        (mentions("kubevirt"), "kubevirt"),
        (sandbox.is_some(), "kata"),
        (mentions("/libvirt/"), "libvirt"),
    ];
    let mut description = Description {
        flavor: flavors.into_iter().find(|(is, _)| *is).map(|(_, flavor)| flavor),
        id: sandbox.or(name).or(process.value("uuid").map(Into::into)),
        is_probe: [all("machine"), all("M")].concat().iter().any(|machine| kind(machine) == "none"),
        ..Description::default()
    };
    for device in all("device") {
        match kind(&device) {
            driver if driver.starts_with("vhost-vsock") => {
                description.cid = device.get("guest-cid").and_then(|cid| cid.parse().ok())
            }
            driver if driver.starts_with("vhost-user-vsock") => {
                let chardev = all("chardev")
                    .into_iter()
                    .find(|chardev| chardev.get("id") == device.get("chardev"));
                let daemon = chardev
                    .and_then(|chardev| vsock_daemon(&process.resolve(chardev.get("path")?)));
                description.vsock = Some(daemon.unwrap_or(Err(
                    "its vhost-user-vsock daemon was not found; set vsock_uds".into(),
                )));
            }
            driver
                if driver.starts_with("vfio-pci")
                    && device.get("host").is_none_or(|address| may_be_nic(address)) =>
            {
                description.unobservable.push("vfio".into());
            }
            _ => {}
        }
    }
    let mut backends: Vec<String> =
        [all("netdev"), all("nic"), all("net")].concat().iter().map(kind).collect();
    // Told nothing about networks, QEMU gives its guest user-mode networking.
    if backends.is_empty() && !process.has("-nodefaults") {
        backends.push("user".into());
    }
    backends.retain(|backend| {
        !matches!(&**backend, "tap" | "bridge" | "nic" | "none" | "hubport" | "")
    });
    description.dials_for_guest = backends.iter().any(|backend| backend == "user");
    description.unobservable.extend(backends);
    description
}

/// The `vhost-device-vsock` process that serves this vhost-user socket, and its hybrid socket.
fn vsock_daemon(socket: &Rooted) -> Option<Result<(Rooted, i32), String>> {
    let wanted = socket.identity()?;
    let named = |pid: &i32| {
        fs::read_to_string(format!("/proc/{pid}/comm"))
            .is_ok_and(|comm| comm.starts_with("vhost-device-vs"))
    };
    process::all_pids().into_iter().filter(named).filter_map(Process::read).find_map(|daemon| {
        let single = daemon
            .value("socket")
            .zip(daemon.value("uds-path"))
            .map(|(socket, path)| (socket.to_owned(), path.to_owned()));
        let listed = |mut vm: HashMap<String, String>| {
            Some((vm.remove("socket")?, vm.remove("uds-path").or(vm.remove("uds_path"))?))
        };
        let mut vms = daemon.values("vm").map(options).filter_map(listed).chain(single);
        let (_, path) =
            vms.find(|(socket, _)| daemon.resolve(socket).identity().as_ref() == Some(&wanted))?;
        Some(hybrid(&daemon, &path))
    })
}
