//! The command line. Results go to standard output, and all else to standard error.

mod compare;
mod export;
mod input;
mod keygen;
mod verify;

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
    process::ExitCode,
};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use tracing_subscriber::EnvFilter;

use crate::witness::pins;

/// Compares what VMs declare with what the host kernel witnesses, and signs the result.
#[derive(Parser)]
#[command(name = "crosswitness", version)]
enum Command {
    /// Witness VMs and record the evidence, until SIGTERM
    Run {
        /// The TOML configuration
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Check that evidence is signed, unchanged and complete
    #[command(after_help = "Exit status: 0 verified, 1 a fault or an open end, 2 could not run.")]
    Verify(verify::Arguments),
    /// Show what each VM declared beside what the host witnessed
    #[command(after_help = "Exit status: 0 no finding, 1 a finding, 2 could not run.")]
    Compare(compare::Arguments),
    /// Write one VM's evidence, in a form that verifies by itself
    Export(export::Arguments),
    /// Make a signing key, and the file that verifies it
    Keygen(keygen::Arguments),
    /// Take off all TAPs the programs that stopped agents have left to count for them
    Unpin {
        /// The agents' witness.pin_dir
        #[arg(long, value_name = "FOLDER", default_value = pins::USUAL_FOLDER)]
        pin_dir: PathBuf,
    },
}

/// What a command that ran to its end has to say.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Clean,
    Finding,
}

/// Runs the command line.
pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Run { config } => run(&config),
        Command::Verify(arguments) => verify::run(&arguments),
        Command::Compare(arguments) => compare::run(&arguments),
        Command::Export(arguments) => export::run(&arguments),
        Command::Unpin { pin_dir } => unpin(&pin_dir),
        Command::Keygen(arguments) => keygen::run(&arguments),
    };
    match outcome {
        Ok(Outcome::Clean) => ExitCode::SUCCESS,
        Ok(Outcome::Finding) => ExitCode::from(1),
        Err(error) => {
            eprintln!("crosswitness: {}", format!("{error:#}").trim_end());
            ExitCode::from(2)
        }
    }
}

fn run(config: &std::path::Path) -> Result<Outcome> {
    // On a thread of its own: a blocked standard error must not keep us from accepting.
    let (writer, _flushes) = tracing_appender::non_blocking::NonBlockingBuilder::default()
        .buffered_lines_limit(4096)
        .finish(io::stderr());
    let filter = EnvFilter::try_from_default_env()
        .unwrap_or_else(|_| "info,netlink_packet_route=error,netlink_proto=error".into());
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .with_ansi(io::stderr().is_terminal())
        .with_writer(writer)
        .init();
    crate::agent::run(config).map(|()| Outcome::Clean)
}

fn unpin(pin_dir: &std::path::Path) -> Result<Outcome> {
    crate::witness::check_privileges()?;
    let swept = pins::sweep(pin_dir, |_| true);
    let (removed, in_use) =
        swept.with_context(|| format!("cannot remove the pins in {}", pin_dir.display()))?;
    print(&format!("removed the pins of {}\n", count(removed, "agent")))?;
    ensure!(
        in_use == 0,
        "left the pins of {} that still run; stop them first",
        count(in_use, "agent")
    );
    Ok(Outcome::Clean)
}

/// A reader that has seen enough, such as `head`, does not change the outcome.
fn print(text: &str) -> Result<()> {
    match io::Write::write_all(&mut io::stdout(), text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// `1 event`, `2 events`.
fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
