//! `cargo xtask package`: Debian packages, a tarball and an OCI image, all from the same binaries.

mod deb;
mod image;

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use crosswitness_toolchain::{output, run, workspace};

use crate::setup::step;

const VERSION: &str = env!("CARGO_PKG_VERSION");
const LICENCES: [&str; 3] = ["LICENSE-APACHE", "LICENSE-MIT", "agent-ebpf/LICENSE-GPL2"];
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "bash-completion/completions/crosswitness"),
    ("zsh", "zsh/vendor-completions/_crosswitness"),
    ("fish", "fish/vendor_completions.d/crosswitness.fish"),
];

/// The files of one package, laid out as they will be installed.
struct Tree(PathBuf);

impl Tree {
    fn path(&self, inside: &str) -> PathBuf {
        self.0.join(inside.trim_start_matches('/'))
    }

    fn write(&self, inside: &str, mode: u32, content: impl AsRef<[u8]>) -> Result<()> {
        let path = self.path(inside);
        fs::create_dir_all(path.parent().context("no folder")?)?;
        fs::write(&path, content)?;
        Ok(fs::set_permissions(path, Permissions::from_mode(mode))?)
    }

    /// A relative `from` is in the workspace.
    fn copy(&self, from: impl AsRef<Path>, inside: &str, mode: u32) -> Result<()> {
        let from = workspace().join(from);
        self.write(
            inside,
            mode,
            fs::read(&from).with_context(|| format!("cannot read {}", from.display()))?,
        )
    }

    fn copy_folder(&self, from: &Path, inside: &str) -> Result<()> {
        fs::create_dir_all(self.path(inside))?;
        run(Command::new("cp")
            .arg("--recursive")
            .arg(workspace().join(from).join("."))
            .arg(self.path(inside)))
    }

    /// A program, with its licences.
    fn of_program(folder: PathBuf, name: &str, binary: &Path) -> Result<Self> {
        let (tree, inside) = (Self(folder), format!("usr/bin/{name}"));
        tree.copy(binary, &inside, 0o755)?;
        run(Command::new("strip").arg(tree.path(&inside)))?;
        let texts = LICENCES.map(|licence| fs::read_to_string(workspace().join(licence)));
        let texts = texts.into_iter().collect::<Result<Vec<_>, _>>()?.join("\n");
        let terms = "crosswitness is MIT OR Apache-2.0. Its embedded kernel programs are MIT OR GPL-2.0-only.";
        tree.write(
            &format!("usr/share/doc/{name}/copyright"),
            0o644,
            format!("{terms}\n\n{texts}"),
        )?;
        Ok(tree)
    }

    fn add_unit(&self, name: &str) -> Result<()> {
        self.copy(
            format!("deploy/systemd/{name}.service"),
            &format!("lib/systemd/system/{name}.service"),
            0o644,
        )
    }

    fn add_manuals(&self) -> Result<()> {
        let agent = || Command::new(self.path("usr/bin/crosswitness"));
        for (shell, inside) in COMPLETIONS {
            self.write(
                &format!("usr/share/{inside}"),
                0o644,
                output(agent().args(["completions", shell]))?,
            )?;
        }
        let pages = self.path("usr/share/man/man1");
        run(agent().args(["man", "--out"]).arg(&pages))?;
        run(Command::new("gzip").args(["--best", "--no-name", "--recursive"]).arg(pages))?;
        self.copy("README.md", "usr/share/doc/crosswitness/README.md", 0o644)?;
        self.copy_folder(Path::new("docs"), "usr/share/doc/crosswitness/docs")?;
        self.copy_folder(Path::new("deploy"), "usr/share/doc/crosswitness/deploy")
    }

    /// Whatever the builder's umask.
    fn open_to_all(&self) -> Result<()> {
        run(Command::new("chmod").args(["--recursive", "u+w,go=rX"]).arg(&self.0))
    }
}

/// The same files give the same archive.
fn tar(archive: &Path, folder: &Path) -> Command {
    let time = std::env::var("SOURCE_DATE_EPOCH").unwrap_or("946684800".into());
    let mut tar = Command::new("tar");
    tar.args(["--create", "--sort=name", "--owner=0", "--group=0", "--numeric-owner"]);
    tar.arg(format!("--mtime=@{time}")).arg("--file").arg(archive).arg("--directory").arg(folder);
    tar
}

/// Replaces all that is in `out`.
pub(crate) fn build([agent, collector, guest]: [&Path; 3], out: &Path) -> Result<()> {
    step(&format!("packaging into {}", out.display()));
    if out.exists() {
        fs::remove_dir_all(out)?;
    }
    let work = out.join("work");
    let host = Tree::of_program(work.join("host"), "crosswitness", agent)?;
    host.copy("deploy/agent.toml", "etc/crosswitness/agent.toml", 0o644)?;
    let root = Tree(out.join("image-root"));
    root.copy_folder(&host.0, "")?;
    let collector = Tree::of_program(work.join("collector"), "crosswitness-collector", collector)?;
    root.copy_folder(&collector.0, "")?;
    collector.add_unit("crosswitness-collector")?;
    host.add_unit("crosswitness")?;
    host.add_manuals()?;
    let guest = Tree::of_program(work.join("guest"), "crosswitness-guest", guest)?;
    guest.add_unit("crosswitness-guest")?;

    let name = format!("crosswitness-{VERSION}-x86_64-linux");
    let all = Tree(work.join(&name));
    [&host, &collector, &guest].into_iter().try_for_each(|tree| all.copy_folder(&tree.0, ""))?;
    all.open_to_all()?;
    let tarball = format!("{name}.tar.gz");
    run(tar(&out.join(&tarball), &work).args(["--gzip", &name]))?;
    let made = [
        tarball,
        deb::host(&host, &work, out)?,
        deb::collector(&collector, &work, out)?,
        deb::guest(&guest, out)?,
        image::build(&root, &work, out)?,
    ];
    fs::write(
        out.join("SHA256SUMS"),
        output(Command::new("sha256sum").args(&made).current_dir(out))?,
    )?;
    made.iter().for_each(|name| step(&format!("made {}", out.join(name).display())));
    Ok(fs::remove_dir_all(work)?)
}
