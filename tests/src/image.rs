//! A guest's kernel, and an initramfs that holds all else that it needs.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use crosswitness_toolchain::{self as toolchain, find_program, output, run};
use tempfile::TempDir;

use crate::{command, program};

pub struct Image {
    root: TempDir,
    kernel: PathBuf,
    release: String,
    /// In the order of loading.
    modules: Vec<String>,
}

impl Image {
    /// `series` is `6.1` or `6.12`.
    pub fn new(series: &str) -> Result<Self> {
        let kernel = toolchain::kernel(series);
        let release = fs::read_dir(kernel.join("lib/modules"))
            .ok()
            .and_then(|mut folder| folder.next()?.ok());
        let release = release.with_context(|| {
            format!("no kernel in {}; run `cargo xtask setup`", kernel.display())
        })?;
        let release = release.file_name().to_string_lossy().into_owned();
        let mut image = Self { root: TempDir::new()?, kernel, release, modules: Vec::new() };
        fs::set_permissions(image.root.path(), Permissions::from_mode(0o755))?;
        image.copy(&find_program("busybox").context("busybox is missing")?, "bin/busybox")?;
        image.add_program(&program("crosswitness-guest")?)?;
        image.add_program(&program("workload")?)?;
        image.write("init", include_str!("../guest/init.sh"))?;
        image.add_modules("virtio_pci virtio_net vmw_vsock_virtio_transport")?;
        Ok(image)
    }

    pub fn root(&self) -> &Path {
        self.root.path()
    }

    pub fn kernel(&self) -> PathBuf {
        self.kernel.join(format!("boot/vmlinuz-{}", self.release))
    }

    /// They are loaded at boot, after those that they depend on.
    pub fn add_modules(&mut self, names: &str) -> Result<()> {
        let mut modprobe = command(&format!(
            "modprobe --show-depends --all --config /dev/null --set-version {}",
            self.release
        ));
        let plan =
            output(modprobe.arg("--dirname").arg(&self.kernel).args(names.split_whitespace()))?;
        for path in
            plan.lines().filter_map(|line| line.trim().strip_prefix("insmod ")).map(Path::new)
        {
            let name = path.file_name().unwrap_or_default().to_string_lossy().replace(".xz", "");
            if !self.modules.contains(&name) {
                // Unpacked here, where it is quick.
                let unpacked = File::create(self.place(&format!("modules/{name}"))?)?;
                run(command("xz --decompress --stdout --force").arg(path).stdout(unpacked))?;
                self.modules.push(name);
            }
        }
        Ok(())
    }

    /// Puts it in `/usr/bin`, with its libraries.
    pub fn add_program(&self, path: &Path) -> Result<()> {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        self.add_program_as(path, &format!("usr/bin/{name}"))
    }

    pub fn add_program_as(&self, path: &Path, inside: &str) -> Result<()> {
        run(command("strip -o").arg(self.place(inside)?).arg(path))?;
        // It fails for a static program, which needs nothing.
        let libraries = output(Command::new("ldd").arg(path)).unwrap_or_default();
        let mut libraries = libraries.split_whitespace().filter(|word| word.starts_with('/'));
        libraries.try_for_each(|library| self.copy(Path::new(library), library))
    }

    /// Programs of this machine, by name.
    pub fn add_tools(&self, names: &str) -> Result<()> {
        let find = |name| {
            find_program(name)
                .with_context(|| format!("{name} is missing; run `cargo xtask setup`"))
        };
        names.split_whitespace().try_for_each(|name| self.add_program(&find(name)?))
    }

    pub fn copy(&self, from: &Path, inside: &str) -> Result<()> {
        fs::copy(from, self.place(inside)?)
            .map(drop)
            .with_context(|| format!("cannot copy {}", from.display()))
    }

    pub fn write(&self, inside: &str, script: &str) -> Result<()> {
        let path = self.place(inside)?;
        fs::write(&path, script)?;
        Ok(fs::set_permissions(path, Permissions::from_mode(0o755))?)
    }

    /// Writes the initramfs. The guest runs `script` and then powers off.
    pub fn pack(&self, script: &str, to: &Path) -> Result<()> {
        self.write("main.sh", script)?;
        self.write("modules/order", &self.modules.join("\n"))?;
        let mut cpio = Command::new("sh");
        cpio.args(["-c", "find . | cpio --quiet --create --format=newc --owner=0:0"]);
        run(cpio.current_dir(self.root.path()).stdout(File::create(to)?))
    }

    fn place(&self, inside: &str) -> Result<PathBuf> {
        let path = self.root.path().join(inside.trim_start_matches('/'));
        fs::create_dir_all(path.parent().context("no folder")?)?;
        Ok(path)
    }
}
