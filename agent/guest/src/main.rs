//! crosswitness-guest: tells the host what this guest does. It holds no key and signs nothing.
#![forbid(unsafe_code)]

mod app;
mod declare;
mod declarer;
mod files;
mod gateway;
mod interfaces;
mod network;
mod outbox;
mod owners;
mod polled_network;
mod processes;
mod signals;
mod supervise;
mod uplink;
mod vsock;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Declares this guest's processes and connections to its host, over vsock.
#[derive(Parser)]
#[command(version, propagate_version = true, args_conflicts_with_subcommands = true)]
struct CommandLine {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    run: declarer::Arguments,
}

#[derive(Subcommand)]
enum Command {
    /// Declare until SIGTERM (the default)
    Run(declarer::Arguments),
    /// Send one declaration by hand, or an application's event
    Declare(Box<declare::Arguments>),
    /// Run tasks and their sidecars, also as process 1, and ship their output to the host
    Supervise(supervise::Arguments),
    /// Run the bridges and the other services of a vsockd file
    Gateway(gateway::Arguments),
}

fn main() -> ExitCode {
    let arguments =
        CommandLine::parse_from(gateway::with_double_dashes(std::env::args_os().collect()));
    let outcome = match arguments.command.unwrap_or(Command::Run(arguments.run)) {
        Command::Run(arguments) => declarer::run(&arguments),
        Command::Declare(arguments) => declare::run(&arguments),
        Command::Gateway(arguments) => gateway::run(arguments),
        Command::Supervise(arguments) => return supervise::run(&arguments),
    };
    outcome.map_or_else(
        |error| {
            say(&format!("{error:#}"));
            ExitCode::from(2)
        },
        |()| ExitCode::SUCCESS,
    )
}

/// Unlike `eprintln!`, this survives a console that has gone away.
fn say(message: &str) {
    let _ = std::io::Write::write_all(
        &mut std::io::stderr(),
        format!("crosswitness-guest: {message}\n").as_bytes(),
    );
}

/// A frame about a process, timed now.
fn frame(source: &str, pid: u32, comm: &str) -> crosswitness_common::frame::Frame {
    crosswitness_common::frame::Frame::new(
        source,
        pid,
        comm,
        crosswitness_kernel::monotonic().as_nanos() as u64,
    )
}
