//! The command line. Results go to standard output, and all else to standard error.

mod hosts;
mod records;
mod serve;

use std::{
    fs::DirBuilder,
    io::{self, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, Result, ensure};
use clap::Parser;

use crate::{db::Db, master::Master};

const DATABASE: &str = "collector.db";
const SYSTEM_STATE: &str = "/var/lib/crosswitness-collector";

/// Keeps the evidence of a fleet of crosswitness agents, and witnesses the hosts in turn.
#[derive(Parser)]
#[command(name = "crosswitness-collector", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    place: Place,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Take evidence, and serve the API and the web view, until SIGTERM
    Serve(Box<serve::Arguments>),
    #[command(flatten)]
    Hosts(hosts::Command),
    #[command(flatten)]
    Records(records::Command),
}

#[derive(clap::Args)]
#[command(next_help_heading = "Storage")]
struct Place {
    /// postgres://USER@HOST/NAME, or sqlite:FILE [default: collector.db in the state folder]
    #[arg(
        long,
        global = true,
        env = "CROSSWITNESS_COLLECTOR_DB_URL",
        value_name = "URL",
        hide_env_values = true
    )]
    db_url: Option<String>,
    /// [default: /var/lib/crosswitness-collector if that exists, else ./collector-state]
    #[arg(long, global = true, env = "CROSSWITNESS_COLLECTOR_STATE_DIR", value_name = "FOLDER")]
    state_dir: Option<PathBuf>,
    /// The key from which agents' secrets are derived [default: master.key in the state folder]
    #[arg(long, global = true, env = "CROSSWITNESS_COLLECTOR_MASTER_KEY", value_name = "FILE")]
    master_key: Option<PathBuf>,
}

impl Place {
    fn file(&self, name: &str, may_make: bool) -> Result<PathBuf> {
        let usual = if Path::new(SYSTEM_STATE).exists() { SYSTEM_STATE } else { "collector-state" };
        let (folder, mut builder) =
            (self.state_dir.as_deref().unwrap_or(Path::new(usual)), DirBuilder::new());
        let path = folder.join(name);
        ensure!(
            may_make || path.exists(),
            "there is no {}; give the collector's --state-dir or --db-url",
            path.display()
        );
        if !path.exists() && name == DATABASE {
            eprintln!("making a new database, {}", std::path::absolute(&path)?.display());
        }
        let made = builder.recursive(true).mode(0o700).create(folder);
        made.with_context(|| format!("cannot make {}; check --state-dir", folder.display()))
            .map(|()| path)
    }

    /// A command that only looks or changes must not make an empty database in the wrong place.
    async fn db(&self, may_make: bool) -> Result<Db> {
        match &self.db_url {
            Some(url) => Db::open(url).await,
            None => Db::sqlite(&self.file(DATABASE, may_make)?).await,
        }
    }

    async fn master(&self, db: &Db) -> Result<Master> {
        Master::open(
            &self.master_key.clone().map_or_else(|| self.file("master.key", true), Ok)?,
            db,
        )
        .await
    }
}

fn print(text: &str) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub(crate) fn main() -> ExitCode {
    let Arguments { command, place } = Arguments::parse();
    let run = async {
        match command {
            Command::Serve(arguments) => arguments.run(&place).await,
            Command::Hosts(command) => command.run(&place).await,
            Command::Records(command) => command.run(&place).await,
        }
    };
    let outcome = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(run);
        runtime.shutdown_background();
        outcome
    });
    outcome.map_or_else(
        |error| {
            // The database's errors repeat their causes, and others may quote a file.
            let mut causes: Vec<String> = error.chain().map(ToString::to_string).collect();
            causes.iter_mut().for_each(|cause| {
                cause.truncate(
                    cause
                        .find(" at line ")
                        .filter(|_| cause.starts_with("error returned from database"))
                        .unwrap_or(cause.len()),
                )
            });
            causes.dedup_by(|cause, before| {
                before.ends_with(cause.as_str())
                    || before.starts_with("error returned from database")
            });
            eprintln!(
                "crosswitness-collector: {}",
                causes.join(": ").replace(char::is_control, " ")
            );
            ExitCode::from(2)
        },
        |()| ExitCode::SUCCESS,
    )
}
