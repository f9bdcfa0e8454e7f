//! The embedded eBPF objects and their user-space side.
//!
//! The host and the guest count flows with the same program and the same tracker. That is why
//! they agree on what one connection is.

pub mod flows;
pub mod link;
pub mod mounts;
pub mod packet_socket;
pub mod pinned;
mod slots;
mod syscall;
mod table;
pub mod tracefs;

use std::time::Duration;

use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader,
    maps::{Array, Map, MapData, MapError, RingBuf},
    programs::{Program, ProgramError},
};
use bytemuck::Pod;

macro_rules! object {
    ($name:literal) => {
        aya::include_bytes_aligned!(concat!(env!("CROSSWITNESS_OBJECTS"), "/", $name))
    };
}

/// The compiled programs. A binary holds only those that it names.
pub mod objects {
    pub static LINK: &[u8] = object!("link");
    pub static LINK_ENTRY: &[u8] = object!("link_entry");
    pub static BASELINES: &[u8] = object!("baselines");
    pub static VMM: &[u8] = object!("vmm");
    pub static HYBRID_VSOCK: &[u8] = object!("hybrid_vsock");
    pub static VHOST_VSOCK: &[u8] = object!("vhost_vsock");
    pub static GUEST_VSOCK: &[u8] = object!("guest_vsock");
    pub static GUEST_OWNERS: &[u8] = object!("guest_owners");
    pub static GUEST_PROCESSES: &[u8] = object!("guest_processes");
}

/// A loader that holds no copy of the kernel's BTF, which none of our programs needs.
pub fn loader<'a>() -> EbpfLoader<'a> {
    let mut loader = EbpfLoader::new();
    loader.btf(None);
    loader
}

/// Returns to the system the megabytes that aya has freed after reading the kernel's BTF. Call it
/// once the programs are loaded.
pub fn release_freed_memory() {
    // SAFETY: it has no preconditions.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}

/// Lets a record of `crosswitness-common`, which cannot depend on aya, be a map key or value.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Plain<T>(pub T);

// SAFETY: bytemuck's `Pod` promises all that aya's does.
unsafe impl<T: Pod> aya::Pod for Plain<T> {}

/// Fills an array map of one entry. The map stays in the object, whose programs need it to load.
pub fn configure<T: Pod>(object: &mut Ebpf, name: &str, value: T) -> Result<()> {
    let map =
        object.map_mut(name).with_context(|| format!("the kernel object has no map {name}"))?;
    Ok(Array::try_from(map)?.set(0, Plain(value), 0)?)
}

/// Only after the programs that use it are loaded, unless it is kept until then.
pub fn take_map<M: TryFrom<Map, Error = MapError>>(object: &mut Ebpf, name: &str) -> Result<M> {
    Ok(raw_map(object, name)?.try_into()?)
}

fn raw_map(object: &mut Ebpf, name: &str) -> Result<Map> {
    object.take_map(name).with_context(|| format!("the kernel object has no map {name}"))
}

pub fn program<'a, P>(object: &'a mut Ebpf, name: &str) -> Result<&'a mut P>
where
    &'a mut P: TryFrom<&'a mut Program, Error = ProgramError>,
{
    let program = object.program_mut(name);
    Ok(program.with_context(|| format!("the kernel object has no program {name}"))?.try_into()?)
}

/// Takes all records out of a ring that holds one type of them. Zeros at the end need not be sent.
pub fn drain<T: Pod>(ring: &mut RingBuf<MapData>) -> Vec<T> {
    let padded = |item: &[u8]| {
        let mut record = T::zeroed();
        bytemuck::bytes_of_mut(&mut record)[..item.len()].copy_from_slice(item);
        record
    };
    std::iter::from_fn(|| ring.next().map(|item| padded(&item))).collect()
}

/// The first line of an error. The verifier's log can run to megabytes.
pub fn brief(error: &anyhow::Error) -> String {
    format!("{error:#}").lines().next().unwrap_or_default().chars().take(300).collect()
}

/// `CLOCK_MONOTONIC`, the clock of the kernel's records.
pub fn monotonic() -> Duration {
    let now = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
    Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}

/// A NUL-padded name from the kernel, as text.
pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|byte| *byte == 0).next().unwrap_or_default()).into_owned()
}
