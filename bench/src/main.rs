//! `cargo xtask bench [PART...]`: the agent and its baselines, in turns and in one run.
//! `docs/performance.md` says how each figure is taken.
#![forbid(unsafe_code)]

mod cellos;
mod collector;
mod connections;
mod declarations;
mod discovery;
mod figures;
mod fleet;
mod gateway;
mod guests;
mod packets;
mod reading;
mod site;
mod throughput;
mod usage;

use anyhow::{Context, Result, ensure};

type Part = (&'static str, fn() -> Result<()>);

const PARTS: [Part; 15] = [
    ("packets", packets::run),
    ("throughput", throughput::run),
    ("declarations", declarations::run),
    ("connections", connections::run),
    ("delay", connections::delay),
    ("reading", reading::run),
    ("fleet", fleet::run),
    ("ingest", collector::ingest),
    ("reports", collector::reports),
    ("pages", collector::pages),
    ("bridge", gateway::bridge),
    ("relay", gateway::relay),
    ("discovery", discovery::run),
    ("guest", guests::footprint),
    ("bystanders", guests::bystanders),
];

fn main() -> Result<()> {
    let wanted: Vec<String> = std::env::args().skip(1).collect();
    if wanted.first().is_some_and(|first| first == cellos::ROLE) {
        return cellos::serve();
    }
    let names = PARTS.map(|(name, _)| name);
    for name in &wanted {
        ensure!(names.contains(&name.as_str()), "no part {name}; there are {}", names.join(", "));
    }
    println!("{}", usage::machine()?);
    println!("Each figure is a median, with the least and the most in brackets.");
    for (name, run) in
        PARTS.into_iter().filter(|(name, _)| wanted.is_empty() || wanted.contains(&(*name).into()))
    {
        println!("\n{name}");
        run().context(name)?;
    }
    Ok(())
}
