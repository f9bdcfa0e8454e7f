//! `cargo xtask demo`: boots a guest that lies, and shows the evidence.
#![forbid(unsafe_code)]

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use crosswitness_lab::{agent::crosswitness, demo, program};
use crosswitness_toolchain::run;

fn main() -> Result<()> {
    let folder = PathBuf::from(env::args_os().nth(1).context("usage: demo FOLDER")?);
    // Only what an earlier demo left.
    if folder.join("agent.toml").exists() {
        fs::remove_dir_all(&folder)?;
    }
    fs::create_dir_all(&folder)?;
    eprintln!("==> starting the agent, and booting Linux 6.12 under QEMU with a TAP and vsock");
    let story = demo::run("6.12", &folder, |line| eprintln!("    {line}"));
    let shown = story.and_then(|_| show(&folder));
    if let (Ok(user), Ok(group)) = (env::var("SUDO_UID"), env::var("SUDO_GID")) {
        run(Command::new("chown").args(["-R", &format!("{user}:{group}")]).arg(&folder))?;
    }
    shown
}

fn show(folder: &Path) -> Result<()> {
    let (agent, folder) = (nearby(&program("crosswitness")?), nearby(folder));
    let (events, keys) = (folder.join("events.jsonl"), folder.join("state/verify-keys.json"));
    println!("\n$ {} compare {}\n", agent.display(), events.display());
    let compared = crosswitness()?.arg("compare").arg(&events).status()?;
    ensure!(compared.code() == Some(1), "the guest's lies were not found");
    let report = folder.join("report.html");
    fs::write(
        &report,
        crosswitness()?
            .args(["compare", "--html", "--keys"])
            .arg(&keys)
            .arg(&events)
            .output()?
            .stdout,
    )?;
    println!("\n$ {} verify --keys {} {}\n", agent.display(), keys.display(), events.display());
    run(crosswitness()?.args(["verify", "--keys"]).arg(&keys).arg(&events))?;
    println!("\nThe signed log is {}. Change a byte of it, and verify again.", events.display());
    println!("The same report with a timeline is {}.", report.display());
    Ok(())
}

/// As short as the user could type it.
fn nearby(path: &Path) -> PathBuf {
    env::current_dir().ok().and_then(|here| path.strip_prefix(here).ok()).unwrap_or(path).into()
}
