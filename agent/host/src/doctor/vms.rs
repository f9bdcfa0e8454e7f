//! The VMs and their witnesses.

use crosswitness_evidence::text::printable;
use serde_json::{Value, json};

use crate::{
    config::{Config, MAX_ID_BYTES, VmSpec},
    inventory,
    report::table::table,
    vm::status::Described,
};

/// Those that an agent would take up now, and what it would attach to.
pub(super) fn find(config: &Config) -> Vec<Described> {
    let mut found =
        if config.discovery.enabled && config.records() { inventory::survey() } else { Vec::new() };
    let mut specs = Vec::new();
    for entry in config.vms.iter().cloned() {
        specs.push(
            match found
                .iter()
                .position(|(spec, _)| spec.id == entry.id)
                .map(|index| found.remove(index))
            {
                Some((spec, macvtaps)) => (entry.over(spec), macvtaps),
                None => (entry, Vec::new()),
            },
        );
    }
    specs.extend(found.into_iter().filter(|(spec, _)| config.discovery.takes(&spec.id)));
    let describe = |(spec, macvtaps): (VmSpec, Vec<u32>)| {
        let taps = spec
            .taps
            .iter()
            .cloned()
            .chain(macvtaps.iter().map(|index| format!("macvtap {index}")));
        let socket = spec.hybrid().map(|(socket, _)| socket.path.display().to_string());
        let channel = socket.or(spec.cid.map(|cid| format!("cid {cid}")));
        let others = [
            ("channel", channel),
            ("cgroup", spec.cgroup.as_ref().map(|path| path.display().to_string())),
        ];
        let targets = taps
            .map(|tap| ("tap", tap))
            .chain(others.into_iter().filter_map(|(kind, target)| Some((kind, target?))));
        let witness = |(kind, target)| json!({"live": false, "reason": "no agent runs", "target": target, "witness": kind});
        Described { witnesses: targets.map(witness).collect(), id: spec.id, obstacles: None }
    };
    specs.into_iter().map(describe).collect()
}

pub(super) fn text(vms: &[Described], agent_running: bool) -> String {
    if vms.is_empty() {
        return if agent_running { "The agent watches no VM.\n" } else { "No VM was found.\n" }
            .into();
    }
    let rows = vms.iter().flat_map(|vm| {
        let cell = |value: &Value| printable(value.as_str().unwrap_or("-"), 600);
        let state = if vm.obstacles.is_some() { " (DEGRADED)" } else { "" };
        let witnesses = if vm.witnesses.is_empty() { &[Value::Null][..] } else { &vm.witnesses };
        witnesses.iter().enumerate().map(move |(index, witness)| {
            let id =
                if index == 0 { printable(&vm.id, MAX_ID_BYTES) + state } else { String::new() };
            let (live, how) =
                if witness["live"] == true { ("yes", "hook") } else { ("no", "reason") };
            vec![
                id,
                cell(&witness["witness"]),
                live.into(),
                cell(&witness["target"]),
                cell(&witness[how]),
            ]
        })
    });
    table(&["VM", "Witness", "Live", "On", "How, or why not"], rows)
}
