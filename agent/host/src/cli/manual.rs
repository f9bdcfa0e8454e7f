//! What the command line says of itself to other programs: completions, manual pages, the schema.

use std::{fs, path::Path};

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use super::{Command, Outcome, print};

pub(super) fn completions(shell: Shell) -> Result<Outcome> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "crosswitness", &mut script);
    print(&String::from_utf8(script)?).map(|()| Outcome::Clean)
}

pub(super) fn man(folder: Option<&Path>) -> Result<Outcome> {
    let command = Command::command().disable_help_subcommand(true);
    if let Some(folder) = folder {
        let written =
            fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(command, folder));
        written.with_context(|| format!("cannot write to {}", folder.display()))?;
    } else {
        let mut page = Vec::new();
        Man::new(command).render(&mut page)?;
        print(&String::from_utf8(page)?)?;
    }
    Ok(Outcome::Clean)
}

pub(super) fn schema() -> Result<Outcome> {
    print(include_str!("../../../../docs/events.schema.json")).map(|()| Outcome::Clean)
}
