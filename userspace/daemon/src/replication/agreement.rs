//! Whether the other nodes' checks agree with what this node holds.
//!
//! Nodes that have read a stream up to the same message must hold the same. A reader that finds
//! messages purged is the exception, until it has also read what replaced them. It is not *sure*
//! then, and neither gives a summary nor takes a differing one for proof.

use super::{
    check::{self, Check},
    ledger::Ledger,
};
use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};
use tokio::{sync::watch, time::Instant};

/// Some node sends a check about this often. One that agrees spares all others theirs.
const EVERY: Duration = Duration::from_secs(2);
/// How long a node that has no proof of the stream's being whole waits for an objection.
const HEARING: Duration = Duration::from_secs(3);
/// An objection that is not repeated for this long is from a node that is gone.
const LAPSE: Duration = Duration::from_secs(8);
const SOON: Duration = Duration::from_millis(100);
const MAX_HISTORY: usize = 4096;
const MAX_OBJECTIONS: usize = 1024;

struct Objection {
    heard: Instant,
    /// In contexts.
    distance: u64,
    other_domain: bool,
}

/// What is known of the stream as it was first read.
#[derive(PartialEq)]
enum Proof {
    /// It has no gap and no check, so nothing suggests a loss.
    Needless,
    /// With the time at which the others were asked.
    Wanted(Option<Instant>),
    /// A node in step held the same.
    Given,
}

pub struct Agreement {
    own: u64,
    domain: u64,
    /// From which sequence number on the ledger had which digest.
    history: VecDeque<(u64, u64)>,
    sure_from: Option<u64>,
    /// Whether the stream's past has been read. Objections in it are over.
    joined: bool,
    proof: Proof,
    /// Whether the stream is one that nodes were in step with; `None` until something tells.
    /// An emptied one begins with what restarted nodes hand over, and with their questions.
    established: Option<bool>,
    /// By sender.
    objections: HashMap<u64, Objection>,
    /// Whether there has been an objection since the stream was read from its start.
    pub disputed: bool,
    /// When this node's next check is due, and whether no other node's will do instead.
    due: watch::Sender<Instant>,
    owed: bool,
    /// Whether this node has sent its summary since the last new objection.
    answered: bool,
    number: u64,
}

impl Agreement {
    pub fn new(own: u64) -> Self {
        Self {
            own,
            domain: 0,
            history: VecDeque::new(),
            sure_from: None,
            joined: false,
            proof: Proof::Needless,
            established: None,
            objections: HashMap::new(),
            disputed: false,
            due: watch::Sender::new(Instant::now()),
            answered: false,
            owed: true,
            number: 0,
        }
    }

    /// For a reading of a stream from its start.
    pub fn begin(&mut self, domain: &str, ledger: &Ledger) {
        *self = Self {
            domain: twox_hash::XxHash3_64::oneshot(domain.as_bytes()),
            history: [(0, ledger.digest())].into(),
            objections: std::mem::take(&mut self.objections),
            ..Self::new(self.own)
        };
    }

    /// A time up to `most`, which differs from node to node and from check to check.
    pub fn jitter(&self, most: Duration) -> Duration {
        most * (check::hash([self.own, self.number]) % 1024) as u32 / 1024
    }

    /// Notes the ledger's digest after the message `sequence`.
    pub fn record(&mut self, sequence: u64, digest: u64) {
        if self.history.back().is_none_or(|last| last.1 != digest) {
            if self.history.len() == MAX_HISTORY {
                self.history.pop_front();
            }
            self.history.push_back((sequence, digest));
        }
    }

    /// Notes that messages were missing from the stream.
    pub fn skipped(&mut self) {
        self.sure_from = None;
        if self.joined {
            self.owe_soon();
        } else {
            self.proof = Proof::Wanted(None);
        }
    }

    /// Notes that all is read, up to `sequence`, that the stream held after the last gap was seen.
    pub fn assure(&mut self, sequence: u64) {
        self.sure_from.get_or_insert(sequence);
        self.joined = true;
    }

    /// Notes a message that another origin has published itself.
    pub fn written(&mut self) {
        self.established.get_or_insert(true);
    }

    pub fn is_established(&self) -> bool {
        self.established == Some(true)
    }

    /// Notes another reason to think that the stream has lost something.
    pub fn suspect(&mut self) {
        if self.proof == Proof::Needless {
            self.proof = Proof::Wanted(None);
        }
    }

    fn hasten(&self, within: Duration) {
        let due = Instant::now() + self.jitter(within);
        self.due.send_modify(|old| *old = due.min(*old));
    }

    fn postpone(&self, wait: Duration) {
        self.due
            .send_replace(Instant::now() + wait + self.jitter(wait / 2));
    }

    /// Has this node send its next check, whatever the others send.
    pub fn owe(&mut self) {
        self.owed = true;
    }

    pub fn owe_soon(&mut self) {
        self.owe();
        self.hasten(SOON);
    }

    /// Returns whether the check agrees.
    pub fn hear(&mut self, check: &Check, ledger: &Ledger) -> bool {
        self.number = check.number;
        self.established = Some(check.settled || self.is_established());
        let other_domain = check.domain != self.domain;
        let Some(summary) = check.summary else {
            return false;
        };
        let index = self.history.partition_point(|entry| entry.0 <= summary.at);
        let digest = index.checked_sub(1).map(|index| self.history[index].1);
        let agrees = !other_domain && digest == Some(summary.digest);
        if !self.joined {
            self.proof = match agrees && check.settled {
                true => Proof::Given,
                false => Proof::Wanted(None),
            };
        } else if check.sender == self.own {
            // It is no other node's opinion.
        } else if agrees {
            self.objections.remove(&check.sender);
            if !check.settled {
                // Two nodes that are not in step must not answer each other for ever.
                if !self.owed {
                    self.hasten(SOON);
                }
                return true;
            }
            if matches!(self.proof, Proof::Wanted(_)) {
                self.proof = Proof::Given;
            }
            if !self.owed {
                self.postpone(EVERY);
            }
        } else if other_domain
            || digest.is_some() && self.sure_from.is_some_and(|from| from <= summary.at)
        {
            let distance = summary.sketch.distance(&ledger.summary(0).sketch);
            self.object(check.sender, other_domain, distance);
        }
        agrees
    }

    fn object(&mut self, sender: u64, other_domain: bool, distance: u64) {
        self.objections.retain(|_, old| old.heard.elapsed() < LAPSE);
        if self.objections.len() == MAX_OBJECTIONS {
            return;
        }
        let objection = Objection {
            heard: Instant::now(),
            distance,
            other_domain,
        };
        if self.objections.insert(sender, objection).is_none() {
            self.answered = false;
            self.hasten(SOON);
        }
        self.owe();
        self.disputed |= !other_domain;
    }

    pub fn due(&self) -> watch::Receiver<Instant> {
        self.due.subscribe()
    }

    pub fn is_answered(&self) -> bool {
        self.answered
    }

    /// This node's check, when it has read up to `sequence`.
    pub fn check(&self, sequence: u64, ledger: &Ledger, settled: bool, full: bool) -> Check {
        Check {
            sender: self.own,
            domain: self.domain,
            number: self.number.wrapping_add(1),
            settled,
            full,
            summary: self.sure_from.map(|_| ledger.summary(sequence)),
        }
    }

    /// Notes that NATS has stored a check of this node's.
    pub fn sent(&mut self, check: &Check) {
        if check.summary.is_none() {
            self.owe();
            return self.postpone(SOON);
        }
        if self.proof == Proof::Wanted(None) {
            self.proof = Proof::Wanted(Some(Instant::now()));
        }
        // A node that is not in step says so again sooner, until it has said that it is.
        self.postpone(if check.settled { EVERY } else { EVERY / 2 });
        (self.owed, self.answered) = (!check.settled, true);
    }

    /// Whether the stream was shown to be whole, or the others have had their time to object.
    pub fn is_heard(&self) -> bool {
        match self.proof {
            Proof::Wanted(asked) => asked.is_some_and(|asked| asked.elapsed() > HEARING),
            _ => true,
        }
    }

    fn standing(&self) -> impl Iterator<Item = &Objection> {
        let all = self.objections.values();
        all.filter(|objection| objection.heard.elapsed() < LAPSE)
    }

    /// In how many contexts, about, the farthest other node differs.
    pub fn distance(&self) -> u64 {
        self.standing().map(|o| o.distance).max().unwrap_or(0)
    }

    pub fn objection(&self) -> Option<&'static str> {
        let other_domain = self.standing().map(|o| o.other_domain).max()?;
        Some(match other_domain {
            true => {
                "other nodes use a stream of the same name in another JetStream domain: give all \
                 nodes the same --nats-domain, and delete the other domain's stream"
            }
            false => "another node holds something else; repairing",
        })
    }
}
