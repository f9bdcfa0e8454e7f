//! The real agent, run as an operator would run it, and the events that it writes.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Command, Output},
};

use anyhow::{Context, Result, bail, ensure};
use crosswitness_toolchain::{python_tools, workspace};
use rustix::process::Signal;
use serde_json::Value;

use crate::{Process, program, wait_for};

/// Emulated guests are slow, and a slow machine runs them.
const PATIENCE: u64 = 90;
const SINK: &str = "type = \"file\"\npath = \"events.jsonl\"";

/// An event, out of its envelope.
#[derive(Clone, Debug)]
pub struct Event(pub Value);

impl Event {
    /// The end of the type, such as `verdict` or `process_spawned`.
    pub fn kind(&self) -> &str {
        self.0["type"].as_str().and_then(|kind| kind.rsplit('.').next()).unwrap_or_default()
    }

    /// A member of `data`, such as `connection/dstPort`, as text. Empty if there is none.
    pub fn text(&self, path: &str) -> String {
        match self.0["data"].pointer(&format!("/{path}")) {
            Some(Value::String(text)) => text.clone(),
            other => other.map(Value::to_string).unwrap_or_default(),
        }
    }

    pub fn number(&self, path: &str) -> u64 {
        self.text(path).parse().unwrap_or_default()
    }

    /// The members at these paths that exist, joined by spaces.
    pub fn fields(&self, paths: &str) -> String {
        paths
            .split(' ')
            .map(|path| self.text(path))
            .filter(|text| !text.is_empty())
            .collect::<Vec<_>>()
            .join(" ")
    }
}

pub struct Events(pub Vec<Event>);

impl Events {
    /// A line that is still being written is left out.
    pub fn read(path: &Path) -> Result<Self> {
        let text = fs::read(path).unwrap_or_default();
        let lines =
            text.split_inclusive(|byte| *byte == b'\n').filter(|line| line.ends_with(b"\n"));
        let event = |line: &[u8]| {
            let mut value: Value = serde_json::from_slice(line)?;
            Ok(Event(value.get_mut("event").map(Value::take).unwrap_or(value)))
        };
        lines.map(event).collect::<Result<_>>().map(Self)
    }

    pub fn of<'a>(&'a self, kind: &'a str) -> impl Iterator<Item = &'a Event> {
        self.0.iter().filter(move |event| event.kind() == kind)
    }

    /// [`Event::fields`] of each event of a kind, in order.
    pub fn list(&self, kind: &str, paths: &str) -> Vec<String> {
        self.of(kind).map(|event| event.fields(paths)).collect()
    }

    /// Such as `undeclared tcp 198.51.100.1 443`, sorted.
    pub fn verdicts(&self) -> Vec<String> {
        let mut verdicts = self.list(
            "verdict",
            "verdict reason connection/proto connection/dstAddr connection/dstPort",
        );
        verdicts.sort();
        verdicts
    }

    pub fn closed_flows(&self) -> impl Iterator<Item = &Event> {
        self.of("flow").filter(|flow| flow.text("state") == "closed")
    }
}

pub struct Agent {
    pub folder: PathBuf,
    pub process: Process,
    pub address: String,
}

/// The agent's command, free of any settings of whoever runs the tests.
pub fn crosswitness() -> Result<Command> {
    Ok(installed(&program("crosswitness")?))
}

/// Likewise, for a copy somewhere else.
pub fn installed(path: &Path) -> Command {
    let mut command = Command::new(path);
    let is_setting = |name: &str| {
        ["CELLOS_", "CROSSWITNESS_", "KUBE", "RUST_"].iter().any(|start| name.starts_with(start))
    };
    for (name, _) in std::env::vars().filter(|(name, _)| is_setting(name)) {
        command.env_remove(name);
    }
    command
}

impl Agent {
    /// Writes a configuration in which the agent touches only what `tables` lists. They may set
    /// any table but `http`, `sink` and those that they start with again.
    pub fn configure(folder: &Path, tables: &str) -> Result<()> {
        let mut text = String::from("state_dir = \"state\"\n\n[http]\nlisten = \"127.0.0.1:0\"\n");
        for (table, keys) in [
            ("[discovery]", "enabled = false"),
            ("[witness]", "host_wide = false\npins = false"),
            ("[[sink]]", SINK),
        ] {
            if !tables.contains(table) {
                text += &format!("\n{table}\n{keys}\n");
            }
        }
        Ok(fs::write(folder.join("agent.toml"), format!("{text}\n{tables}\n"))?)
    }

    /// Like [`Self::configure`], with no sink unless `tables` has one.
    pub fn configure_without_sink(folder: &Path, tables: &str) -> Result<()> {
        Self::configure(folder, tables)?;
        let text = fs::read_to_string(folder.join("agent.toml"))?;
        let text = text
            .strip_suffix(&format!("{tables}\n"))
            .unwrap_or(&text)
            .replace(&format!("[[sink]]\n{SINK}"), "");
        let none = if tables.contains("[[sink]]") { "" } else { "sink = []\n" };
        Ok(fs::write(folder.join("agent.toml"), format!("{none}{text}{tables}\n"))?)
    }

    /// Configures and starts an agent, and waits until it is ready.
    pub fn start(folder: &Path, tables: &str) -> Result<Self> {
        Self::configure(folder, tables)?;
        Self::spawn(folder, &[])?.ready()
    }

    /// Starts an agent on the configuration that is there.
    pub fn spawn(folder: &Path, variables: &[(&str, &str)]) -> Result<Self> {
        Self::spawn_as(crosswitness()?.arg("run").envs(variables.iter().copied()), folder)
    }

    /// `command` is all but `--config`.
    pub fn spawn_as(command: &mut Command, folder: &Path) -> Result<Self> {
        command.arg("--config").arg(folder.join("agent.toml"));
        command
            .stdout(File::create(folder.join("stdout"))?)
            .stderr(File::create(folder.join("agent.log"))?);
        let mut agent = Self {
            folder: folder.into(),
            process: Process::spawn(command)?,
            address: String::new(),
        };
        agent.address = wait_for("the agent to listen", PATIENCE, || {
            if let Some(status) = agent.process.0.try_wait()? {
                bail!("the agent exited ({status}): {}", agent.log());
            }
            Ok(agent
                .log()
                .split_once("http://")
                .and_then(|(_, rest)| Some(rest.split_once(['\n', '"'])?.0.to_owned())))
        })?;
        Ok(agent)
    }

    pub fn ready(self) -> Result<Self> {
        let ready =
            wait_for("/readyz", PATIENCE, || Ok((self.get("/readyz")?.0 == 200).then_some(())));
        ready.with_context(|| self.log())?;
        Ok(self)
    }

    /// The status and the body.
    pub fn get(&self, path: &str) -> Result<(u16, String)> {
        crate::get(&self.address, path)
    }

    /// The value of a series, given with its labels as `/metrics` writes them.
    pub fn metric(&self, series: &str) -> Result<Option<f64>> {
        let text = self.get("/metrics")?.1;
        let series = format!("crosswitness_{series} ");
        Ok(text.lines().find_map(|line| line.strip_prefix(&series)?.parse().ok()))
    }

    pub fn wait_for_metric(&self, series: &str, done: impl Fn(Option<f64>) -> bool) -> Result<()> {
        wait_for(series, PATIENCE, || Ok(done(self.metric(series)?).then_some(())))
            .with_context(|| self.log())
    }

    /// Sends SIGHUP, and returns whether the settings were taken.
    pub fn reload(&self) -> Result<bool> {
        let counts = || {
            let count =
                |result| self.metric(&format!("config_reloads_total{{result=\"{result}\"}}"));
            anyhow::Ok([count("success")?, count("failure")?])
        };
        let before = counts()?;
        self.process.signal(Signal::HUP)?;
        let after =
            wait_for("the reload", PATIENCE, || Ok(Some(counts()?).filter(|now| *now != before)))?;
        Ok(after[0] != before[0])
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.join("agent.log")).unwrap_or_default()
    }

    /// A thread of its own writes the agent's log, so a line can come after what it tells of.
    pub fn wait_for_log(&self, words: &str) -> Result<()> {
        wait_for(words, PATIENCE, || Ok(self.log().contains(words).then_some(())))
            .with_context(|| self.log())
    }

    pub fn events(&self) -> Result<Events> {
        Events::read(&self.folder.join("events.jsonl"))
    }

    pub fn wait_until(&self, what: &str, done: impl Fn(&Events) -> bool) -> Result<Events> {
        let events = wait_for(what, PATIENCE, || Ok(Some(self.events()?).filter(&done)));
        events.with_context(|| {
            let verdicts = self.events().map(|events| events.verdicts()).unwrap_or_default();
            format!("verdicts so far: {:#?}\n{}", &verdicts[..verdicts.len().min(40)], self.log())
        })
    }

    /// Waits for at least `count` events of a kind.
    pub fn wait(&self, count: usize, kind: &str) -> Result<Events> {
        self.wait_until(&format!("{count} {kind} events"), |events| {
            events.of(kind).count() >= count
        })
    }

    /// Stops it with SIGTERM, which must succeed, and returns all that it wrote.
    pub fn stop(mut self) -> Result<Events> {
        self.process.signal(Signal::TERM)?;
        let status = wait_for("the agent to stop", PATIENCE, || Ok(self.process.0.try_wait()?))?;
        ensure!(status.success(), "the agent stopped with {status}: {}", self.log());
        self.events()
    }
}

/// Runs another of the agent's commands in `folder`.
pub fn cli(folder: &Path, arguments: &str) -> Result<Output> {
    Ok(crosswitness()?.args(arguments.split_whitespace()).current_dir(folder).output()?)
}

/// Fails with all that the command printed, unless it succeeds. Returns its standard output.
pub fn succeed(command: &mut Command) -> Result<String> {
    let Output { status, stdout, stderr } = command.output()?;
    let [stdout, stderr] =
        [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    ensure!(status.success(), "{command:?}: {status}: {stdout}{stderr}");
    Ok(stdout)
}

/// Fails unless the folder's `events.jsonl` verifies.
pub fn verify(folder: &Path) -> Result<()> {
    let arguments = ["verify", "--keys", "state/verify-keys.json", "events.jsonl"];
    succeed(crosswitness()?.args(arguments).current_dir(folder)).map(drop)
}

/// Fails unless each line is as the JSON Schema says.
pub fn check_schema(file: &Path) -> Result<()> {
    let mut python = Command::new(python_tools().join("bin/python"));
    succeed(
        python
            .args(["tests/schema.py", "docs/events.schema.json"])
            .arg(file)
            .current_dir(workspace()),
    )
    .map(drop)
}
