//! Finds the fields of tracepoints, whose layout differs between kernels.

use std::{fs, path::Path};

use anyhow::{Context, Result};
use aya::{Ebpf, programs::TracePoint};
use crosswitness_common::vmm::VsockOffsets;
use rustix::mount::{MountFlags, mount};

const ROOT: &str = "/sys/kernel/tracing";

pub struct Format {
    name: String,
    text: String,
}

impl Format {
    /// Mounts tracefs in its usual place if nobody has, since aya looks for it there.
    pub fn read(category: &str, name: &str) -> Result<Self> {
        let events = Path::new(ROOT).join("events");
        if !events.exists() {
            mount("tracefs", ROOT, "tracefs", MountFlags::empty(), None)
                .with_context(|| format!("cannot mount tracefs on {ROOT}"))?;
        }
        let name = format!("{category}/{name}");
        let text = fs::read_to_string(events.join(&name).join("format"))
            .with_context(|| format!("the kernel has no tracepoint {name}"))?;
        Ok(Self { name, text })
    }

    /// Of `virtio_transport_recv_pkt` or `virtio_transport_alloc_pkt`.
    pub fn vsock_offsets(name: &str) -> Result<VsockOffsets> {
        let format = Self::read("vsock", name)?;
        let [src_cid, src_port, dst_cid, dst_port, len, op] =
            ["src_cid", "src_port", "dst_cid", "dst_port", "len", "op"]
                .map(|field| format.offset(field));
        Ok(VsockOffsets {
            src_cid: src_cid?,
            src_port: src_port?,
            dst_cid: dst_cid?,
            dst_port: dst_port?,
            len: len?,
            op: op?,
        })
    }

    pub fn offset(&self, field: &str) -> Result<u32> {
        let offset = self.text.lines().find_map(|line| {
            let (declaration, rest) = line.split_once(';')?;
            let named = declaration.rsplit(' ').next()?.split('[').next()? == field;
            named.then(|| rest.trim().strip_prefix("offset:")?.split(';').next()?.parse().ok())?
        });
        offset.with_context(|| format!("tracepoint {} has no field {field}", self.name))
    }
}

/// Attaches the program that is named after the tracepoint, for as long as the object lives.
pub fn attach(object: &mut Ebpf, category: &str, name: &str) -> Result<()> {
    let program: &mut TracePoint = crate::program(object, name)?;
    let attached = program.load().and_then(|()| program.attach(category, name));
    attached.map(drop).with_context(|| format!("cannot attach to tracepoint {category}/{name}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_is_found_by_its_whole_name() {
        let text = "\tfield:int common_pid;\toffset:4;\tsize:4;\tsigned:1;\n\
                    \tfield:__data_loc char[] filename;\toffset:8;\tsize:4;\tsigned:0;\n\
                    \tfield:pid_t pid;\toffset:12;\tsize:4;\tsigned:1;\n\
                    \tfield:char comm[16];\toffset:16;\tsize:16;\tsigned:0;\n";
        let format = Format { name: "sched/x".into(), text: text.into() };
        let offsets = ["filename", "pid", "comm"].map(|field| format.offset(field).unwrap());
        assert_eq!(offsets, [8, 12, 16]);
        assert_eq!(
            format.offset("id").unwrap_err().to_string(),
            "tracepoint sched/x has no field id"
        );
    }
}
