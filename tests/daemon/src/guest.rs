//! A node on the real module, in a VM that a native test boots and gives commands to.

use crate::{server::Server, tunnel::Tunnel};
use atomik_testkit::eventually;
use nix::sys::signal::{killpg, Signal};
use std::{
    io::{BufRead, BufReader, Write},
    os::{
        fd::OwnedFd,
        unix::{
            net::{UnixListener, UnixStream},
            process::CommandExt,
        },
    },
    process::Command,
    thread,
};
use tempfile::TempDir;

pub struct Guest {
    vm: Server,
    control: BufReader<UnixStream>,
}

impl Guest {
    /// Its daemon will reach NATS at this loopback `port` of the host.
    pub fn boot(port: u16) -> Self {
        let folder = TempDir::new().unwrap();
        let mut boot = Command::new("tests/harness/boot");
        boot.args(["--cpus", "2", "--memory", "512M", "--timeout", "600"]);
        let listeners = ["nats", "control"].map(|name| {
            let path = folder.path().join(name);
            let chardev = format!("socket,id={name},path={}", path.display());
            let device = format!("virtserialport,chardev={name},name={name}");
            for argument in ["-chardev", &chardev, "-device", &device] {
                boot.args(["--qemu", argument]);
            }
            UnixListener::bind(path).unwrap()
        });
        let mut vm = Server::spawn(boot.arg("tests/daemon/guest-node").process_group(0));
        let [nats, control] = listeners.map(|listener| {
            listener.set_nonblocking(true).unwrap();
            let mut accepted = None;
            eventually(|| {
                assert!(vm.is_running());
                accepted = listener.accept().ok();
                accepted.is_some()
            });
            accepted.unwrap().0
        });
        thread::spawn(move || Tunnel::new(OwnedFd::from(nats).into()).run(Some(port)));
        let control = BufReader::new(control);
        let mut guest = Self { vm, control };
        guest.outcome();
        guest
    }

    fn outcome(&mut self) -> (bool, String) {
        let mut output = String::new();
        for line in (&mut self.control).lines().map(Result::unwrap) {
            match line.strip_prefix("status ") {
                Some(status) => return (status == "0", output.trim().into()),
                None => output += &(line + "\n"),
            }
        }
        panic!("the guest has stopped");
    }

    /// Runs a line of shell, which must succeed, and returns its output.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> String {
        writeln!(self.control.get_mut(), "{line}").unwrap();
        let (succeeded, output) = self.outcome();
        assert!(succeeded, "{line}: {output}");
        output
    }

    /// Ends the guest with no warning to its programs, and checks that its kernel saw no fault.
    pub fn power_off(mut self) {
        writeln!(self.control.get_mut(), "poweroff").unwrap();
        assert!(self.vm.wait().success());
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        if self.vm.is_running() {
            let _ = killpg(self.vm.pid(), Signal::SIGTERM);
            self.vm.wait();
        }
    }
}
