//! Installs what the builds and the guests need, and skips what is already there.
//!
//! Only `apt-get update` and `apt-get install` run as root. All else goes into the cache.

use std::{fs, path::Path, process::Command};

use anyhow::{Context, Result, bail};
use crosswitness_toolchain::{self as toolchain, LLVM, find_program, output, run};

const BPF_LINKER: &str = "0.13.0";
const VHOST_DEVICE_VSOCK: &str = "0.3.0";
/// Outside judges. The first brings `jsonschema` too.
const PYTHON_TOOLS: [&str; 3] =
    ["kubernetes-validate==1.37.0", "opentelemetry-proto==1.46.2", "cloudevents==1.12.1"];
const KERNELS: [(&str, &str); 2] =
    [("6.12", "linux-image-6.12-cloud-amd64"), ("6.1", "linux-image-cloud-amd64")];

#[derive(Default)]
pub(crate) struct Setup {
    index_is_fresh: bool,
}

impl Setup {
    /// What the agent links to, and the compiler and linker for the kernel programs.
    pub(crate) fn ebpf(&mut self) -> Result<()> {
        self.install(&["libmnl-dev", "libnftnl-dev", "pkgconf"])?;
        let nightly = toolchain::has_nightly();
        if !nightly && !toolchain::debian_rust().is_dir() {
            // Debian's compiler and bpf-linker both need LLVM's libraries.
            self.install(&["llvm-22-dev", "libpolly-22-dev"])?;
            self.refresh_index()?;
            let runtime = dependency("libstd-rust-web-dev", "libstd-rust-web-")?;
            let packages = [
                "rustc-web",
                "rust-web-clippy",
                "libstd-rust-web-dev",
                "libstd-rust-web-dev-bpf",
                &runtime,
            ];
            // They conflict with Debian's rustup package, so they are not installed.
            unpack(&packages, &toolchain::debian_rust(), |_| Ok(()))?;
        }
        if find_program("bpf-linker").is_none() {
            self.install(&["llvm-22-dev", "libpolly-22-dev"])?;
            let mut path = std::ffi::OsString::from(format!("{LLVM}/bin:"));
            path.push(toolchain::search_path());
            run(cargo_install("bpf-linker", BPF_LINKER)
                .args(["--no-default-features", "--features", "llvm-22"])
                .env("LLVM_SYS_221_PREFIX", LLVM)
                .env("PATH", path))?;
        }
        Ok(())
    }

    /// QEMU, guest kernels, and what goes into a guest's image.
    pub(crate) fn guests(&mut self) -> Result<()> {
        self.install(&[
            "qemu-system-x86",
            "busybox-static",
            "cpio",
            "iproute2",
            "kmod",
            "xz-utils",
        ])?;
        if find_program("vhost-device-vsock").is_none() {
            run(&mut cargo_install("vhost-device-vsock", VHOST_DEVICE_VSOCK))?;
        }
        for (series, package) in KERNELS {
            let folder = toolchain::kernel(series);
            if !folder.is_dir() {
                self.refresh_index()?;
                unpack(&[&dependency(package, "linux-image-")?], &folder, index_modules)?;
            }
        }
        Ok(())
    }

    /// What the tests compare us with, and what they build networks from.
    pub(crate) fn tests(&mut self) -> Result<()> {
        let judges = ["tcpdump", "chromium", "python3-cryptography", "python3-venv", "groff-base"];
        let tools =
            ["nftables", "zstd", "git", "crun", "umoci", "systemd", "openssl", "curl", "socat"];
        self.install(&[&judges[..], &tools].concat())?;
        // Installed, the one would start a server and the other might replace the user's kubectl.
        self.unpack_tools("prometheus", &["prometheus", "kubernetes-client"])?;
        self.servers()?;
        let (python, wanted) = (toolchain::python_tools(), PYTHON_TOOLS.join(" "));
        if !fs::read_to_string(python.join("installed")).is_ok_and(|installed| installed == wanted)
        {
            step(&format!("installing {wanted} from PyPI into {}", python.display()));
            run(Command::new("/usr/bin/python3").args(["-m", "venv", "--clear"]).arg(&python))?;
            run(Command::new(python.join("bin/pip"))
                .args(["install", "--quiet"])
                .args(PYTHON_TOOLS))?;
            fs::write(python.join("installed"), wanted)?;
        }
        Ok(())
    }

    /// What a collector may stand on. The tests start servers of their own, on loopback.
    pub(crate) fn servers(&mut self) -> Result<()> {
        self.install(&["postgresql"])?;
        self.unpack_tools("nats-server", &["nats-server"])
    }

    fn unpack_tools(&mut self, name: &str, packages: &[&str]) -> Result<()> {
        let folder = toolchain::unpacked().join(name);
        if folder.is_dir() {
            return Ok(());
        }
        self.refresh_index()?;
        unpack(packages, &folder, |_| Ok(()))
    }

    /// The baselines, and what measures them.
    pub(crate) fn bench(&mut self) -> Result<()> {
        self.install(&["jq", "socat", "softflowd", "sqlite3", "tcpdump", "time", "zstd"])?;
        self.servers()
    }

    pub(crate) fn package(&mut self) -> Result<()> {
        self.install(&["binutils", "ca-certificates", "dpkg-dev"])
    }

    /// The fuzz targets' library is C++.
    pub(crate) fn lint(&mut self) -> Result<()> {
        self.install(&["g++"])
    }

    fn install(&mut self, packages: &[&str]) -> Result<()> {
        let missing: Vec<&str> = packages.iter().copied().filter(|p| !is_installed(p)).collect();
        if missing.is_empty() {
            return Ok(());
        }
        self.refresh_index()?;
        step(&format!("installing Debian packages, as root: {}", missing.join(" ")));
        run(as_root("env")
            .args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "install", "--yes"])
            .arg("--no-install-recommends")
            .args(missing))
    }

    fn refresh_index(&mut self) -> Result<()> {
        if find_program("apt-get").is_none() {
            bail!("set-up needs Debian 12's apt-get; docs/development.md lists what it installs");
        }
        if !std::mem::replace(&mut self.index_is_fresh, true) {
            step("updating the package index, as root");
            // One unreachable third-party source fails the update, yet leaves Debian's usable.
            if let Err(error) = run(as_root("apt-get").args(["update", "--quiet"])) {
                step(&format!("going on with the index as it is: {error}"));
            }
        }
        Ok(())
    }
}

pub(crate) fn step(message: &str) {
    eprintln!("==> {message}");
}

pub(crate) fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

pub(crate) fn as_root(program: &str) -> Command {
    if is_root() {
        return Command::new(program);
    }
    let mut sudo = Command::new("sudo");
    sudo.arg(program);
    sudo
}

fn is_installed(package: &str) -> bool {
    output(Command::new("dpkg-query").args(["--show", "--showformat=${db:Status-Status}", package]))
        .is_ok_and(|status| status == "installed")
}

/// The dependency of a package whose name holds a version that changes.
fn dependency(package: &str, prefix: &str) -> Result<String> {
    output(Command::new("apt-cache").args(["depends", package]).env("LC_ALL", "C"))?
        .lines()
        .filter_map(|line| line.trim().strip_prefix("Depends: "))
        .find(|name| name.starts_with(prefix))
        .map(str::to_owned)
        .with_context(|| format!("{package} depends on no {prefix}*; is this Debian 12?"))
}

fn cargo_install(name: &str, version: &str) -> Command {
    let root = toolchain::tools();
    step(&format!("building {name} {version} into {}", root.display()));
    let mut cargo = crate::cargo();
    cargo.args(["install", name, "--version", version, "--root"]).arg(root);
    // Neither tool spends its time in its own code, and optimising that takes minutes.
    cargo.env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0").env("CARGO_PROFILE_RELEASE_DEBUG", "false");
    cargo.env("CARGO_PROFILE_RELEASE_LTO", "off");
    cargo
}

/// The folder appears only once it is complete, so an interrupted set-up starts over.
fn unpack(packages: &[&str], folder: &Path, finish: fn(&Path) -> Result<()>) -> Result<()> {
    step(&format!("unpacking {} into {}", packages.join(" "), folder.display()));
    let work = folder.with_added_extension("partial");
    let tree = work.join("tree");
    if work.exists() {
        fs::remove_dir_all(&work)?;
    }
    fs::create_dir_all(&tree).with_context(|| format!("cannot create {}", tree.display()))?;
    run(Command::new("apt-get").arg("download").args(packages).current_dir(&work))?;
    for entry in fs::read_dir(&work)? {
        let path = entry?.path();
        if path.is_file() {
            run(Command::new("dpkg").arg("--extract").arg(path).arg(&tree))?;
        }
    }
    finish(&tree)?;
    fs::rename(&tree, folder)?;
    Ok(fs::remove_dir_all(&work)?)
}

fn index_modules(tree: &Path) -> Result<()> {
    let release = fs::read_dir(tree.join("lib/modules"))?.next().context("no modules")??;
    let depmod = find_program("depmod").context("depmod is missing; install kmod")?;
    run(Command::new(depmod).arg("--basedir").arg(tree).arg(release.file_name()))
}
