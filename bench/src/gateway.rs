//! The gateway under the agent: a bridge against socat, and the log relay against jq.

use std::{
    fs::{self, File},
    io::{self, Write},
    net::{Shutdown, TcpListener},
    os::unix::net::UnixStream,
    path::Path,
    thread,
    time::Instant,
};

use anyhow::{Result, ensure};
use crosswitness_lab::{Process, agent::Agent, command, origin::exchange, wait_for};
use serde_json::json;
use tempfile::TempDir;

use crate::{
    figures::{Samples, Target},
    site::UNLIMITED,
};

const ROUNDS: usize = 7;
const MEBIBYTES: usize = 2048;
const LINES: usize = 500_000;
const VM: &str = "[[vm]]\nid = 'build-17'\nvsock_uds = 'v'\n";

/// Gigabits a second, from a guest's Unix socket to a TCP server.
fn pour(socket: &Path, server: &TcpListener) -> Result<f64> {
    let (mut stream, began, block) =
        (UnixStream::connect(socket)?, Instant::now(), vec![7; 1 << 20]);
    let received = thread::scope(|scope| {
        let drain = scope.spawn(|| {
            io::copy(
                &mut io::BufReader::with_capacity(1 << 18, server.accept()?.0),
                &mut io::sink(),
            )
        });
        (0..MEBIBYTES)
            .try_for_each(|_| stream.write_all(&block))
            .and_then(|()| stream.shutdown(Shutdown::Write))?;
        drain.join().expect("it does not panic")
    })?;
    ensure!(received == (MEBIBYTES as u64) << 20, "only {received} bytes came");
    Ok(received as f64 * 8e-9 / began.elapsed().as_secs_f64())
}

pub(crate) fn bridge() -> Result<()> {
    let (folder, server) = (TempDir::new()?, TcpListener::bind("127.0.0.1:0")?);
    let upstream = server.local_addr()?;
    fs::write(
        folder.path().join("yaml"),
        format!("vsock_to_tcp: [{{port: 9000, upstream: '{upstream}'}}]"),
    )?;
    let _agent = Agent::start(folder.path(), &format!("[gateway]\nfile = 'yaml'\n{VM}"))?;
    let socat = |(name, flags): (&str, &str)| {
        let process = Process::spawn(
            command(&format!("socat {flags} UNIX-LISTEN:{name},fork TCP:{upstream}"))
                .current_dir(&folder),
        )?;
        wait_for("socat", 10, || Ok(folder.path().join(name).exists().then_some(())))
            .map(|()| process)
    };
    let _baselines = [socat(("usual", ""))?, socat(("large", "-b 131072"))?];
    let mut rates = <[Samples; 3]>::default();
    for _ in 0..ROUNDS {
        for (name, rates) in ["v_9000", "usual", "large"].into_iter().zip(&mut rates) {
            rates.push(pour(&folder.path().join(name), &server)?);
        }
    }
    let [ours, usual, large] = rates;
    ours.report("a bridge from a guest to TCP", "Gbit/s", Target::None);
    ours.over(&usual).report("against socat", "x", Target::AtLeast(1.0));
    ours.over(&large).report("against socat with buffers as large as ours", "x", Target::None);
    Ok(())
}

pub(crate) fn relay() -> Result<()> {
    let folder = TempDir::new()?;
    let _agent = Agent::start(
        folder.path(),
        &format!(
            "{UNLIMITED}{VM}log_port = 5140\nlog_path = 'ours'\nlog_tags = {{region = 'north'}}"
        ),
    )?;
    let line = |index: usize| {
        let msg = format!(
            "request {index} took {} ms for \"/v1/items/{}\"",
            fastrand::u16(..),
            fastrand::u64(..)
        );
        format!(
            "{}\n",
            json!({"msg": msg, "pid": 42, "src": "app", "stream": "stdout", "tags": {"service": "abc"}, "ts": "2026-01-31T09:00:00.123456789Z", "type": "log"})
        )
    };
    let (text, [input, our_file, their_file]) = (
        (0..LINES).map(line).collect::<String>(),
        ["input", "ours", "theirs"].map(|name| folder.path().join(name)),
    );
    fs::write(&input, &text)?;
    let (mut ours, mut theirs) = (Samples::default(), Samples::default());
    for _ in 0..ROUNDS {
        File::create(&our_file)?;
        let began = Instant::now();
        exchange(UnixStream::connect(folder.path().join("v_5140"))?, &text)?;
        ours.push(LINES as f64 / began.elapsed().as_secs_f64());
        let (mut jq, output) = (
            command(r#"jq -c {host:{region:"north",vm:"build-17"}}+."#),
            File::create(&their_file)?,
        );
        let began = Instant::now();
        ensure!(jq.arg(&input).stdout(output).status()?.success(), "jq failed");
        theirs.push(LINES as f64 / began.elapsed().as_secs_f64());
        ensure!(fs::read(&our_file)? == fs::read(&their_file)?, "the two wrote different files");
    }
    ours.report("lines of 200 bytes, from a guest to a file", "/s", Target::None);
    ours.over(&theirs).report("against jq -c adding the same fields", "x", Target::AtLeast(5.0));
    Ok(())
}
