//! The real collector, run and asked as an operator would.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, bail, ensure};
use crosswitness_evidence::ingest::{
    Credentials, DEPLOYMENT_HEADER, Preamble, ROUTE, SIGNATURE_HEADER,
};
use serde_json::Value;
use tempfile::TempDir;

use super::Postgres;
use crate::{
    Process,
    agent::{Agent, crosswitness, installed, succeed},
    program, steady_port, wait_for,
};

/// A database and a master key, which any number of collectors may share.
pub struct Store {
    pub postgres: Option<Postgres>,
    pub folder: TempDir,
}

/// An enrolled host. Its folder has `credentials.json`.
pub struct Host {
    pub credentials: Credentials,
    pub folder: PathBuf,
}

impl Store {
    pub fn sqlite() -> Result<Self> {
        Ok(Self { postgres: None, folder: TempDir::new()? })
    }

    pub fn postgres() -> Result<Self> {
        Ok(Self { postgres: Some(Postgres::new()?), folder: TempDir::new()? })
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn command(&self, arguments: &str) -> Result<Command> {
        let mut command = installed(&program("crosswitness-collector")?);
        command
            .args(arguments.split_whitespace())
            .args(["--state-dir", "collector"])
            .current_dir(self.path());
        command.envs(
            self.postgres.as_ref().map(|server| ("CROSSWITNESS_COLLECTOR_DB_URL", server.url())),
        );
        Ok(command)
    }

    pub fn run(&self, arguments: &str) -> Result<String> {
        Ok(succeed(&mut self.command(arguments)?)?.trim().into())
    }

    /// Without `keys`, it makes a signing key for a real agent.
    pub fn enroll(&self, tenant: &str, node: &str, keys: Option<&str>) -> Result<Host> {
        let folder = self.path().join(node);
        fs::create_dir_all(folder.join("state"))?;
        match keys {
            Some(keys) => fs::write(folder.join("state/verify-keys.json"), keys)?,
            None => drop(succeed(
                crosswitness()?.args(["keygen", "--out", "state"]).current_dir(&folder),
            )?),
        }
        self.run(&format!("enroll --tenant {tenant} --node {node} --keys {node}/state/verify-keys.json --out {node}/credentials.json"))?;
        Ok(Host {
            credentials: serde_json::from_slice(&fs::read(folder.join("credentials.json"))?)?,
            folder,
        })
    }

    /// Starts a collector, and makes a token for it that reads all tenants.
    pub fn serve(&self, arguments: &str) -> Result<Collector> {
        let address = format!("127.0.0.1:{}", steady_port()?);
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false)
            .max_idle_connections(64);
        let mut collector = Collector {
            command: self.command(&format!("serve --listen {address} {arguments}"))?,
            process: None,
            log: self.path().join(format!("{address}.log")),
            url: format!(
                "http{}://{address}",
                if arguments.contains("--tls-cert") { "s" } else { "" }
            ),
            address,
            token: String::new(),
            client: config.max_idle_age(std::time::Duration::from_secs(2)).build().into(),
        };
        collector.start()?;
        collector.token = self.run("token create --all-tenants")?;
        Ok(collector)
    }

    /// Waits for the audit log to have a refusal for this reason, and returns it.
    pub fn refusal(&self, reason: &str) -> Result<Value> {
        let find = |log: String| {
            log.lines()
                .flat_map(serde_json::from_str::<Value>)
                .find(|entry| entry["reason"] == reason)
        };
        wait_for(reason, 60, || Ok(find(self.run("audit --json")?)))
            .with_context(|| self.run("audit").unwrap_or_default())
    }
}

impl Host {
    /// The sink that sends to a collector or to NATS.
    pub fn sink(url: &str) -> String {
        let kind = if url.starts_with("http") { "collector" } else { "nats" };
        format!(
            "[[sink]]\ntype = '{kind}'\nurl = '{url}'\ncredentials = 'credentials.json'\ninterval = '100ms'\n"
        )
    }

    /// Starts its agent, with a file sink beside those of `tables`.
    pub fn start(&self, tables: &str) -> Result<Agent> {
        Agent::configure(
            &self.folder,
            &format!("{tables}\n[[sink]]\ntype = 'file'\npath = 'events.jsonl'"),
        )?;
        let settings = self.folder.join("agent.toml");
        fs::write(
            &settings,
            format!("node = {:?}\n{}", self.credentials.owner.node, fs::read_to_string(&settings)?),
        )?;
        Agent::spawn(&self.folder, &[])?.ready()
    }

    pub fn body(&self, lines: &str) -> String {
        let preamble = Preamble::Report(self.credentials.owner.clone());
        format!("{}\n{lines}", serde_json::to_string(&preamble).expect("it is plain data"))
    }
}

pub struct Collector {
    command: Command,
    pub process: Option<Process>,
    log: PathBuf,
    pub address: String,
    pub url: String,
    pub token: String,
    client: ureq::Agent,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Reply(pub u16, pub String);

impl Reply {
    fn of(mut response: ureq::http::Response<ureq::Body>) -> Result<Self> {
        Ok(Self(response.status().as_u16(), response.body_mut().with_config().read_to_string()?))
    }

    pub fn ok(self) -> Result<String> {
        ensure!(self.0 == 200, "{self:?}");
        Ok(self.1)
    }

    pub fn json(self) -> Result<Value> {
        Ok(serde_json::from_str(&self.ok()?)?)
    }
}

impl Collector {
    pub fn start(&mut self) -> Result<()> {
        let mut process = Process::spawn(self.command.stderr(File::create(&self.log)?))?;
        wait_for("the collector", 90, || match process.0.try_wait()? {
            Some(status) => bail!("the collector exited ({status}): {}", self.log()),
            None => Ok(self.log().contains("listening on").then_some(())),
        })?;
        self.process = Some(process);
        Ok(())
    }

    /// With SIGKILL.
    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub fn post(&self, deployment: &str, signature: &str, body: &str) -> Result<Reply> {
        let request = self.client.post(format!("{}{ROUTE}", self.url));
        Reply::of(
            request
                .header(DEPLOYMENT_HEADER, deployment)
                .header(SIGNATURE_HEADER, signature)
                .send(body)?,
        )
    }

    pub fn report(&self, host: &Host, lines: &str) -> Result<Reply> {
        let (Credentials { owner, secret }, body) = (&host.credentials, host.body(lines));
        self.post(&owner.deployment, &secret.sign(body.as_bytes()), &body)
    }

    pub fn get_as(&self, token: &str, path: &str) -> Result<Reply> {
        Reply::of(
            self.client
                .get(format!("{}{path}", self.url))
                .header("authorization", format!("Bearer {token}"))
                .call()?,
        )
    }

    pub fn get(&self, path: &str) -> Result<Reply> {
        self.get_as(&self.token, path)
    }

    /// All pages of a list.
    pub fn items(&self, path: &str) -> Result<Vec<Value>> {
        let (mut items, mut more) = (Vec::new(), String::new());
        loop {
            let mut page = self.get(&format!("{path}{more}"))?.json()?;
            items.append(page["items"].as_array_mut().context("no items")?);
            let Some(next) = page["next"].as_str() else { return Ok(items) };
            let encoded: String = next.bytes().map(|byte| format!("%{byte:02x}")).collect();
            more = format!("{}cursor={encoded}", if path.contains('?') { "&" } else { "?" });
        }
    }

    /// Waits until a list's items, with only these members and joined by spaces, are as expected.
    pub fn wait_for_items(&self, path: &str, members: &str, expected: &[&str]) -> Result<()> {
        let mut seen = Vec::new();
        let outcome = wait_for(path, 90, || {
            let text = |value: &Value| value.as_str().map_or(value.to_string(), Into::into);
            let line = |item: &Value| {
                members.split(' ').map(|name| text(&item[name])).collect::<Vec<_>>().join(" ")
            };
            seen = self.items(path)?.iter().map(line).collect();
            Ok((seen == expected).then_some(()))
        });
        outcome.with_context(|| format!("it has {seen:?}\n{}", self.log()))
    }

    /// One of the agent's commands, aimed at this collector.
    pub fn cli(&self, arguments: &str) -> Result<Command> {
        let mut command = crosswitness()?;
        command
            .args(arguments.split_whitespace())
            .args(["--server", &self.url])
            .env("CROSSWITNESS_TOKEN", &self.token);
        Ok(command)
    }
}
