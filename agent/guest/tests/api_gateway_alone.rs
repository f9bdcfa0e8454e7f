//! The gateway with no agent, on hybrid vsock's Unix sockets, and the socket for applications.

use std::{
    fs,
    io::{BufRead, BufReader, Lines, Read, Write},
    net::{Shutdown, TcpListener},
    os::unix::net::{UnixListener, UnixStream},
    process::{Child, ChildStderr, Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

struct Running(Child, Lines<BufReader<ChildStderr>>);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

impl Running {
    fn start(arguments: &str, folder: &TempDir) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_crosswitness-guest"));
        command.args(arguments.split(' ')).current_dir(folder).env("CROSSWITNESS_SUPERVISED", "1");
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let log = BufReader::new(child.stderr.take().unwrap()).lines();
        let mut running = Self(child, log);
        running.says("ready");
        running
    }

    fn says(&mut self, words: &str) -> String {
        self.1.by_ref().map(Result::unwrap).find(|line| line.contains(words)).unwrap()
    }

    fn signal(&mut self, signal: Signal, answer: &str) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
        self.says(answer);
    }
}

#[test]
fn a_reload_swaps_the_upstream_for_new_connections_and_a_stop_drains_within_its_grace() {
    let (folder, [old, new]) =
        (TempDir::new().unwrap(), [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap()));
    let configure = |upstream: &TcpListener| {
        let yaml = format!(
            "vsock_to_tcp: [{{port: 9000, upstream: '{}'}}]\nmetrics: {{vsock_port: 9090}}\nshutdown_grace: 2s",
            upstream.local_addr().unwrap()
        );
        fs::write(folder.path().join("yaml"), yaml).unwrap();
    };
    configure(&old);
    let mut gateway = Running::start("gateway -config yaml -debug --hybrid v", &folder);
    let dial = |port: u32| UnixStream::connect(folder.path().join(format!("v_{port}")));
    let (mut first, mut served) = (dial(9000).unwrap(), old.accept().unwrap().0);
    fs::write(folder.path().join("yaml"), "vsock_to_tcp: 1").unwrap();
    gateway.signal(Signal::HUP, "the running settings stay");
    configure(&new);
    gateway.signal(Signal::HUP, "reloaded");
    let (mut second, _held) = (dial(9000).unwrap(), new.accept().unwrap());
    let mut scrape = dial(9090).unwrap();
    scrape.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let metrics = std::io::read_to_string(scrape).unwrap();
    assert!(
        ["vsock_to_tcp_connections_total 2", "config_reloads_total{result=\"failure\"} 1"]
            .iter()
            .all(|line| metrics.contains(line)),
        "{metrics}"
    );

    gateway.signal(Signal::TERM, "stopping");
    assert!(dial(9000).is_err());
    served.write_all(b"late").and_then(|()| served.shutdown(Shutdown::Write)).unwrap();
    assert_eq!(std::io::read_to_string(&mut first).unwrap(), "late");
    first.write_all(b"on").and_then(|()| first.shutdown(Shutdown::Write)).unwrap();
    assert_eq!(std::io::read_to_string(served).unwrap(), "on");
    let closed: Value =
        serde_json::from_str(&gateway.says("vsock_to_tcp connection closed")).unwrap();
    assert_eq!(
        json!([closed["level"], closed["cid"], closed["listen_port"], closed["total_bytes"]]),
        json!(["DEBUG", 3, 9000, 6])
    );
    assert!(second.read(&mut [0]).unwrap() == 0 && gateway.0.wait().unwrap().success());
}

#[test]
fn an_applications_line_becomes_a_frame_with_its_true_pid_or_is_answered_with_why_not() {
    let folder = TempDir::new().unwrap();
    let host = UnixListener::bind(folder.path().join("host")).unwrap();
    let _declarer = Running::start("run --poll --socket host --app-socket app", &folder);
    let mut app = UnixStream::connect(folder.path().join("app")).unwrap();
    let good = json!({"event": "model_call", "target": "API.example:443", "attributes": {"tokens": 812, "cost": 0.25}});
    write!(
        app,
        "\r\n{}\n{}\r\n{good}",
        json!({"event": "a", "guest_pid": 1}),
        json!({"event": "a", "attributes": {"a": []}})
    )
    .unwrap();
    app.shutdown(Shutdown::Write).unwrap();
    let answers = std::io::read_to_string(app).unwrap();
    assert!(
        answers.lines().count() == 2
            && answers.contains("unknown field `guest_pid`")
            && answers.contains("\"line\":3"),
        "{answers}"
    );
    let (mut channel, mut length) = (host.accept().unwrap().0, [0; 4]);
    let frames = std::iter::repeat_with(|| {
        channel.read_exact(&mut length).unwrap();
        ciborium::from_reader::<Value, _>((&channel).take(u32::from_le_bytes(length).into()))
            .unwrap()
    });
    let frame = frames.take(20_000).find(|frame| frame["probe_source"] == "app.event").unwrap();
    assert_eq!(
        json!([frame["guest_pid"], frame["target"], frame["attributes"]]),
        json!([std::process::id(), "api.example:443", {"tokens": 812, "cost": "0.25"}])
    );
}
