//! Debian's PostgreSQL and NATS, each on a loopback port and a folder of its own.

use std::{
    fs::{self, File},
    net::TcpStream,
    os::unix::{fs::chown, process::CommandExt},
    path::PathBuf,
    process::Command,
};

use anyhow::{Context, Result};
use rustix::process::{Signal, geteuid};
use tempfile::TempDir;

use crate::{Process, agent::succeed, command, steady_port, wait_for};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Postgres {
    process: Option<Process>,
    port: u16,
    folder: TempDir,
}

impl Postgres {
    pub fn new() -> Result<Self> {
        let mut new = Self { process: None, port: steady_port()?, folder: TempDir::new()? };
        if geteuid().is_root() {
            chown(new.folder.path(), Some(NOBODY), Some(NOBODY))?;
        }
        succeed(
            new.tool("initdb")?.args(
                "--no-sync --auth=trust --username=lab --encoding=UTF8 --locale=C.UTF-8 data"
                    .split(' '),
            ),
        )?;
        new.start().map(|()| new)
    }

    fn tool(&self, name: &str) -> Result<Command> {
        let versions = fs::read_dir("/usr/lib/postgresql").context("install postgresql")?;
        let found = versions.flatten().map(|version| version.path().join("bin").join(name));
        let path: Option<PathBuf> =
            found.filter(|path| path.with_file_name("postgres").exists()).max();
        let mut tool = Command::new(path.context("install postgresql")?);
        tool.env_clear().current_dir(&self.folder);
        if geteuid().is_root() {
            tool.uid(NOBODY).gid(NOBODY);
        }
        Ok(tool)
    }

    pub fn start(&mut self) -> Result<()> {
        let (mut server, log) = (self.tool("postgres")?, self.folder.path().join("log"));
        server.args(["-D", "data", "-h", "127.0.0.1", "-k", "", "-p", &self.port.to_string()]);
        self.process = Some(Process::spawn(server.stderr(File::create(&log)?))?);
        let ready = wait_for("PostgreSQL", 120, || Ok(self.query("SELECT 1").ok()));
        ready.map(drop).with_context(|| fs::read_to_string(log).unwrap_or_default())
    }

    /// Every one of its processes exits at once, and the next start recovers as from a crash.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = (process.signal(Signal::QUIT), process.0.wait());
        }
    }

    pub fn url(&self) -> String {
        format!("postgres://lab@127.0.0.1:{}/postgres", self.port)
    }

    pub fn client(&self, name: &str) -> Result<Command> {
        let mut client = self.tool(name)?;
        client.arg("--dbname").arg(self.url());
        Ok(client)
    }

    pub fn query(&self, sql: &str) -> Result<String> {
        Ok(succeed(self.client("psql")?.args(["-XAt", "--command", sql]))?.trim().into())
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.kill();
    }
}

pub struct Nats {
    process: Option<Process>,
    pub address: String,
    folder: TempDir,
}

impl Nats {
    /// `settings` are added to its configuration file.
    pub fn new(settings: &str) -> Result<Self> {
        let (address, folder) = (format!("127.0.0.1:{}", steady_port()?), TempDir::new()?);
        fs::write(
            folder.path().join("conf"),
            format!("listen: {address}\njetstream {{ store_dir: store }}\n{settings}\n"),
        )?;
        let mut new = Self { process: None, address, folder };
        new.start().map(|()| new)
    }

    pub fn start(&mut self) -> Result<()> {
        let log = self.folder.path().join("log");
        self.process = Some(Process::spawn(
            command("nats-server -c conf").current_dir(&self.folder).stderr(File::create(&log)?),
        )?);
        let ready = wait_for("NATS", 60, || Ok(TcpStream::connect(&self.address).ok()));
        ready.map(drop).with_context(|| fs::read_to_string(log).unwrap_or_default())
    }

    /// With SIGKILL.
    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn url(&self) -> String {
        format!("nats://{}", self.address)
    }
}
