//! `cargo xtask test`.

use std::{fs, process::Command, thread};

use anyhow::Result;
use crosswitness_toolchain::{self as toolchain, output, workspace};

use crate::{
    PRODUCT, build_guest, cache_setting, cargo, package,
    setup::{is_root, step},
    target_dir,
};

/// It takes minutes of one core and is in no hurry, so it runs beside the builds.
const NESTED: &str = "kernels::a_nested_guest_gets_its_identity_from_its_true_vhost_vsock_cid";

fn cargo_test() -> Command {
    let mut cargo = cargo();
    cargo.args(["test", "--locked", "--no-fail-fast"]).args(PRODUCT);
    cargo
}

/// What follows is for the test program.
fn as_root(target: &str) -> Command {
    let mut tests = cargo_test();
    if !is_root() {
        let runner = format!("target.'cfg(all())'.runner=['sudo','env',{:?}]", cache_setting());
        tests.args(["--config", &runner]);
    }
    // One at a time: an emulated guest needs a core to itself to declare within the window.
    tests.args(["--test", target, "--", "--test-threads=1"]);
    tests
}

fn build() -> Result<()> {
    toolchain::run(cargo().args(["build", "--locked", "--bins", "--tests"]).args(PRODUCT))
}

pub(crate) fn run(filter: Option<&str>) -> Result<()> {
    step("building the agent and its tests");
    build()?;
    build_guest()?;
    step("running the tests that need no privileges");
    toolchain::run(cargo_test().args(["--lib", "--bins", "--test", "api_*"]).args(filter))?;
    step("running the scenarios, as root: they make network namespaces and TAPs, and load eBPF");
    // The host-wide scenarios are run by the `kernels` ones, inside QEMU.
    toolchain::run(
        as_root("scenarios").args(["--skip", "host_wide::", "--skip", NESTED]).args(filter),
    )?;
    thread::scope(|scope| {
        let nested = filter.is_none_or(|word| NESTED.contains(word));
        let nested =
            nested.then(|| scope.spawn(|| toolchain::run(as_root("scenarios").arg(NESTED))));
        let packages = test_packages(filter);
        nested.map_or(Ok(()), |nested| nested.join().expect("it does not panic")).and(packages)
    })
}

fn test_packages(filter: Option<&str>) -> Result<()> {
    // Those of `node` are run by the others, inside QEMU.
    let selection = || ["--skip", "node::"].into_iter().chain(filter);
    let listed =
        output(cargo_test().args(["--test", "packages", "--", "--list"]).args(selection()))?;
    if !listed.contains(": test") {
        return Ok(());
    }
    step("installing the agent from a Git repository of this source");
    let (source, root) = (target_dir().join("tested/source"), target_dir().join("tested"));
    if source.exists() {
        fs::remove_dir_all(&source)?;
    }
    fs::create_dir_all(&source)?;
    let git = |arguments: &[&str]| {
        let mut git = Command::new("git");
        git.arg("--git-dir").arg(source.join(".git")).arg("--work-tree").arg(workspace());
        git.args([
            "-c",
            "user.name=xtask",
            "-c",
            "user.email=xtask@localhost",
            "-c",
            "commit.gpgsign=false",
        ]);
        output(git.args(arguments).current_dir(workspace()))
    };
    output(Command::new("git").arg("init").arg(&source))?;
    git(&["add", "--all"])?;
    git(&["commit", "--no-verify", "--message", "The source under test"])?;
    // In the tests' profile and folder, so that no dependency is built again.
    let mut install = cargo();
    install
        .args(["install", "--locked", "--debug", "--force", "--git"])
        .arg(format!("file://{}", source.display()));
    toolchain::run(
        install.arg("--root").arg(&root).arg("--target-dir").arg(target_dir()).arg("crosswitness"),
    )?;
    // That has moved the agent out of the folder.
    build()?;
    let collector = target_dir().join("debug/crosswitness-collector");
    package::build(
        [&root.join("bin/crosswitness"), &collector, &build_guest()?],
        &root.join("package"),
    )?;
    step("running the main job from each package, as root");
    toolchain::run(as_root("packages").args(selection()))
}
