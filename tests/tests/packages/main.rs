//! The main job from each thing that ships. They need root and the packages: run `cargo xtask test`.

mod manifests;
mod node;

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crosswitness_lab::{
    agent::{Agent, Events, check_schema, installed, succeed},
    channel::Channel,
    command,
    image::Image,
    netns::Netns,
    packets::syn,
    program,
    qemu::{Guest, Network},
    tap::Tap,
};
use crosswitness_toolchain::workspace;
use serde_json::Value;
use tempfile::TempDir;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Something that `cargo xtask test` installed or packaged.
fn made(name: &str) -> PathBuf {
    program("crosswitness").unwrap().ancestors().nth(2).unwrap().join("tested").join(name)
}

/// Catches a lie on a real TAP, and verifies the evidence.
fn do_the_main_job(agent: &Path) {
    let (folder, netns) = (TempDir::new().unwrap(), Netns::new().unwrap());
    let tap = Tap::new(&netns, "tap0").unwrap();
    let entry = format!(
        "[[vm]]\nid = 'a'\nnetns = {:?}\ntaps = ['tap0']\nvsock_uds = 'v'\nexpect = ['net']",
        netns.path()
    );
    Agent::configure(folder.path(), &entry).unwrap();
    let running =
        Agent::spawn_as(installed(agent).arg("run"), folder.path()).unwrap().ready().unwrap();
    Channel::dial(&folder.path().join("v")).unwrap().declare("tcp", 1, "198.51.100.1", 1).unwrap();
    [1, 2].into_iter().for_each(|port| tap.send(&syn(port, "198.51.100.1", port)).unwrap());
    running.wait(2, "verdict").unwrap();
    let verdicts = running.stop().unwrap().verdicts();
    assert_eq!(verdicts, ["corroborated tcp 198.51.100.1 1", "undeclared tcp 198.51.100.1 2"]);
    let output = installed(agent).arg("compare").current_dir(&folder).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("1 finding. Verified"), "{output:?}");
}

#[test]
fn what_cargo_installs_from_git_does_the_main_job() {
    do_the_main_job(&made("bin/crosswitness"));
}

#[test]
fn the_tarball_does_the_main_job() {
    succeed(command("sha256sum --check SHA256SUMS").current_dir(made("package"))).unwrap();
    let (folder, name) = (TempDir::new().unwrap(), format!("crosswitness-{VERSION}-x86_64-linux"));
    succeed(
        command("tar --extract --file")
            .arg(made(&format!("package/{name}.tar.gz")))
            .current_dir(&folder),
    )
    .unwrap();
    do_the_main_job(&folder.path().join(name).join("usr/bin/crosswitness"));
}

/// Installs the packages with dpkg, as into a guest's image.
fn install_debs(root: &Path) {
    fs::create_dir_all(root.join("var/lib/dpkg")).unwrap();
    // What they depend on is copied in, not installed.
    let mut dpkg =
        command("dpkg --force-depends --force-script-chrootless --log=/dev/null --path-include=/*");
    let debs = ["crosswitness", "crosswitness-collector", "crosswitness-guest"]
        .map(|name| made(&format!("package/{name}_{VERSION}_amd64.deb")));
    succeed(dpkg.arg("--root").arg(root).arg("--install").args(&debs)).unwrap();
    let depends = succeed(command("dpkg-deb --field").arg(&debs[0]).arg("Depends")).unwrap();
    assert!(depends.contains("libnftnl11 (>=") && depends.contains("libc6 (>="), "{depends}");
    for file in [
        "usr/share/man/man1/crosswitness-compare.1.gz",
        "usr/share/bash-completion/completions/crosswitness",
        "etc/systemd/system/multi-user.target.wants/crosswitness-guest.service",
    ] {
        assert!(root.join(file).symlink_metadata().is_ok(), "{file}");
    }
}

#[test]
fn the_units_are_hardened_by_systemds_own_measure() {
    for (unit, most) in
        [("crosswitness", 55), ("crosswitness-collector", 20), ("crosswitness-guest", 45)]
    {
        let mut analyze =
            command(&format!("systemd-analyze security --offline=true --threshold={most}"));
        succeed(analyze.arg(workspace().join(format!("deploy/systemd/{unit}.service")))).unwrap();
    }
}

/// One QEMU guest is a node with systemd for its process 1. `node` holds what is done there.
#[test]
fn the_installed_debs_and_the_image_under_the_daemonsets_terms_do_the_main_job() {
    let (folder, mut image) = (TempDir::new().unwrap(), Image::new("6.12").unwrap());
    image.add_modules("tun").unwrap();
    image.add_tools("ip crun systemctl").unwrap();
    image.add_program_as(Path::new("/lib/systemd/systemd"), "lib/systemd/systemd").unwrap();
    for unit in ["sysinit", "basic", "shutdown", "network-pre", "local-fs"] {
        image
            .write(&format!("lib/systemd/system/{unit}.target"), "[Unit]\nDefaultDependencies=no\n")
            .unwrap();
    }
    image.add_program(&program("standin").unwrap()).unwrap();
    image.add_program_as(&std::env::current_exe().unwrap(), "usr/bin/packages").unwrap();
    // For its libraries.
    image.add_program(&made("bin/crosswitness")).unwrap();
    ["crosswitness", "crosswitness-guest"]
        .into_iter()
        .for_each(|name| fs::remove_file(image.root().join("usr/bin").join(name)).unwrap());
    install_debs(image.root());
    manifests::make_bundle(&image.root().join("bundle"));
    image.copy(&image.root().join("init"), "lab-init").unwrap();
    image.write("init", include_str!("../../guest/systemd.sh")).unwrap();

    let network = Network::new().unwrap();
    let agent = Agent::start(
        folder.path(),
        &format!("[join]\nwindow = '10s'\n{}", network.vm_entry("node")),
    )
    .unwrap();
    let guest = Guest::boot_with(
        &image,
        include_str!("../../guest/node.sh"),
        &network,
        folder.path(),
        2048,
        "",
    );
    let console = guest.unwrap().finish(1200).unwrap();
    println!("{console}");
    assert!(console.contains("3 passed; 0 failed"));
    let verdicts = agent.stop().unwrap().list("verdict", "verdict connection/dstAddr process/comm");
    assert_eq!(verdicts, ["corroborated 198.51.100.80 wget"]);
    let lines: String =
        console.split_inclusive('\n').filter(|line| line.starts_with("{\"event\"")).collect();
    fs::write(folder.path().join("inner.jsonl"), lines).unwrap();
    check_schema(&folder.path().join("inner.jsonl")).unwrap();
}
