//! `cargo xtask demo --fleet`: three hosts, two collectors, NATS and PostgreSQL, on loopback.
#![forbid(unsafe_code)]

use std::io::{self, IsTerminal};

use anyhow::Result;
use crosswitness_lab::{agent::succeed, fleet::Story};

fn main() -> Result<()> {
    let story = Story::tell(|line| eprintln!("{line}"))?;
    let (collector, url) = (&story.collectors[1], &story.collectors[1].url);
    println!("\n$ export CROSSWITNESS_TOKEN={}", collector.token);
    println!("$ crosswitness compare --server {url} --node host-1\n");
    collector.cli("compare --node host-1")?.status()?;
    println!(
        "\n$ crosswitness verify --server {url} --node host-2 --keys host-2/state/verify-keys.json --allow-open\n"
    );
    let mut verify =
        collector.cli("verify --node host-2 --keys host-2/state/verify-keys.json --allow-open")?;
    print!("{}", succeed(verify.current_dir(story.store.path()))?);
    println!(
        "\n$ curl -H \"Authorization: Bearer $CROSSWITNESS_TOKEN\" '{url}/v1/findings?standing=true'\n"
    );
    for found in collector.items("/v1/findings?standing=true")? {
        let [node, kind, detail] =
            ["node", "kind", "detail"].map(|name| found[name].as_str().unwrap_or_default());
        println!("{node}  {kind:8}  {detail}");
    }
    if io::stdin().is_terminal() {
        println!(
            "\nThe web view is at {url}; sign in with the token above. Press Enter to stop it all."
        );
        io::stdin().read_line(&mut String::new())?;
    } else {
        println!("\nRun this in a terminal, and it keeps the web view up until you press Enter.");
    }
    Ok(())
}
