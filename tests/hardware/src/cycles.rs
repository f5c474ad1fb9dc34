//! A line for each cycle of the core: its inputs, and the outputs that are to show that cycle.

use crate::{Design, Value};
use anyhow::{ensure, Result};
use atomik::{Atomik, RollbackChain, Table};
use fastrand::Rng;
use std::collections::VecDeque;

const CYCLES: usize = 4000;

/// A field in the engine: a table with a context for each 64 bits.
struct Mirror<'a> {
    table: &'a Table,
    chain: RollbackChain<'a>,
    /// For each cycle that can be taken back, how long the chain was before it.
    steps: VecDeque<usize>,
}

impl<'a> Mirror<'a> {
    fn new(table: &'a Table) -> Self {
        Self {
            table,
            chain: RollbackChain::new(table),
            steps: VecDeque::new(),
        }
    }

    fn load(&mut self, words: impl Iterator<Item = u64>) -> atomik::Result<()> {
        *self = Self::new(self.table);
        (0..)
            .zip(words)
            .try_for_each(|(addr, word)| self.table.load(addr, word))
    }

    fn each(&self, call: fn(&Table, u32) -> atomik::Result<u64>) -> atomik::Result<Value> {
        let mut value = Value::default();
        for addr in 0..self.table.len() {
            value[addr as usize] = call(self.table, addr)?;
        }
        Ok(value)
    }
}

pub fn print(design: &Design, random: &mut Rng) -> Result<()> {
    let atomik = Atomik::in_process();
    let tables = design.fields.iter();
    let tables = tables.map(|field| atomik.table(field.width.div_ceil(64) as u32));
    let tables = tables.collect::<Result<Vec<_>, _>>()?;
    let mut mirrors: Vec<_> = tables.iter().map(Mirror::new).collect();
    let (mut data_out, mut percents, mut selected) = (Value::default(), [0; 6], 0);
    let (mut zeros, mut undone, mut dropped) = (0, 0, 0);

    for cycle in 0..CYCLES {
        // The mix changes, so that there are runs of each command, and spells with every bank busy.
        if cycle % 25 == 0 {
            percents = [4, 5, 5, 4, 5, 6].map(|n| [0, 0, 5, 30, 90, 100][random.usize(..n)]);
        }
        let [load, accumulate, read, swap, rollback, _] = percents.map(|p| random.u8(..100) < p);
        let reset = cycle == 0 || random.u8(..) < 2;
        if random.u8(..4) == 0 {
            selected = design.select(random);
        }
        let (data_in, ports) = (design.value(random), design.ports(random, percents[5]));

        let valid = !reset && (swap || (read && design.reads));
        if reset || valid {
            let mirror = mirrors.get(selected).filter(|_| !reset);
            data_out = mirror.map_or(Ok(Value::default()), |mirror| mirror.each(Table::read))?;
        }
        let mut zero = true;
        for (number, (field, mirror)) in design.fields.iter().zip(&mut mirrors).enumerate() {
            let chosen = number == selected;
            if reset {
                mirror.load(field.cut(field.default))?;
                continue;
            } else if chosen && load {
                mirror.load(field.cut(data_in))?;
            } else if chosen && swap {
                mirror.each(Table::swap)?;
                *mirror = Mirror::new(mirror.table);
            } else if chosen && rollback {
                if let Some(before) = mirror.steps.pop_back() {
                    mirror.chain.rollback(mirror.chain.len() - before)?;
                    undone += 1;
                }
            }
            let streamed = ports.iter().filter(|p| p.enabled && p.field == number);
            let own = (chosen && accumulate && !load).then_some(data_in);
            let before = mirror.chain.len();
            for delta in streamed.map(|port| port.delta).chain(own) {
                for (addr, word) in (0..).zip(field.cut(delta)) {
                    mirror.chain.accum(addr, word)?;
                }
            }
            if mirror.chain.len() > before {
                mirror.steps.push_back(before);
            }
            if mirror.steps.len() > design.depth {
                mirror.steps.pop_front();
                dropped += 1;
            }
            zero &= mirror.each(Table::accumulator)? == Value::default();
        }
        zeros += usize::from(zero);

        let bits =
            |bits: &[bool]| -> String { bits.iter().map(|&b| if b { '1' } else { '0' }).collect() };
        println!(
            "{} {selected:x} {} {} {} {}",
            bits(&[!reset, load, accumulate, read, swap, rollback]),
            design.hex(data_in),
            design.columns(&ports),
            bits(&[valid, zero]),
            design.hex(data_out),
        );
    }
    ensure!(
        zeros > 20 && zeros < CYCLES - 20,
        "the traffic hardly moves accumulator_zero"
    );
    ensure!(
        design.depth == 0 || undone > 20,
        "the traffic hardly rolls back"
    );
    ensure!(
        design.depth > CYCLES || dropped > 20,
        "the traffic hardly fills the history"
    );
    Ok(())
}
