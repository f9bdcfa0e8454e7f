//! The guest program against a Unix socket, without eBPF. Real guests cover the rest.

use std::{
    io::Read,
    os::unix::net::{UnixListener, UnixStream},
    path::Path,
    process::{Child, Command, Stdio},
    time::Duration,
};

use crosswitness_common::frame::Frame;

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn guest(arguments: &str, socket: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_crosswitness-guest"));
    command.args(arguments.split(' ')).arg("--socket").arg(socket).stderr(Stdio::piped());
    command
}

fn frames(listener: &UnixListener) -> impl Iterator<Item = Frame> + use<> {
    socket2::SockRef::from(listener).set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let mut stream: UnixStream = listener.accept().unwrap().0;
    stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    std::iter::from_fn(move || {
        let mut length = [0; 4];
        stream.read_exact(&mut length).ok()?;
        Some(ciborium::from_reader((&stream).take(u32::from_le_bytes(length).into())).unwrap())
    })
    .take(20_000)
}

#[test]
fn it_depends_on_no_signer() {
    let tree = Command::new(env!("CARGO"))
        .args([
            "tree",
            "--locked",
            "--package",
            "crosswitness-guest",
            "--edges",
            "normal",
            "--prefix",
            "none",
        ])
        .output()
        .unwrap();
    let tree = String::from_utf8(tree.stdout).unwrap();
    let crates: Vec<&str> = tree.lines().filter_map(|line| line.split(' ').next()).collect();
    assert!(crates.contains(&"aya"), "{tree}");
    let signers = [
        "crosswitness-evidence",
        "25519",
        "hmac",
        "sha2",
        "signature",
        "digest",
        "rsa",
        "ecdsa",
        "openssl",
        "rustls",
    ];
    let found = crates
        .iter()
        .find(|name| **name == "ring" || signers.iter().any(|signer| name.contains(signer)));
    assert_eq!(found, None);
}

#[test]
fn polling_promises_no_network_and_what_was_buffered_arrives_after_a_redial() {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("host");
    let listener = UnixListener::bind(&socket).unwrap();
    let _guest = Running(guest("run --poll --heartbeat-ms 50", &socket).spawn().unwrap());
    let mut first = frames(&listener);
    let hello = first.next().unwrap();
    assert_eq!(
        (&*hello.probe_source, hello.declares, hello.heartbeat_ms),
        ("agent.hello", Some(vec![]), Some(50))
    );
    let child = Running(Command::new("sleep").arg("60").spawn().unwrap());
    let pid = child.0.id();
    let spawned = first.find(|frame| frame.guest_pid == pid).unwrap();
    assert_eq!(
        (&*spawned.probe_source, spawned.guest_ppid),
        ("process.spawned", Some(std::process::id()))
    );
    assert_eq!(
        first.find(|frame| frame.probe_source == "agent.heartbeat").unwrap().dropped,
        Some(0)
    );

    drop((first, listener, child));
    std::fs::remove_file(&socket).unwrap();
    let mut second = frames(&UnixListener::bind(&socket).unwrap());
    assert_eq!(second.next().unwrap().probe_source, "agent.hello");
    assert_eq!(second.find(|frame| frame.guest_pid == pid).unwrap().probe_source, "process.exited");
}

#[test]
fn declare_sends_one_frame_or_says_why_not() {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("host");
    let failure = |arguments: &str| {
        String::from_utf8(guest(arguments, &socket).output().unwrap().stderr).unwrap()
    };
    assert!(failure("declare --dst-addr ::1").contains("tcp needs --dst-port"));
    assert!(failure("declare --dst-addr ::1 --dst-port 1").contains("cannot reach"));

    let listener = UnixListener::bind(&socket).unwrap();
    assert_eq!(failure("declare --proto udp --dst-addr 192.0.2.10 --dst-port 53 --comm dig"), "");
    let sent: Vec<Frame> = frames(&listener).collect();
    let expected = Frame {
        proto: Some("udp".into()),
        dst_addr: Some("192.0.2.10".into()),
        dst_port: Some(53),
        ..Frame::new("net.connect_attempted", std::process::id(), "dig", sent[0].guest_monotonic_ns)
    };
    assert_eq!(sent, [expected]);
}
