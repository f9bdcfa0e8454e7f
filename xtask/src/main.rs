//! `cargo xtask`: set-up, builds, the demo, the tests and the packages.
#![forbid(unsafe_code)]

mod package;
mod setup;
mod test;

use std::{
    env,
    path::PathBuf,
    process::{Command, ExitCode},
};

use anyhow::Result;
use clap::Parser;
use crosswitness_toolchain::{self as toolchain, CACHE_VARIABLE, GUEST_TARGET, run};
use setup::{Setup, as_root, step};

const PRODUCT: [&str; 4] = [
    "--workspace",
    "--exclude=xtask",
    "--exclude=crosswitness-fuzz",
    "--exclude=crosswitness-bench",
];

/// Static, and small: nothing unwinds, equal functions are one, and relocations are packed.
const GUEST_FLAGS: [&str; 4] = [
    "-Ctarget-feature=+crt-static",
    "-Cforce-unwind-tables=no",
    "-Clink-arg=-Wl,--icf=all",
    "-Clink-arg=-Wl,-z,pack-relative-relocs",
];

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about = "Each task first installs what it needs.")]
enum Task {
    /// Boot a guest that lies, and show the evidence
    Demo {
        /// With three hosts, two collectors, NATS, PostgreSQL and the web view
        #[arg(long)]
        fleet: bool,
    },
    /// Run every test, real guests included
    Test {
        /// Run only the tests whose names contain this
        filter: Option<String>,
    },
    /// Measure the agent against its baselines, in about twenty minutes
    Bench {
        /// Only these parts, such as `packets`
        parts: Vec<String>,
    },
    /// Build Debian packages, a tarball and an OCI image, into target/package
    Package,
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
        Task::Demo { fleet } => {
            setup.guests()?;
            if fleet {
                setup.servers()?;
            }
            demo(if fleet { "demo-fleet" } else { "demo" })
        }
        Task::Test { filter } => {
            setup.guests()?;
            setup.tests()?;
            setup.package()?;
            test::run(filter.as_deref())
        }
        Task::Bench { parts } => {
            setup.guests()?;
            setup.bench()?;
            bench(&parts)
        }
        Task::Package => {
            setup.package()?;
            step("building the agent for release");
            run(cargo().args([
                "build",
                "--locked",
                "--release",
                "--package=crosswitness",
                "--package=crosswitness-collector",
            ]))?;
            let [agent, collector] = ["crosswitness", "crosswitness-collector"]
                .map(|name| target_dir().join("release").join(name));
            package::build([&agent, &collector, &build_guest()?], &target_dir().join("package"))
        }
        Task::Lint => setup.lint().and_then(|()| lint()),
        Task::BuildEbpf => {
            let objects = toolchain::build_ebpf(&target_dir().join("ebpf"))?;
            step(&format!("the kernel objects are in {}", objects.display()));
            Ok(())
        }
        Task::BuildGuest => {
            step(&format!("the guest program is {}", build_guest()?.display()));
            Ok(())
        }
        Task::Setup => [Setup::guests, Setup::tests, Setup::package, Setup::lint]
            .into_iter()
            .try_for_each(|part| part(&mut setup)),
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

fn build_guest() -> Result<PathBuf> {
    step("building the static guest program");
    run(cargo()
        .args(["build", "--locked", "--profile", "guest", "--target", GUEST_TARGET])
        .args(["--package", "crosswitness-guest"])
        .env("CARGO_ENCODED_RUSTFLAGS", GUEST_FLAGS.join("\x1f")))?;
    Ok(target_dir().join(GUEST_TARGET).join("guest/crosswitness-guest"))
}

fn cache_setting() -> String {
    format!("{CACHE_VARIABLE}={}", toolchain::cache().display())
}

fn demo(name: &str) -> Result<()> {
    step("building the agent");
    run(cargo().args(["build", "--locked"]).args(PRODUCT))?;
    build_guest()?;
    step("running the demo, as root: it makes a network namespace and a TAP, and loads eBPF");
    run(as_root("env")
        .arg(cache_setting())
        .arg(target_dir().join("debug").join(name))
        .arg(target_dir().join("demo")))
}

fn bench(parts: &[String]) -> Result<()> {
    step("building the agent for release");
    run(cargo().args([
        "build",
        "--locked",
        "--release",
        "--package",
        "crosswitness",
        "--package",
        "crosswitness-collector",
        "--package",
        "crosswitness-lab",
        "--package",
        "crosswitness-bench",
    ]))?;
    build_guest()?;
    step("measuring, as root");
    run(as_root("env")
        .arg(cache_setting())
        .arg(target_dir().join("release/crosswitness-bench"))
        .args(parts))
}

fn lint() -> Result<()> {
    let deny = ["--", "-D", "warnings"];
    step("rustfmt");
    run(cargo().args(["fmt", "--all", "--check"]))?;
    run(cargo().args(["fmt", "--check", "--manifest-path", "agent-ebpf/Cargo.toml"]))?;
    step("cargo check");
    // The same selection for both, so that they share the dependencies' work.
    let all = ["--locked", "--workspace", "--all-targets", "--all-features"];
    run(cargo().arg("check").args(all))?;
    step("clippy");
    run(cargo().arg("clippy").args(all).args(deny))?;
    run(toolchain::ebpf_cargo("clippy", &target_dir().join("ebpf"))?.args(deny))
}
