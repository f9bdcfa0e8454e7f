//! The four CellOS host probes. Each gives CellOS's `inputs`, and its `output` or an error.

pub(crate) mod fc_metrics;
pub(crate) mod nftables;

use std::{fs, path::Path};

use anyhow::{Context, Result};
use crosswitness_evidence::data::Data;
use serde_json::{Map, Value, json};

use crate::witness::netns::Device;

const CGROUP_FILES: [&str; 3] = ["memory.events", "cpu.stat", "pids.events"];

pub(crate) struct Reading {
    pub(crate) probe: &'static str,
    inputs: Value,
    output: Result<Value>,
}

impl Reading {
    pub(crate) fn data(mut self) -> Data {
        self.inputs.sort_all_objects();
        let data = Data::new()
            .with("probeSource", format!("host.{}", self.probe))
            .with("inputs", self.inputs);
        match self.output {
            Ok(mut output) => {
                output.sort_all_objects();
                data.with("output", output)
            }
            Err(error) => data.with("error", format!("{error:#}")),
        }
    }
}

/// A file that is missing fails the reading: absent is not zero.
pub(crate) fn cgroup(folder: &Path) -> Reading {
    let read = |file: &str| -> Result<(String, Value)> {
        let text =
            fs::read_to_string(folder.join(file)).with_context(|| format!("cannot read {file}"))?;
        let counter = |line: &str| {
            let (name, count) = line.split_once(' ')?;
            Some((name.to_owned(), count.trim().parse::<u64>().ok()?.into()))
        };
        let counters: Option<Map<_, _>> =
            text.lines().filter(|line| !line.trim().is_empty()).map(counter).collect();
        Ok((
            file.replace('.', "_"),
            counters.with_context(|| format!("{file} has a line that is no counter"))?.into(),
        ))
    };
    Reading {
        probe: "cgroup",
        inputs: json!({"cgroupLeaf": folder.to_string_lossy(), "files": CGROUP_FILES}),
        output: CGROUP_FILES
            .into_iter()
            .map(read)
            .collect::<Result<Map<_, _>>>()
            .map(Value::Object),
    }
}

/// The figures come through netlink, because sysfs shows only the namespace that mounted it.
pub(crate) fn tap_link(name: &str, device: Result<Device>) -> Reading {
    let output = device.map(|device| {
        json!({"operstate": device.operstate, "carrier": u8::from(device.carrier).to_string(),
            "rxPackets": device.rx_packets, "txPackets": device.tx_packets,
            "rxBytes": device.rx_bytes, "txBytes": device.tx_bytes})
    });
    Reading {
        probe: "tap_link",
        inputs: json!({"iface": name, "sysfs": format!("/sys/class/net/{name}")}),
        output,
    }
}
