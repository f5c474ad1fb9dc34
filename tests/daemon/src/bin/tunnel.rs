//! `tunnel DEVICE`: the guest's end of a tunnel. It prints the loopback port that it listens on.

use atomik_daemon_tests::tunnel::Tunnel;
use std::{env, fs::File, io, net::TcpListener, thread};

fn main() -> io::Result<()> {
    let device = env::args_os().nth(1).expect("a serial port");
    let tunnel = Tunnel::new(File::options().read(true).write(true).open(device)?);
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!("{}", listener.local_addr()?.port());
    let opener = tunnel.clone();
    thread::spawn(move || {
        for (number, stream) in (0..).zip(listener.incoming()) {
            opener.attach(number, stream.unwrap(), true);
        }
    });
    tunnel.run(None)
}
