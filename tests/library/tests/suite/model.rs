//! Random calls, with each result held against a plain array. `ATOMIK_SEED` repeats one run.

use super::table;
use atomik::{Batch, Context, Epoch, Error, Snapshot, Table, Watch};
use atomik_testkit::process::pin;
use fastrand::Rng;
use std::{collections::BTreeSet, ops::Range};

struct Run<'a> {
    table: &'a Table,
    random: Rng,
    model: Vec<Context>,
    /// The last epoch read, the states then, and the addresses whose state has moved since.
    mark: (Epoch, Vec<u64>, BTreeSet<u32>),
    watch: (Watch, Range<u32>),
    saved: Snapshot,
}

fn clean(state: u64) -> Context {
    Context {
        reference: state,
        accumulator: 0,
    }
}

impl Run<'_> {
    fn addr(&mut self) -> u32 {
        // Mostly a few, so that calls meet.
        let limit = if self.random.bool() { 4 } else { u32::MAX };
        self.random.u32(..self.table.len().min(limit))
    }

    /// Often small, so that deltas cancel and guards hold.
    fn value(&mut self) -> u64 {
        if self.random.bool() {
            self.random.u64(..4)
        } else {
            self.random.u64(..)
        }
    }

    fn states(&self) -> Vec<u64> {
        self.model.iter().map(|context| context.state()).collect()
    }

    fn batch(&mut self) {
        let (mut batch, mut model, mut results, mut failed) =
            (Batch::new(), self.model.clone(), vec![], None);
        let kinds = self.random.choice([1, 1, 6, 7]).unwrap();
        for index in 0..self.random.choice([1, 2, 8, 9, 33, 200]).unwrap() {
            let (addr, value) = (self.addr(), self.value());
            let context = &mut model[addr as usize];
            let (state, accumulator) = (context.state(), context.accumulator);
            let (_, after, result) = match self.random.u8(..kinds) {
                0 => (
                    batch.accum(addr, value),
                    Context {
                        accumulator: accumulator ^ value,
                        ..*context
                    },
                    None,
                ),
                1 => (batch.load(addr, value), clean(value), None),
                2 => (batch.read(addr), *context, Some(state)),
                3 => (batch.swap(addr), clean(state), Some(state)),
                4 => (batch.exchange(addr, value), clean(value), Some(state)),
                5 => (batch.accumulator(addr), *context, Some(accumulator)),
                _ => {
                    let expected = if self.random.u8(..) < 32 {
                        value
                    } else {
                        state
                    };
                    failed = failed.or((expected != state).then_some((index, state)));
                    (batch.expect(addr, expected), *context, None)
                }
            };
            *context = after;
            results.extend(result);
        }
        match self.table.apply(&batch) {
            Err(Error::Unexpected { index, found, .. }) => assert_eq!(Some((index, found)), failed),
            outcome => {
                assert_eq!((outcome.unwrap(), None), (results, failed));
                self.model = model;
            }
        }
    }

    fn changes(&mut self) {
        let (changes, states) = (
            self.table.changes_since(self.mark.0, u32::MAX).unwrap(),
            self.states(),
        );
        let (_, mut mirror, moved) =
            std::mem::replace(&mut self.mark, (changes.epoch(), states, BTreeSet::new()));
        for change in changes.iter() {
            assert!(
                moved.contains(&change.addr),
                "{} never changed",
                change.addr
            );
            assert_eq!(change.context, self.model[change.addr as usize]);
            mirror[change.addr as usize] = change.context.state();
        }
        assert_eq!(mirror, self.mark.1);
    }

    fn call(&mut self, lane: &atomik::Lane) {
        let (table, addr, value) = (self.table, self.addr(), self.value());
        let context = &mut self.model[addr as usize];
        match self.random.u8(..20) {
            0..4 => table
                .accum(addr, value)
                .map(|()| context.accumulator ^= value)
                .unwrap(),
            4..7 if lane.range().contains(&addr) => lane
                .accum(addr, value)
                .map(|()| context.accumulator ^= value)
                .unwrap(),
            7 => table
                .load(addr, value)
                .map(|()| *context = clean(value))
                .unwrap(),
            8 => assert_eq!(
                table.swap(addr).unwrap(),
                std::mem::replace(context, clean(context.state())).state()
            ),
            9 => assert_eq!(
                table.exchange(addr, value).unwrap(),
                std::mem::replace(context, clean(value)).state()
            ),
            10 => assert_eq!(table.accumulator(addr).unwrap(), context.accumulator),
            11..15 => self.batch(),
            15 => self.changes(),
            16 => {
                self.saved = table.checkpoint().unwrap();
                assert!(self.saved.iter().eq(self.model.iter().copied()));
                self.model = self.states().into_iter().map(clean).collect();
            }
            17 if value < 2 => table
                .restore(&self.saved)
                .map(|()| self.model = self.saved.iter().collect())
                .unwrap(),
            _ => assert_eq!(table.read(addr).unwrap(), context.state()),
        }
    }

    fn step(&mut self, lane: &atomik::Lane) {
        let before = self.states();
        self.call(lane);
        let after = self.states();
        let moved: Vec<_> = (0..self.table.len())
            .filter(|&a| before[a as usize] != after[a as usize])
            .collect();
        let (watch, range) = &self.watch;
        assert_eq!(
            watch.take().unwrap(),
            moved.iter().any(|addr| range.contains(addr))
        );
        self.mark.2.extend(moved);
    }
}

fn run(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let len = random.choice([1, 7, 64, 300, 2000]).unwrap();
    let table = &table(len);
    let watched = random.u32(..len);
    let watched = watched..len.min(watched + 3);
    let mut run = Run {
        table,
        random,
        model: vec![Context::default(); len as usize],
        mark: (Epoch::CREATION, vec![0; len as usize], BTreeSet::new()),
        watch: (table.watch(watched.clone()).unwrap(), watched),
        saved: table.snapshot().unwrap(),
    };
    // A thread on another CPU for each stretch leaves deltas in several shards.
    for cpu in 0..6 {
        let stretch = || {
            pin(cpu);
            let lane = table.lane(run.addr()..).unwrap();
            (0..80).for_each(|_| run.step(&lane));
        };
        let outcome = std::thread::scope(|scope| scope.spawn(stretch).join());
        assert!(outcome.is_ok(), "ATOMIK_SEED={seed}");
    }
    assert!(
        table.snapshot().unwrap().iter().eq(run.model),
        "ATOMIK_SEED={seed}"
    );
}

#[test]
fn random_calls_match_the_model() {
    match std::env::var("ATOMIK_SEED") {
        Ok(seed) => run(seed.parse().unwrap()),
        Err(_) => (0..24).for_each(run),
    }
}
