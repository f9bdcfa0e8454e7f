//! Where set-up keeps its tools, and how the kernel programs are compiled with them.
//!
//! Shared by `xtask`, which installs the tools, and by the build script that embeds the objects.
#![forbid(unsafe_code)]

use std::{
    env,
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, bail, ensure};

pub const BPF_TARGET: &str = "bpfel-unknown-none";
pub const GUEST_TARGET: &str = "x86_64-unknown-linux-gnu";
pub const LLVM: &str = "/usr/lib/llvm-22";
pub const CACHE_VARIABLE: &str = "CROSSWITNESS_CACHE";

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("this crate is two deep")
}

/// The folder outside the checkout that set-up fills.
pub fn cache() -> PathBuf {
    let variable = |name: &str| env::var_os(name).filter(|v| !v.is_empty()).map(PathBuf::from);
    variable(CACHE_VARIABLE).unwrap_or_else(|| {
        variable("XDG_CACHE_HOME")
            .or_else(|| Some(variable("HOME")?.join(".cache")))
            .unwrap_or_else(env::temp_dir)
            .join("crosswitness")
    })
}

/// The root that `cargo install` puts our tools under.
pub fn tools() -> PathBuf {
    cache().join("tools")
}

/// Debian's compiler, unpacked. Unlike rustup's, it comes with `core` built for BPF.
pub fn debian_rust() -> PathBuf {
    cache().join("rust")
}

/// An unpacked Debian kernel package, such as `6.12`.
pub fn kernel(series: &str) -> PathBuf {
    cache().join(format!("linux-{series}"))
}

/// Debian packages that the tests use and that are better not installed.
pub fn unpacked() -> PathBuf {
    cache().join("unpacked")
}

/// A Python environment with the tests' validators.
pub fn python_tools() -> PathBuf {
    cache().join("python")
}

/// `PATH` with our tools first, and the folders of `ip` and `modprobe` last.
pub fn search_path() -> OsString {
    let mut path = tools().join("bin").into_os_string();
    path.push(":");
    path.push(unpacked().join("prometheus/usr/bin:"));
    path.push(unpacked().join("nats-server/usr/sbin:"));
    path.push(env::var_os("PATH").unwrap_or_default());
    path.push(":/usr/sbin:/sbin");
    path
}

pub fn find_program(name: &str) -> Option<PathBuf> {
    env::split_paths(&search_path()).map(|folder| folder.join(name)).find(|path| path.is_file())
}

/// Whether rustup has a nightly with `rust-src`, which is aya's usual route.
pub fn has_nightly() -> bool {
    Command::new("rustup")
        .args(["run", "nightly", "rustc", "--print", "sysroot"])
        .env("RUSTUP_AUTO_INSTALL", "0")
        .stderr(Stdio::null())
        .output()
        .is_ok_and(|output| {
            let sysroot = PathBuf::from(String::from_utf8_lossy(&output.stdout).trim());
            output.status.success() && sysroot.join("lib/rustlib/src/rust/library").is_dir()
        })
}

/// A cargo command, such as `build` or `clippy`, for the kernel programs.
pub fn ebpf_cargo(subcommand: &str, target_dir: &Path) -> Result<Command> {
    let nightly = has_nightly();
    let rust = debian_rust().join("usr");
    if find_program("bpf-linker").is_none() || !(nightly || rust.is_dir()) {
        bail!("the eBPF toolchain is not in {}; run `cargo xtask build-ebpf`", cache().display());
    }
    let mut cargo = Command::new(match (nightly, subcommand) {
        (true, _) => "rustup".into(),
        // Clippy must be the one that belongs to the compiler.
        (false, "clippy") => rust.join("bin/cargo-clippy").into_os_string(),
        (false, _) => env::var_os("CARGO").unwrap_or_else(|| "cargo".into()),
    });
    // A build script inherits the settings of the outer build, which are for another target.
    for name in ["RUSTC", "RUSTC_WRAPPER", "RUSTC_WORKSPACE_WRAPPER", "RUSTFLAGS", "CLIPPY_ARGS"] {
        cargo.env_remove(name);
    }
    if nightly {
        cargo.args(["run", "nightly", "cargo", subcommand, "-Zbuild-std=core"]);
    } else {
        cargo
            .arg(subcommand)
            .env("RUSTC", rust.join("bin/rustc"))
            .env("SYSROOT", &rust)
            .env("LD_LIBRARY_PATH", rust.join("lib/x86_64-linux-gnu"))
            .env("RUSTC_BOOTSTRAP", "1");
    }
    let arch = format!("--cfg=bpf_target_arch=\"{}\"", env::consts::ARCH);
    let flags = ["-Clinker=bpf-linker", "-Clink-arg=--btf", &arch];
    cargo
        .current_dir(workspace().join("agent-ebpf"))
        .args(["--locked", "--release", "--target", BPF_TARGET, "--target-dir"])
        .arg(target_dir)
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        .env("PATH", search_path());
    Ok(cargo)
}

/// Compiles the kernel programs, and returns the folder that holds the objects.
pub fn build_ebpf(target_dir: &Path) -> Result<PathBuf> {
    run(&mut ebpf_cargo("build", target_dir)?)?;
    let (built, stripped) =
        (target_dir.join(BPF_TARGET).join("release"), target_dir.join("objects"));
    // BTF is made from DWARF, which is then four fifths of an object and of no use to the kernel.
    let versioned = Some(Path::new(LLVM).join("bin/llvm-objcopy")).filter(|path| path.is_file());
    let Some(objcopy) = versioned.or_else(|| find_program("llvm-objcopy")) else {
        return Ok(built);
    };
    fs::create_dir_all(&stripped)?;
    for entry in fs::read_dir(&built)? {
        let path = entry?.path();
        if let Some(name) =
            path.file_name().filter(|name| path.is_file() && !name.to_string_lossy().contains('.'))
        {
            // With its date, or all that embeds it would be compiled again.
            let mut strip = Command::new(&objcopy);
            run(strip
                .args(["--strip-debug", "--preserve-dates"])
                .arg(&path)
                .arg(stripped.join(name)))?;
        }
    }
    Ok(stripped)
}

/// Runs a command to its end, and fails unless it succeeds.
pub fn run(command: &mut Command) -> Result<()> {
    let name = describe(command);
    let status = command.status().with_context(|| format!("cannot start `{name}`"))?;
    ensure!(status.success(), "`{name}` failed: {status}");
    Ok(())
}

/// Like [`run`], and returns what the command printed.
pub fn output(command: &mut Command) -> Result<String> {
    let name = describe(command);
    let output = command.output().with_context(|| format!("cannot start `{name}`"))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`{name}` failed: {}", errors.trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn describe(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ")
}
