//! The command line. Results go to standard output, and all else to standard error.

mod compare;
mod export;
mod input;
mod keygen;
mod manual;
mod policy;
mod progress;
mod server;
mod settings;
mod trust;
mod verify;
mod watch;

use std::{io, path::PathBuf, process::ExitCode};

use anyhow::{Context, Result, ensure};
use clap::{
    Parser,
    builder::{PossibleValuesParser, TypedValueParser},
};

use crate::{config::Sources, gateway, report::count, witness::pins};

const REPORT_STATUS: &str =
    "Exit status: 0 no finding, 1 a finding or evidence that fails verification, 2 could not run.";

/// Compares what VMs declare with what the host kernel witnesses, and signs the result.
#[derive(Parser)]
#[command(name = "crosswitness", version)]
enum Command {
    /// Witness VMs and record the evidence, until SIGTERM. SIGHUP reloads the settings
    Run(Sources),
    /// Show what each VM declared beside what the host witnessed
    #[command(after_help = REPORT_STATUS)]
    Compare(compare::Arguments),
    /// Show verdicts as they are given
    Watch(watch::Arguments),
    /// Judge a recorded log again under other settings
    #[command(after_help = REPORT_STATUS)]
    Replay(compare::ReplayArguments),
    /// Check that evidence is signed, unchanged and complete
    #[command(
        after_help = "Exit status: 0 verified, 1 a fault, an open end or withheld events, 2 could not run."
    )]
    Verify(verify::Arguments),
    /// Check this host, and show its VMs, its settings and what would leave it
    #[command(
        after_help = "Exit status: 0 nothing is in the way, 1 something is, 2 could not run."
    )]
    Doctor(settings::Shown),
    /// Check or show the settings
    #[command(subcommand)]
    Config(settings::Command),
    /// Draft an allowlist from what VMs did, and approve or reject its entries
    #[command(subcommand)]
    Policy(policy::Command),
    #[command(name = gateway::worker::COMMAND, hide = true)]
    GatewayWorker,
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
    /// Print the JSON Schema of a line of evidence
    Schema,
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    Man {
        /// Write it here instead, with a page for each command
        #[arg(long, value_name = "FOLDER")]
        out: Option<PathBuf>,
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
        Command::Run(sources) => crate::agent::run(sources).map(|()| Outcome::Clean),
        Command::Verify(arguments) => verify::run(&arguments),
        Command::Compare(arguments) => compare::run(arguments),
        Command::Replay(arguments) => compare::replay(arguments),
        Command::Watch(arguments) => watch::run(&arguments),
        Command::Doctor(arguments) => settings::doctor(&arguments),
        Command::Config(command) => settings::run(command),
        Command::Policy(command) => policy::run(command),
        Command::GatewayWorker => gateway::worker::main().map(|()| Outcome::Clean),
        Command::Schema => manual::schema(),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man { out } => manual::man(out.as_deref()),
        Command::Export(arguments) => export::run(&arguments),
        Command::Unpin { pin_dir } => unpin(&pin_dir),
        Command::Keygen(arguments) => keygen::run(&arguments),
    };
    match outcome {
        Ok(Outcome::Clean) => ExitCode::SUCCESS,
        Ok(Outcome::Finding) => ExitCode::from(1),
        Err(error) => {
            complain(&error);
            ExitCode::from(2)
        }
    }
}

fn complain(error: &anyhow::Error) {
    // An error may quote a file.
    let text = format!("{error:#}").replace(|c: char| c.is_control() && !"\n\t".contains(c), "");
    eprintln!("crosswitness: {}", text.trim_end());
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

/// Parses the name of one of `all`, and lets help and completions list them.
pub(crate) fn one_of<T: Copy + Send + Sync + 'static, const N: usize>(
    all: [T; N],
    name: fn(T) -> &'static str,
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(all.map(name)).try_map(move |text| {
        all.into_iter()
            .find(|value| name(*value).eq_ignore_ascii_case(&text))
            .ok_or("no such value")
    })
}
