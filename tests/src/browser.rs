//! A real Chromium, driven over a pipe. It resolves no name, so it can reach only loopback.

use std::{
    fs::File,
    io::{BufRead, BufReader, Write},
    path::Path,
    process::{ChildStdout, Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Process, wait_for};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --remote-debugging-pipe";

pub struct Browser {
    process: Process,
    replies: BufReader<ChildStdout>,
    session: Value,
    /// What it has said unasked.
    pub notices: Vec<Value>,
    _profile: TempDir,
}

impl Browser {
    pub fn open(page: &Path) -> Result<Self> {
        Self::visit(&format!("file://{}", page.display()))
    }

    pub fn visit(url: &str) -> Result<Self> {
        let profile = TempDir::new()?;
        let mut command = Command::new("sh");
        command
            .args(["-c", r#"exec chromium "$@" 3<&0 4>&1 </dev/null >&2"#, "sh"])
            .args(FLAGS.split_whitespace());
        command
            .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
            .arg(format!("--user-data-dir={}", profile.path().display()));
        command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::create(profile.path().join("log"))?);
        let mut process = Process::spawn(&mut command)?;
        let replies = BufReader::new(process.0.stdout.take().context("no pipe")?);
        let mut browser =
            Self { process, replies, session: Value::Null, notices: Vec::new(), _profile: profile };
        let mut target = browser.call("Target.createTarget", json!({"url": "about:blank"}))?;
        target["flatten"] = true.into();
        browser.session = browser.call("Target.attachToTarget", target)?["sessionId"].take();
        for domain in ["Network", "Log", "Page"] {
            browser.call(&format!("{domain}.enable"), json!({}))?;
        }
        browser.call("Page.navigate", json!({"url": url}))?;
        let loaded = "location.protocol != 'about:' && document.readyState == 'complete'";
        wait_for("the page", 60, || Ok((browser.evaluate(loaded)? == true).then_some(())))?;
        Ok(browser)
    }

    pub fn evaluate(&mut self, expression: &str) -> Result<Value> {
        let mut reply = self
            .call("Runtime.evaluate", json!({"expression": expression, "returnByValue": true}))?;
        ensure!(reply["exceptionDetails"].is_null(), "{expression}: {reply}");
        Ok(reply["result"]["value"].take())
    }

    pub fn call(&mut self, method: &str, parameters: Value) -> Result<Value> {
        let mut request = json!({"id": 1, "method": method, "params": parameters});
        if !self.session.is_null() {
            request["sessionId"] = self.session.clone();
        }
        self.process
            .0
            .stdin
            .as_mut()
            .context("no pipe")?
            .write_all(format!("{request}\0").as_bytes())?;
        loop {
            let mut bytes = Vec::new();
            self.replies.read_until(0, &mut bytes)?;
            let mut message: Value =
                serde_json::from_slice(bytes.strip_suffix(&[0]).context("Chromium has gone")?)?;
            if message["id"] == 1 {
                ensure!(message["error"].is_null(), "{method}: {message}");
                return Ok(message["result"].take());
            }
            self.notices.push(message);
        }
    }
}

impl Drop for Browser {
    /// With its pipe closed it ends its own helpers, which a kill would leave behind.
    fn drop(&mut self) {
        self.process.0.stdin.take();
        let _ = wait_for("Chromium to exit", 10, || Ok(self.process.0.try_wait()?));
    }
}
