//! An OCI image of one layer: the agent, the collector, the libraries that they link to, and no shell.

use std::{fs, path::Path, process::Command};

use anyhow::{Context, Result};
use crosswitness_toolchain::{output, run};
use serde_json::{Value, json};

use super::{Tree, VERSION, tar};

const MEDIA: &str = "application/vnd.oci.image";
/// The packages of the libraries and the authorities, whose terms go with them.
const BUNDLED: [&str; 5] = ["ca-certificates", "libc6", "libgcc-s1", "libmnl0", "libnftnl11"];

fn digest(file: &Path) -> Result<String> {
    let printed = output(Command::new("sha256sum").arg(file))?;
    Ok(printed.get(..64).context("sha256sum printed no hash")?.into())
}

/// Moves a file to its place among the blobs, and returns its descriptor.
fn add_blob(layout: &Tree, name: &str, kind: &str) -> Result<Value> {
    let file = layout.path(name);
    let (hash, size) = (digest(&file)?, fs::metadata(&file)?.len());
    fs::rename(file, layout.path(&format!("blobs/sha256/{hash}")))?;
    Ok(
        json!({"mediaType": format!("{MEDIA}.{kind}"), "digest": format!("sha256:{hash}"), "size": size}),
    )
}

fn add_libraries(root: &Tree) -> Result<()> {
    let programs =
        ["crosswitness", "crosswitness-collector"].map(|name| root.path("usr/bin").join(name));
    let linked = output(Command::new("ldd").args(programs))?;
    for library in linked
        .lines()
        .filter(|line| line.starts_with('\t'))
        .flat_map(str::split_whitespace)
        .filter(|word| word.starts_with('/'))
    {
        root.copy(library, library, 0o755)?;
    }
    for package in BUNDLED {
        let copyright = format!("/usr/share/doc/{package}/copyright");
        root.copy(&copyright, &copyright, 0o644)?;
        // Where scanners look in an image without dpkg. It also names the source package.
        let architecture = if package.starts_with("lib") { "amd64" } else { "all" };
        let status = output(
            Command::new("dpkg-query").args(["--status", &format!("{package}:{architecture}")]),
        )?;
        root.write(&format!("var/lib/dpkg/status.d/{package}"), 0o644, status)?;
    }
    // Not the builder's own bundle, which may hold its organisation's authorities.
    let public =
        output(Command::new("sh").args(["-c", "awk 1 /usr/share/ca-certificates/mozilla/*.crt"]))?;
    root.write("etc/ssl/certs/ca-certificates.crt", 0o644, public)?;
    root.copy("/etc/os-release", "etc/os-release", 0o644)
}

pub(super) fn build(root: &Tree, work: &Path, out: &Path) -> Result<String> {
    add_libraries(root)?;
    root.open_to_all()?;
    let layout = Tree(work.join("image"));
    fs::create_dir_all(layout.path("blobs/sha256"))?;
    run(tar(&layout.path("layer"), &root.0).arg("."))?;
    let unpacked = digest(&layout.path("layer"))?;
    run(Command::new("gzip").arg("--no-name").arg(layout.path("layer")))?;
    let add_json = |kind: &str, json: Value| {
        layout.write("blob", 0o644, json.to_string()).and_then(|()| add_blob(&layout, "blob", kind))
    };
    let config = json!({
        "architecture": "amd64",
        "os": "linux",
        "config": {
            "Env": ["PATH=/usr/bin"],
            "Entrypoint": ["/usr/bin/crosswitness"],
            "Cmd": ["run"],
            "Labels": {"org.opencontainers.image.title": "crosswitness", "org.opencontainers.image.version": VERSION},
        },
        "rootfs": {"type": "layers", "diff_ids": [format!("sha256:{unpacked}")]},
    });
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": format!("{MEDIA}.manifest.v1+json"),
        "config": add_json("config.v1+json", config)?,
        "layers": [add_blob(&layout, "layer.gz", "layer.v1.tar+gzip")?],
    });
    let mut manifest = add_json("manifest.v1+json", manifest)?;
    manifest["annotations"] =
        json!({"org.opencontainers.image.ref.name": format!("crosswitness:{VERSION}")});
    let index = json!({"schemaVersion": 2, "mediaType": format!("{MEDIA}.index.v1+json"), "manifests": [manifest]});
    layout.write("index.json", 0o644, index.to_string())?;
    layout.write("oci-layout", 0o644, r#"{"imageLayoutVersion":"1.0.0"}"#)?;
    layout.open_to_all()?;
    let file = format!("crosswitness-{VERSION}-oci.tar");
    run(tar(&out.join(&file), &layout.0).args(["oci-layout", "index.json", "blobs"]))?;
    Ok(file)
}
