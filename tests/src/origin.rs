//! Servers on loopback for what goes through a gateway, and a VMM's side of hybrid vsock.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{Shutdown, TcpListener},
    os::unix::net::UnixListener,
    path::Path,
    sync::{Arc, Mutex},
    thread,
};

use anyhow::Result;

fn serve<S: Send + 'static>(
    mut accept: impl FnMut() -> io::Result<S> + Send + 'static,
    talk: impl Fn(S) -> io::Result<()> + Clone + Send + 'static,
) {
    thread::spawn(move || {
        while let Ok(stream) = accept() {
            let talk = talk.clone();
            thread::spawn(move || talk(stream));
        }
    });
}

/// Says nothing until its client has ended, and then all that it heard, in capitals. Returns its address.
pub fn shouter() -> Result<String> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?.to_string();
    serve(
        move || listener.accept(),
        |(mut stream, _)| {
            let mut heard = Vec::new();
            stream.read_to_end(&mut heard)?;
            stream.write_all(&heard.to_ascii_uppercase())
        },
    );
    Ok(address)
}

/// Plays a guest that does likewise on each port but 1, after saying the port.
pub fn shouting_guest(socket: &Path) -> Result<()> {
    let listener = UnixListener::bind(socket)?;
    serve(
        move || listener.accept(),
        |(stream, _)| {
            let (mut reader, mut order, mut heard) =
                (BufReader::new(&stream), String::new(), Vec::new());
            reader.read_line(&mut order)?;
            let Some(port) = order.trim().strip_prefix("CONNECT ").filter(|port| *port != "1")
            else {
                return Ok(());
            };
            (&stream).write_all(format!("OK 1073741824\n{port}:").as_bytes())?;
            reader.read_to_end(&mut heard)?;
            (&stream).write_all(&heard.to_ascii_uppercase())
        },
    );
    Ok(())
}

/// An HTTP server that answers `hello`, and keeps every byte of each connection.
pub struct Origin {
    pub address: String,
    pub heard: Arc<Mutex<Vec<String>>>,
}

impl Origin {
    pub fn new() -> Result<Self> {
        let (listener, heard) =
            (TcpListener::bind("127.0.0.1:0")?, Arc::<Mutex<Vec<String>>>::default());
        let (address, kept) = (listener.local_addr()?.to_string(), heard.clone());
        serve(
            move || listener.accept(),
            move |(stream, _)| {
                let (mut reader, mut text) = (BufReader::new(&stream), String::new());
                while !text.ends_with("\r\n\r\n") && reader.read_line(&mut text)? != 0 {}
                (&stream).write_all(
                    b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\nConnection: close\r\n\r\nhello\n",
                )?;
                stream.shutdown(Shutdown::Write)?;
                reader.read_to_string(&mut text)?;
                kept.lock().expect("nobody panics with it").push(text);
                Ok(())
            },
        );
        Ok(Self { address, heard })
    }
}

/// Sends all of it, ends its own side, and returns all of the answer.
pub fn exchange(stream: impl Into<socket2::Socket>, bytes: impl AsRef<[u8]>) -> Result<String> {
    let (mut stream, mut answer) = (stream.into(), Vec::new());
    // A refusal may come as a reset.
    let _ = stream.write_all(bytes.as_ref()).and_then(|()| stream.shutdown(Shutdown::Write));
    let _ = stream.read_to_end(&mut answer);
    Ok(String::from_utf8_lossy(&answer).into())
}
