//! The process behind `crosswitness_lab::standin`. It ignores its arguments, which are there to
//! be read, and takes one order a line on standard input.

use std::{
    any::Any,
    fs::{self, File},
    io::{self, Read, Write},
    net::{TcpStream, UdpSocket},
    os::unix::net::{UnixListener, UnixStream},
    process::Command,
    thread,
};

use anyhow::{Context, Result, bail};
use crosswitness_lab::tap::Tap;

#[derive(Default)]
struct Vmm {
    tap: Option<Tap>,
    held: Vec<Box<dyn Any>>,
}

fn main() -> Result<()> {
    let mut vmm = Vmm::default();
    for order in io::stdin().lines() {
        match vmm.obey(&order?) {
            Ok(()) => println!("done"),
            Err(error) => println!("{error:#}"),
        }
    }
    Ok(())
}

impl Vmm {
    fn obey(&mut self, order: &str) -> Result<()> {
        match order.split(' ').collect::<Vec<_>>()[..] {
            ["tap", name] => {
                let tap = Tap::open(name)?;
                self.held.extend(self.tap.replace(tap).map(|earlier| Box::new(earlier) as _));
            }
            ["macvtap", path] => {
                self.tap = Some(Tap { file: File::options().read(true).write(true).open(path)? })
            }
            ["send", frame] => self.tap.as_ref().context("no TAP")?.send(&hex::decode(frame)?)?,
            ["listen", path] => self.held.push(Box::new(UnixListener::bind(path)?)),
            ["api", path, route, answer] => {
                serve(UnixListener::bind(path)?, route.into(), answer.into())
            }
            // As for a guest's vsock connection.
            ["dial", path, bytes] => {
                let mut stream = UnixStream::connect(path)?;
                stream.write_all(&hex::decode(bytes)?)?;
                self.held.push(Box::new(stream));
            }
            // As for an idle guest's heartbeats.
            ["beat", path, bytes, millis] => {
                let (mut stream, bytes) = (UnixStream::connect(path)?, hex::decode(bytes)?);
                let pause = std::time::Duration::from_millis(millis.parse()?);
                thread::spawn(move || {
                    while stream.write_all(&bytes).is_ok() {
                        thread::sleep(pause);
                    }
                });
            }
            ["knock", path] => drop(UnixStream::connect(path)),
            ["jail", root, user] => {
                std::os::unix::fs::chroot(root)?;
                std::env::set_current_dir("/")?;
                // SAFETY: it has no preconditions.
                let status = unsafe { libc::setuid(user.parse()?) };
                anyhow::ensure!(status == 0, io::Error::last_os_error());
            }
            // As whoever has escaped into it might.
            ["connect", to] => drop(TcpStream::connect(to)),
            ["udp", to] => drop(
                UdpSocket::bind(if to.starts_with('[') { "[::]:0" } else { "0.0.0.0:0" })?
                    .send_to(b"x", to),
            ),
            ["run", program, ref arguments @ ..] => {
                _ = Command::new(program).args(arguments).status()?
            }
            _ => bail!("unknown order"),
        }
        Ok(())
    }
}

/// Answers `GET route` with the file's content, and keeps the connection alive as the real ones do.
fn serve(listener: UnixListener, route: String, answer: String) {
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let mut request = [0; 512];
            let asked = stream.read(&mut request).is_ok()
                && request.starts_with(format!("GET {route} ").as_bytes());
            let _ = match fs::read_to_string(&answer).ok().filter(|_| asked) {
                Some(body) => {
                    write!(stream, "HTTP/1.1 200 \r\nContent-Length: {}\r\n\r\n{body}", body.len())
                }
                None => write!(stream, "HTTP/1.1 400 \r\nContent-Length: 0\r\n\r\n"),
            };
            let _ = stream.read(&mut request);
        }
    });
}
