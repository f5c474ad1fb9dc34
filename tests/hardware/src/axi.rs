//! A line for each transfer on the wrapper's AXI4-Lite port, with the reply that it is to get.

use crate::Design;
use anyhow::Result;
use atomik::{Atomik, Table};
use fastrand::Rng;

const TRANSFERS: usize = 4000;

// What a line tells the bench to do.
const READ: u8 = 0;
const WRITE: u8 = 1;
const STREAM: u8 = 2;
const RESET: u8 = 3;
/// A write, with a read of CONFIG that starts in the same cycle.
const BOTH: u8 = 4;

// The registers, by offset ÷ 4.
const ADDRESS: usize = 0;
const LOAD_LOW: usize = 1;
const LOAD_HIGH: usize = 2;
const ACCUM_LOW: usize = 3;
const ACCUM_HIGH: usize = 4;
const STATE_LOW: usize = 5;
const STATE_HIGH: usize = 6;
const STATUS: usize = 7;
const SWAP: usize = 8;
const CONFIG: usize = 9;

/// The registers in front of a table of the engine. `None` from a transfer is an error reply.
struct Wrapper {
    table: Table,
    registers: [u32; 10],
    banks: u32,
    /// For the fields' addresses, the bits that they have.
    masks: Vec<u64>,
}

impl Wrapper {
    fn new(design: &Design) -> Result<Self> {
        let table = Atomik::in_process().table(256)?;
        let defaults = design.fields.iter().flat_map(|f| f.cut(f.default));
        for (addr, word) in (0..).zip(defaults) {
            table.load(addr, word)?;
        }
        Ok(Self {
            table,
            registers: std::array::from_fn(|register| (register == CONFIG).into()),
            masks: design
                .fields
                .iter()
                .flat_map(|f| f.cut([u64::MAX; 4]))
                .collect(),
            banks: design.banks.clamp(1, 255) as u32,
        })
    }

    fn enabled(&self) -> bool {
        self.registers[CONFIG] == 1
    }

    fn write(&mut self, register: usize, strobes: u8, data: u32) -> Option<()> {
        let mask = u32::from_le_bytes([0, 1, 2, 3].map(|byte| ((strobes >> byte) & 1) * 0xff));
        let (kept, mask) = match register {
            SWAP => (ADDRESS, mask),
            CONFIG => (CONFIG, mask & 1),
            ..=ACCUM_HIGH => (register, mask),
            _ => return None,
        };
        self.registers[kept] = (self.registers[kept] & !mask) | (data & mask);
        let addr = self.registers[ADDRESS];
        let word = |low: usize| {
            let [low, high] = [low, low + 1].map(|half| u64::from(self.registers[half]));
            ((high << 32) | low) & self.masks.get(addr as usize).unwrap_or(&u64::MAX)
        };
        match register {
            _ if strobes == 0 => Some(()),
            LOAD_HIGH | ACCUM_HIGH | SWAP if !self.enabled() => None,
            LOAD_HIGH => self.table.load(addr, word(LOAD_LOW)).ok(),
            ACCUM_HIGH => self.table.accum(addr, word(ACCUM_LOW)).ok(),
            SWAP => self.table.swap(addr).ok().map(drop),
            _ => Some(()),
        }
    }

    fn read(&mut self, register: usize) -> Option<u32> {
        let addr = self.registers[ADDRESS];
        match register {
            STATE_LOW => {
                let state = self.table.read(addr).ok()?;
                self.registers[STATE_HIGH] = (state >> 32) as u32;
                Some(state as u32)
            }
            STATUS => {
                let clean = self.table.is_clean(addr).ok()?;
                Some((1 << 16) | (self.banks << 8) | u32::from(clean))
            }
            SWAP => Some(addr),
            _ => self.registers.get(register).copied(),
        }
    }

    fn stream(&self, design: &Design, random: &mut Rng) -> Result<String> {
        let ports = design.ports(random, 60);
        let mut first = 0;
        for (number, field) in design.fields.iter().enumerate() {
            for port in ports
                .iter()
                .filter(|port| self.enabled() && port.enabled && port.field == number)
            {
                for (addr, word) in (first..).zip(field.cut(port.delta)) {
                    self.table.accum(addr, word)?;
                }
            }
            first += field.width.div_ceil(64) as u32;
        }
        Ok(design.columns(&ports))
    }
}

/// Mostly a few addresses, so that each is seen again: cores, the ends of the RAM, and beyond it.
fn address(random: &mut Rng) -> u32 {
    match random.u8(..20) {
        0 => [256, 257, 1 << 31][random.usize(..3)],
        1..=2 => random.u32(..256),
        3..=7 => random.u32(253..256),
        8..=11 => random.u32(..2),
        _ => random.u32(..13),
    }
}

pub fn print(design: &Design, random: &mut Rng) -> Result<()> {
    let mut wrapper = Wrapper::new(design)?;
    for transfer in 0..TRANSFERS {
        if transfer % 1500 == 0 {
            wrapper = Wrapper::new(design)?;
            println!("{RESET} 0 0 0 0 0 0 0");
        }
        if design.banks > 0 && random.u8(..6) == 0 {
            println!("{STREAM} 0 0 0 0 {}", wrapper.stream(design, random)?);
        }
        let (writes, register) = match random.u8(..10) {
            0 => (random.bool(), random.usize(..16)),
            1..=4 => (false, [STATE_LOW, STATE_HIGH, STATUS][random.usize(..3)]),
            _ => (
                true,
                [
                    ADDRESS, LOAD_LOW, LOAD_HIGH, ACCUM_LOW, ACCUM_HIGH, ACCUM_HIGH, SWAP,
                ][random.usize(..7)],
            ),
        };
        let strobes = if random.u8(..10) == 0 {
            random.u8(..16)
        } else {
            15
        };
        let data = match register {
            ADDRESS | SWAP => address(random),
            CONFIG => random.u32(..) | u32::from(!wrapper.enabled()),
            _ => random.u32(..),
        };
        let (kind, data, failed) = if writes {
            let both = register != CONFIG && wrapper.enabled() && random.u8(..8) == 0;
            let failed = wrapper.write(register, strobes, data).is_none();
            (if both { BOTH } else { WRITE }, data, failed)
        } else {
            let data = wrapper.read(register);
            (READ, data.unwrap_or(0), data.is_none())
        };
        let (offset, response) = (4 * register, 2 * u8::from(failed));
        println!("{kind} {offset:x} {strobes:x} {data:x} {response} 0 0 0");
        if !wrapper.enabled() && random.u8(..20) == 0 {
            wrapper.write(CONFIG, 1, 1);
            println!("{WRITE} {:x} 1 1 0 0 0 0", 4 * CONFIG);
        }
    }
    Ok(())
}
