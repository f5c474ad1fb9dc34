//! Strong nodes' histories are linearizable. Each write is a batch that sets one bit in both halves
//! of the table, and each node has a Redis client and a client of the library.

use crate::{
    history::{check, Read, Write},
    storm::{fault_count, Storm, MILD},
};
use atomik::{Access, Batch, Error, Table, Until};
use atomik_daemon_tests::{client::Client, daemon::Daemon, nats::Nats};
use atomik_testkit::eventually;
use nix::sys::signal::Signal;
use std::{
    sync::{
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
        Arc, Mutex,
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

const WAIT: Duration = Duration::from_millis(50);

enum Caller {
    Redis(Client),
    Library(Table),
}

/// The daemon's errors, as a Redis client gets them.
fn parse(reply: Option<String>) -> Result<Vec<u64>, Error> {
    let reply = reply.ok_or(Error::Disconnected)?;
    let errors = [Error::Unreachable, Error::Unconfirmed, Error::TimedOut];
    if reply.starts_with('-') {
        return Err(errors
            .into_iter()
            .find(|error| reply.ends_with(&error.to_string()))
            .expect(&reply));
    }
    let values = reply.split(' ').filter_map(|word| word.strip_prefix("0x"));
    Ok(values
        .map(|hex| u64::from_str_radix(hex, 16).unwrap())
        .collect())
}

impl Caller {
    /// A batch of ACCUMs of `delta`, or of READs.
    fn apply(&mut self, addresses: &[u32], delta: Option<u64>) -> Result<Vec<u64>, Error> {
        let (mut batch, mut lines) = (Batch::new(), String::from("MULTI\n"));
        for &addr in addresses {
            match delta {
                Some(delta) => (
                    batch.accum(addr, delta),
                    lines += &format!("ACCUM t {addr} {delta}\n"),
                ),
                None => (batch.read(addr), lines += &format!("READ t {addr}\n")),
            };
        }
        match self {
            Self::Redis(client) => parse(client.try_call(&(lines + "EXEC"))),
            Self::Library(table) => table.apply(&batch),
        }
    }

    fn wait(&mut self, addr: u32, old: u64) -> Result<u64, Error> {
        let line = format!("WAIT t {addr} DIFFERS {old} TIMEOUT {}", WAIT.as_millis());
        let outcome = match self {
            Self::Redis(client) => parse(client.try_call(&line)).map(|states| states[0]),
            Self::Library(table) => table.wait(addr, Until::differs(old), Some(WAIT)),
        };
        outcome.or_else(|error| matches!(error, Error::TimedOut).then_some(old).ok_or(error))
    }
}

#[derive(Default)]
struct Record {
    /// Of half the table.
    words: usize,
    next_bit: AtomicUsize,
    writes: Mutex<Vec<Write>>,
    reads: Mutex<Vec<Read>>,
    /// Each is a read of the word at that address.
    waits: Mutex<Vec<(usize, Read)>>,
    done: AtomicBool,
}

impl Record {
    fn write(&self, caller: &mut Caller) -> Result<(), Error> {
        let (bit, began) = (self.next_bit.fetch_add(1, Relaxed), Instant::now());
        if bit >= 64 * self.words {
            return Ok(());
        }
        let addresses = [bit / 64, bit / 64 + self.words].map(|addr| addr as u32);
        let outcome = caller.apply(&addresses, Some(1 << (bit % 64)));
        if !matches!(outcome, Err(Error::Unreachable)) {
            let ended = outcome.is_ok().then(Instant::now);
            self.writes
                .lock()
                .unwrap()
                .push(Write { bit, began, ended });
        }
        outcome.map(drop)
    }

    fn read(&self, caller: &mut Caller) -> Result<Vec<u64>, Error> {
        let began = Instant::now();
        let states = caller.apply(&Vec::from_iter(0..2 * self.words as u32), None)?;
        let (ended, (words, copy)) = (Instant::now(), states.split_at(self.words));
        assert_eq!(words, copy, "a read saw a part of a batch");
        self.reads.lock().unwrap().push(Read {
            words: words.into(),
            began,
            ended,
        });
        Ok(states)
    }

    fn wait(&self, caller: &mut Caller, seen: &[u64]) -> Result<(), Error> {
        let (addr, began) = (
            (self.next_bit.load(Relaxed) / 64).min(self.words - 1),
            Instant::now(),
        );
        let (words, ended) = (vec![caller.wait(addr as u32, seen[addr])?], Instant::now());
        self.waits.lock().unwrap().push((
            addr,
            Read {
                words,
                began,
                ended,
            },
        ));
        Ok(())
    }

    fn work(&self, mut caller: Caller) {
        let mut seen = vec![0; self.words];
        while !self.done.load(Relaxed) {
            let outcome = match fastrand::u8(..5) {
                0 | 1 => self.write(&mut caller),
                2 | 3 => self.read(&mut caller).map(|states| seen = states),
                _ => self.wait(&mut caller, &seen),
            };
            match outcome {
                Err(Error::Disconnected) => return,
                Err(Error::Unreachable | Error::Unconfirmed) | Ok(()) => {}
                Err(error) => panic!("{error}"),
            }
            thread::sleep(Duration::from_millis(fastrand::u64(..80)));
        }
    }

    fn start(
        self: &Arc<Self>,
        url: &str,
        convergence: &str,
        workers: &mut Vec<JoinHandle<()>>,
    ) -> Daemon {
        let daemon = Daemon::in_process(&["--nats", url, "--convergence", convergence]);
        daemon.create("t", 2 * self.words as u32);
        let table = daemon.connect().open_table("t", Access::ReadWrite).unwrap();
        for caller in [Caller::Redis(daemon.client()), Caller::Library(table)] {
            let record = self.clone();
            workers.push(thread::spawn(move || record.work(caller)));
        }
        daemon
    }

    /// Checks the whole table's history, and each word's with the waits.
    fn check(&self) -> Result<(), String> {
        let (writes, reads) = (self.writes.lock().unwrap(), self.reads.lock().unwrap());
        check(&writes, &reads)?;
        (0..self.words).try_for_each(|addr| {
            let here = writes.iter().filter(|write| write.bit / 64 == addr);
            let here: Vec<_> = here
                .map(|&write| Write {
                    bit: write.bit % 64,
                    ..write
                })
                .collect();
            let waits = self.waits.lock().unwrap();
            let waits = waits
                .iter()
                .filter(|wait| wait.0 == addr)
                .map(|wait| wait.1.clone());
            let reads = reads.iter().map(|read| Read {
                words: vec![read.words[addr]],
                ..*read
            });
            check(&here, &waits.chain(reads).collect::<Vec<_>>())
        })
    }
}

#[test]
fn strong_histories_are_linearizable() {
    let (mut storm, mut workers) = (Storm::new(), Vec::new());
    let record = Arc::new(Record {
        words: 32 + 8 * fault_count(),
        ..Record::default()
    });
    let mut start = |url: String| record.start(&url, "strong", &mut workers);
    let mut nodes: Vec<_> = storm.links.iter().map(|link| start(link.url())).collect();
    let acknowledged = || {
        record
            .writes
            .lock()
            .unwrap()
            .iter()
            .filter(|w| w.ended.is_some())
            .count()
    };
    let goes_on = || {
        let before = acknowledged();
        eventually(|| {
            acknowledged() > before + 100 || record.next_bit.load(Relaxed) > 64 * record.words
        });
    };
    goes_on();
    storm.rage(
        &MILD,
        |_| goes_on(),
        |node, signal, link| {
            nodes[node].server.signal(signal);
            if signal == Signal::SIGKILL {
                nodes[node] = start(link.url());
            }
        },
    );
    goes_on();
    record.done.store(true, Relaxed);
    workers
        .into_iter()
        .for_each(|worker| worker.join().unwrap());
    for node in &nodes {
        eventually(|| record.read(&mut Caller::Redis(node.client())).is_ok());
    }
    record.check().unwrap();
    let (reads, waits) = (
        record.reads.lock().unwrap().len(),
        record.waits.lock().unwrap().len(),
    );
    println!(
        "{} writes, {reads} reads and {waits} waits are linearizable",
        acknowledged()
    );
    assert!(acknowledged() > 100 && reads > 50 && waits > 20);
}

#[test]
fn eventual_histories_are_not() {
    let (nats, mut workers) = (Nats::alone(""), Vec::new());
    let record = Arc::new(Record {
        words: 256,
        ..Record::default()
    });
    let _nodes = [(); 3].map(|()| record.start(&nats.urls(), "eventual", &mut workers));
    eventually(|| {
        thread::sleep(Duration::from_millis(200));
        // A write that is under way is not on record yet, which is no fault of the daemon's.
        record
            .check()
            .is_err_and(|fault| !fault.contains("never made"))
    });
    record.done.store(true, Relaxed);
    workers
        .into_iter()
        .for_each(|worker| worker.join().unwrap());
    assert!(record.check().is_err());
}
