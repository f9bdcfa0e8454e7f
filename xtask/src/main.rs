//! `cargo xtask`: set-up, builds, the demo and the tests.
#![forbid(unsafe_code)]

mod setup;

use std::{
    env,
    path::PathBuf,
    process::{Command, ExitCode},
};

use anyhow::Result;
use clap::Parser;
use crosswitness_toolchain::{self as toolchain, CACHE_VARIABLE, GUEST_TARGET, run};
use setup::{Setup, as_root, is_root, step};

const PRODUCT: [&str; 5] = ["--workspace", "--exclude", "xtask", "--exclude", "crosswitness-fuzz"];

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about = "Each task first installs what it needs.")]
enum Task {
    /// Boot a guest that lies, and show the evidence
    Demo,
    /// Run every test, real guests included
    Test {
        /// Run only the tests whose names contain this
        filter: Option<String>,
    },
    /// Measure how soon a VM is witnessed, and what the hooks cost other processes
    Bench,
    /// Run rustfmt, clippy and cargo check on all code
    Lint,
    /// Compile the kernel programs
    BuildEbpf,
    /// Build the static guest program
    BuildGuest,
    /// Install everything that the other tasks need
    Setup,
}

fn main() -> ExitCode {
    match perform(Task::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn perform(task: Task) -> Result<()> {
    let mut setup = Setup::default();
    setup.ebpf()?;
    match task {
        Task::Demo => {
            setup.guests()?;
            demo()
        }
        Task::Test { filter } => {
            setup.guests()?;
            setup.tests()?;
            test(filter.as_deref())
        }
        Task::Bench => {
            setup.guests()?;
            bench()
        }
        Task::Lint => setup.lint().and_then(|()| lint()),
        Task::BuildEbpf => {
            let objects = toolchain::build_ebpf(&target_dir().join("ebpf"))?;
            step(&format!("the kernel objects are in {}", objects.display()));
            Ok(())
        }
        Task::BuildGuest => {
            build_static(&["--package", "crosswitness-guest"])?;
            let binary = target_dir().join(GUEST_TARGET).join("guest/crosswitness-guest");
            step(&format!("the guest program is {}", binary.display()));
            Ok(())
        }
        Task::Setup => setup.guests().and_then(|()| setup.tests()).and_then(|()| setup.lint()),
    }
}

fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.current_dir(toolchain::workspace());
    // `cargo run` set these for us. Build scripts that watch them would otherwise run again.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    cargo
}

fn target_dir() -> PathBuf {
    let xtask = env::current_exe().expect("/proc is mounted");
    xtask.ancestors().nth(2).expect("xtask is in target/<profile>").to_owned()
}

fn build_static(selection: &[&str]) -> Result<()> {
    step("building the static guest program");
    run(cargo()
        .args(["build", "--locked", "--profile", "guest", "--target", GUEST_TARGET])
        .args(selection)
        .env("CARGO_ENCODED_RUSTFLAGS", "-Ctarget-feature=+crt-static"))
}

fn build_lab() -> Result<()> {
    step("building the agent");
    run(cargo().args(["build", "--locked"]).args(PRODUCT))?;
    build_static(&["--package", "crosswitness-guest"])
}

fn cache_setting() -> String {
    format!("{CACHE_VARIABLE}={}", toolchain::cache().display())
}

fn demo() -> Result<()> {
    build_lab()?;
    step("running the demo, as root: it makes a network namespace and a TAP, and loads eBPF");
    run(as_root("env")
        .arg(cache_setting())
        .arg(target_dir().join("debug/demo"))
        .arg(target_dir().join("demo")))
}

fn bench() -> Result<()> {
    step("building the agent for release");
    run(cargo().args([
        "build",
        "--locked",
        "--release",
        "--package",
        "crosswitness",
        "--package",
        "crosswitness-lab",
    ]))?;
    build_static(&["--package", "crosswitness-guest"])?;
    step("measuring, as root");
    run(as_root("env").arg(cache_setting()).arg(target_dir().join("release/bench")))
}

fn test(filter: Option<&str>) -> Result<()> {
    build_lab()?;
    let test = || {
        let mut cargo = cargo();
        cargo.args(["test", "--locked", "--no-fail-fast"]).args(PRODUCT);
        cargo.args(filter);
        cargo
    };
    step("running the tests that need no privileges");
    run(test().args(["--lib", "--bins", "--test", "api_*"]))?;
    step("running the scenarios, as root: they make network namespaces and TAPs, and load eBPF");
    let mut scenarios = test();
    if !is_root() {
        let runner = format!("target.'cfg(all())'.runner=['sudo','env',{:?}]", cache_setting());
        scenarios.args(["--config", &runner]);
    }
    // One at a time: an emulated guest needs a core to itself to declare within the window.
    // The host-wide scenarios are run by the `kernels` ones, inside QEMU.
    run(scenarios.args(["--test", "scenarios", "--", "--test-threads=1", "--skip", "host_wide::"]))
}

fn lint() -> Result<()> {
    let deny = ["--", "-D", "warnings"];
    step("rustfmt");
    run(cargo().args(["fmt", "--all", "--check"]))?;
    run(cargo().args(["fmt", "--check", "--manifest-path", "agent-ebpf/Cargo.toml"]))?;
    step("cargo check");
    run(cargo().args(["check", "--locked", "--workspace"]))?;
    step("clippy");
    run(cargo()
        .args(["clippy", "--locked", "--workspace", "--all-targets", "--all-features"])
        .args(deny))?;
    run(toolchain::ebpf_cargo("clippy", &target_dir().join("ebpf"))?.args(deny))
}
