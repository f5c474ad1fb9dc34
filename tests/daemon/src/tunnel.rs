//! TCP connections over one serial port, since a guest has no network.
//!
//! A frame is a connection's number (u32), a length (u32) and that many bytes. The first empty
//! frame from the guest opens the connection; any other closes it.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read, Write},
    net::{Shutdown, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

pub struct Tunnel {
    line: File,
    writing: Mutex<()>,
    streams: Mutex<HashMap<u32, TcpStream>>,
}

impl Tunnel {
    pub fn new(line: File) -> Arc<Self> {
        Arc::new(Self {
            line,
            writing: Mutex::default(),
            streams: Mutex::default(),
        })
    }

    fn send(&self, number: u32, bytes: &[u8]) -> io::Result<()> {
        let header = [number, bytes.len() as u32].map(u32::to_le_bytes).concat();
        let _turn = self.writing.lock().unwrap();
        (&self.line).write_all(&[&header, bytes].concat())
    }

    /// Carries `stream` as connection `number`; `announce` has the other end open its side.
    pub fn attach(self: &Arc<Self>, number: u32, mut stream: TcpStream, announce: bool) {
        stream.set_nodelay(true).unwrap();
        let copy = stream.try_clone().unwrap();
        self.streams.lock().unwrap().insert(number, copy);
        if announce {
            self.send(number, &[]).unwrap();
        }
        let tunnel = self.clone();
        thread::spawn(move || {
            let mut chunk = [0; 1 << 14];
            while let Ok(len @ 1..) = stream.read(&mut chunk) {
                tunnel.send(number, &chunk[..len])?;
            }
            tunnel.send(number, &[])
        });
    }

    /// Passes on what comes down the line, until that ends. New connections go to `port`.
    pub fn run(self: &Arc<Self>, port: Option<u16>) -> io::Result<()> {
        loop {
            let [mut number, mut len] = [[0; 4]; 2];
            (&self.line).read_exact(&mut number)?;
            (&self.line).read_exact(&mut len)?;
            let mut bytes = vec![0; u32::from_le_bytes(len) as usize];
            (&self.line).read_exact(&mut bytes)?;
            let number = u32::from_le_bytes(number);
            let streams = self.streams.lock().unwrap();
            let stream = streams.get(&number).map(TcpStream::try_clone).transpose()?;
            drop(streams);
            match (stream, port) {
                (Some(stream), _) if bytes.is_empty() => drop(stream.shutdown(Shutdown::Both)),
                (Some(mut stream), _) => drop(stream.write_all(&bytes)),
                (None, Some(port)) => {
                    self.attach(number, TcpStream::connect(("127.0.0.1", port))?, false);
                }
                (None, None) => unreachable!("the host opens no connection"),
            }
        }
    }
}
