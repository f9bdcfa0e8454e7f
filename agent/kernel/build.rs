//! Compiles the kernel programs, so that the embedded objects never lag behind their source.

use std::{env, path::PathBuf};

use crosswitness_toolchain as toolchain;

fn main() -> anyhow::Result<()> {
    for source in
        ["agent-ebpf/src", "agent-ebpf/Cargo.toml", "agent-ebpf/Cargo.lock", "agent-common/src"]
    {
        println!("cargo::rerun-if-changed={}", toolchain::workspace().join(source).display());
    }
    let out = PathBuf::from(env::var("OUT_DIR")?);
    // One folder for every profile, so the objects are compiled once: cargo's own target folder
    // if it can be recognised.
    let mut folders =
        out.ancestors().take(6).filter(|folder| folder.join(".rustc_info.json").exists());
    let objects = toolchain::build_ebpf(&folders.next().unwrap_or(&out).join("ebpf"))?;
    println!("cargo::rustc-env=CROSSWITNESS_OBJECTS={}", objects.display());
    Ok(())
}
