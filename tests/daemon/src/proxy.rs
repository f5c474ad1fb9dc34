//! A link between one daemon and NATS that counts bytes, and that can be cut, or made to drop,
//! repeat and delay the messages of replication.

use crate::nats;
use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        Arc, Mutex,
    },
    thread,
};

#[derive(Default)]
pub struct Link {
    /// Whether to mistreat messages.
    pub faulty: AtomicBool,
    /// Whether the server is to seem to be of version 2.9.
    pub old: AtomicBool,
    /// Toward NATS, and from it: how many were dropped, repeated and delayed.
    pub faults: [[AtomicU64; 3]; 2],
    /// Toward NATS, and from it.
    pub bytes: [AtomicU64; 2],
    /// `None` while it is cut.
    streams: Mutex<Option<Vec<TcpStream>>>,
}

pub struct Proxy {
    pub port: u16,
    pub link: Arc<Link>,
}

/// One operation of the NATS protocol, and whether it is a table's message or its acknowledgement.
fn operation(reader: &mut impl BufRead) -> io::Result<(Vec<u8>, bool)> {
    let mut line = String::new();
    reader.read_line(&mut line)?;
    let words: Vec<_> = line.split_whitespace().collect();
    let mut payload = Vec::new();
    let ours = match words[..] {
        [] => return Err(io::ErrorKind::UnexpectedEof.into()),
        ["PUB" | "HPUB" | "MSG" | "HMSG", subject, .., len] if line.ends_with('\n') => {
            payload.resize(len.parse::<usize>().unwrap() + 2, 0);
            reader.read_exact(&mut payload)?;
            subject.starts_with("atomik.") || payload.starts_with(b"{\"stream\":")
        }
        _ => false,
    };
    Ok(([line.as_bytes(), &payload].concat(), ours))
}

impl Link {
    fn relay(&self, from: impl Read, mut to: &TcpStream, direction: usize) -> io::Result<()> {
        let mut reader = BufReader::new(from);
        // Each with the number of messages that are still to overtake it.
        let mut delayed: Vec<(u8, Vec<u8>)> = Vec::new();
        loop {
            let (mut bytes, ours) = operation(&mut reader)?;
            if self.old.load(Relaxed) && bytes.starts_with(b"INFO ") {
                let info = String::from_utf8_lossy(&bytes);
                let (before, after) = info.split_once(r#""version":""#).unwrap();
                let after = after.split_once('"').unwrap().1;
                bytes = format!(r#"{before}"version":"2.9.10"{after}"#).into();
            }
            self.bytes[direction].fetch_add(bytes.len() as u64, Relaxed);
            let count = |fault: usize| self.faults[direction][fault].fetch_add(1, Relaxed);
            match (ours && self.faulty.load(Relaxed)).then(|| fastrand::u8(..100)) {
                Some(..3) => drop(count(0)),
                Some(3..20) => {
                    count(1);
                    to.write_all(&bytes)?;
                    delayed.push((fastrand::u8(1..20), bytes));
                }
                Some(20..23) => {
                    count(2);
                    delayed.push((fastrand::u8(2..20), bytes));
                }
                _ => to.write_all(&bytes)?,
            }
            for (left, bytes) in delayed.iter_mut().filter(|_| ours) {
                *left -= 1;
                if *left == 0 {
                    to.write_all(bytes)?;
                }
            }
            delayed.retain(|&(left, _)| left > 0);
        }
    }

    fn connect(self: &Arc<Self>, client: TcpStream, port: u16) -> io::Result<()> {
        let Some(streams) = &mut *self.streams.lock().unwrap() else {
            return Ok(());
        };
        let ends = [client, TcpStream::connect(("127.0.0.1", port))?];
        for direction in [0, 1] {
            let from = ends[direction].try_clone()?;
            let (to, link) = (ends[1 - direction].try_clone()?, self.clone());
            to.set_nodelay(true)?;
            thread::spawn(move || {
                let _ = link.relay(from, &to, direction);
                to.shutdown(Shutdown::Both)
            });
        }
        streams.extend(ends);
        Ok(())
    }
}

impl Proxy {
    /// Connections go to the servers on `ports` in turn, starting with the one at `first`.
    pub fn start(ports: &[u16], first: usize) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let link = Arc::<Link>::default();
        let (shared, ports) = (link.clone(), ports.to_vec());
        thread::spawn(move || {
            for (client, &port) in listener.incoming().zip(ports.iter().cycle().skip(first)) {
                let _ = shared.connect(client.unwrap(), port);
            }
        });
        let proxy = Self { port, link };
        proxy.mend();
        proxy
    }

    pub fn url(&self) -> String {
        nats::url(self.port)
    }

    pub fn sent(&self) -> u64 {
        self.link.bytes[0].load(Relaxed)
    }

    pub fn cut(&self) {
        let streams = self.link.streams.lock().unwrap().take();
        for stream in streams.into_iter().flatten() {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }

    pub fn mend(&self) {
        self.link.streams.lock().unwrap().get_or_insert_default();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.cut();
    }
}
