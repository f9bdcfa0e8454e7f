//! The Debian packages.

use std::{env, path::Path, process::Command};

use anyhow::{Context, Result};
use crosswitness_toolchain::output;

use super::{Tree, VERSION};

fn libraries(tree: &Tree, name: &str, work: &Path) -> Result<String> {
    // dpkg-shlibdeps wants a source package to be in.
    Tree(work.into()).write("debian/control", 0o644, "")?;
    let found = output(
        Command::new("dpkg-shlibdeps")
            .arg("-O")
            .arg(tree.path("usr/bin").join(name))
            .current_dir(work),
    )?;
    Ok(found
        .trim()
        .strip_prefix("shlibs:Depends=")
        .context("dpkg-shlibdeps found no library")?
        .into())
}

pub(super) fn collector(tree: &Tree, work: &Path, out: &Path) -> Result<String> {
    let fields = format!(
        "Depends: {}, passwd, procps\nDescription: keeps the evidence of a fleet of crosswitness agents\n \
         It checks and stores what agents send, and serves an API and a web view.\n",
        libraries(tree, "crosswitness-collector", work)?
    );
    build(tree, "crosswitness-collector", &fields, out)
}

pub(super) fn host(tree: &Tree, work: &Path, out: &Path) -> Result<String> {
    let libraries = libraries(tree, "crosswitness", work)?;
    tree.write("DEBIAN/conffiles", 0o644, "/etc/crosswitness/agent.toml\n")?;
    let fields = format!(
        "Depends: {libraries}, procps\nDescription: compares what VMs declare with what the host witnesses\n \
         An agent for VM hosts. It watches TAPs, cgroups and vsock with eBPF, joins\n \
         that with what each guest declares, and signs the result.\n"
    );
    build(tree, "crosswitness", &fields, out)
}

pub(super) fn guest(tree: &Tree, out: &Path) -> Result<String> {
    let fields = "Description: declares a guest's processes and connections to its host\n \
         A static program for guests whose host runs crosswitness. It holds no key.\n";
    build(tree, "crosswitness-guest", fields, out)
}

fn build(tree: &Tree, name: &str, fields: &str, out: &Path) -> Result<String> {
    let usage =
        output(Command::new("du").args(["--summarize", "--apparent-size", "-k"]).arg(&tree.0))?;
    let size = usage.split_whitespace().next().context("du printed nothing")?;
    let address = env::var("DEBEMAIL").map(|address| format!(" <{address}>")).unwrap_or_default();
    let maintainer = env::var("DEBFULLNAME").unwrap_or("crosswitness".into()) + &address;
    let control = format!(
        "Package: {name}\nVersion: {VERSION}\nArchitecture: amd64\nSection: admin\nPriority: optional\n\
         Maintainer: {maintainer}\nInstalled-Size: {size}\n{fields}"
    );
    tree.write("DEBIAN/control", 0o644, control)?;
    for script in ["postinst", "prerm"] {
        tree.copy(format!("deploy/debian/{name}.{script}"), &format!("DEBIAN/{script}"), 0o755)?;
    }
    tree.open_to_all()?;
    let file = format!("{name}_{VERSION}_amd64.deb");
    output(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zgzip", "-z6", "--build"])
            .arg(&tree.0)
            .arg(out.join(&file)),
    )?;
    Ok(file)
}
