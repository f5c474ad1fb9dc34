//! The engine's surroundings, made of loom's types.

use crate::{
    engine::{self, Event, Hint, Place, Result},
    protocol,
};
use loom::sync::{
    atomic::{fence, AtomicU64, Ordering::*},
    Mutex,
};
use std::{cell::Cell, rc::Rc};

pub const CPUS: usize = 2;

thread_local! {
    /// Only for making the shards, before the race. In the race a writer names its CPU.
    pub static CURRENT_CPU: Cell<usize> = const { Cell::new(0) };
    /// Whether locks and barriers are as they must be where a lock can be refused.
    pub static KILLABLE: Cell<bool> = const { Cell::new(false) };
    pub static OUT_OF_MEMORY: Cell<bool> = const { Cell::new(false) };
    pub static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    pub static CPU_LOCKS_TAKEN: Cell<usize> = const { Cell::new(0) };
}

loom::thread_local! {
    pub static DYING: Cell<bool> = Cell::new(false);
}

pub struct Model;

impl engine::Platform for Model {
    type Array<T> = Vec<T>;
    type Lock<T> = Mutex<T>;
    type PerCpu<T> = [Mutex<T>; CPUS];
    type Here = usize;
    type Word = AtomicU64;
    type Figure = Cell<u64>;
    type LaneMemory = Rc<LaneMemory>;
    type BoardMemory = Rc<Board>;
    type Signal = Rc<Signal>;
    type Quota = ();

    fn array<T>(len: usize, fill: impl FnMut() -> T) -> Result<Vec<T>> {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        if OUT_OF_MEMORY.get() {
            return Err(engine::Error::NoMemory);
        }
        Ok(std::iter::repeat_with(fill).take(len).collect())
    }

    fn cpus() -> usize {
        CPUS
    }

    fn current_cpu() -> usize {
        CURRENT_CPU.get()
    }

    fn random() -> u64 {
        1
    }

    fn clamp(index: usize, _len: usize) -> usize {
        index
    }

    fn element<T>(slice: &mut [T], index: usize) -> Option<&mut T> {
        slice.get_mut(index)
    }

    /// Weaker than the real one, so that it cannot stand in for `fence_owners`.
    fn fence() {
        fence(if KILLABLE.get() { SeqCst } else { AcqRel });
    }

    /// An interrupt on one side and a compiler barrier on the other order what a full fence on
    /// each side orders. The lane's owner has the other one, which does nothing without this.
    fn fence_owners(_: engine::Each<'_, Self::LaneMemory>) {
        fence(SeqCst);
    }
}

impl<T> engine::Lock<T> for Mutex<T> {
    fn new(value: T) -> Result<Self> {
        Ok(Self::new(value))
    }

    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> Result<R> {
        if !KILLABLE.get() {
            return Ok(f(&mut self.lock().unwrap()));
        }
        let guard = match DYING.with(Cell::get) {
            true => self.try_lock().ok(),
            false => self.lock().ok(),
        };
        let result = guard.map(|mut guard| f(&mut guard));
        fence(SeqCst);
        result.ok_or(engine::Error::Killed)
    }
}

impl<T> engine::PerCpu<T> for [Mutex<T>; CPUS] {
    type Here = usize;

    fn new(mut fill: impl FnMut() -> T) -> Result<Self> {
        Ok(std::array::from_fn(|_| Mutex::new(fill())))
    }

    fn with<R>(&self, cpu: usize, f: impl FnOnce(&mut T) -> R) -> R {
        CPU_LOCKS_TAKEN.set(CPU_LOCKS_TAKEN.get() + 1);
        f(&mut self[cpu].lock().unwrap())
    }

    fn with_local<R>(&self, cpu: &mut usize, f: impl FnOnce(&mut T) -> R) -> R {
        self.with(*cpu, f)
    }
}

impl engine::Word for AtomicU64 {
    fn new(value: u64) -> Self {
        Self::new(value)
    }

    fn load(&self) -> u64 {
        self.load(Relaxed)
    }

    fn store(&self, value: u64) {
        self.store(value, Relaxed);
    }
}

/// Loom takes no step for these. Its threads take turns on one of the system's.
impl engine::Word for Cell<u64> {
    fn new(value: u64) -> Self {
        Self::new(value)
    }

    fn load(&self) -> u64 {
        self.get()
    }

    fn store(&self, value: u64) {
        self.set(value);
    }
}

pub struct LaneMemory {
    pub header: Vec<AtomicU64>,
    pub words: [AtomicU64; 2],
    /// The owner's own: what it last left in each common word.
    pub last: [Cell<Option<u64>>; 2],
}

impl LaneMemory {
    pub fn new(adaptive: bool) -> Self {
        let header = 0..if adaptive { Hint::END } else { 1 };
        Self {
            header: header.map(|_| AtomicU64::new(0)).collect(),
            words: Default::default(),
            last: Default::default(),
        }
    }
}

impl engine::LaneMemory for Rc<LaneMemory> {
    fn word(&self, index: usize) -> u64 {
        self.words[index].load(Relaxed)
    }

    fn set_gate(&self, gate: u64) {
        self.header[0].store(gate, Relaxed);
    }

    fn set_hint(&self, index: usize, value: u64) {
        self.header[index].store(value, Release);
    }
}

/// One bell, and the three words of each context.
#[derive(Default)]
pub struct Board(AtomicU64, [[AtomicU64; 3]; 2]);

impl Board {
    pub fn cell(&self, addr: u32) -> protocol::Cell<'_> {
        let [seq, rest, common] = &self.1[addr as usize];
        protocol::Cell { seq, rest, common }
    }
}

impl engine::BoardMemory for Rc<Board> {
    type Word = AtomicU64;

    fn word(&self, place: Place) -> Option<&AtomicU64> {
        Some(match place {
            Place::Bell(_) => &self.0,
            Place::Seq(addr) => self.cell(addr).seq,
            Place::Rest(addr) => self.cell(addr).rest,
            Place::Common(addr) => self.cell(addr).common,
        })
    }
}

impl engine::SharedWord for AtomicU64 {
    fn acquire(&self) -> u64 {
        self.load(Acquire)
    }

    fn release(&self, value: u64) {
        self.store(value, Release);
    }

    fn exchange(&self, value: u64) -> u64 {
        self.swap(value, AcqRel)
    }
}

#[derive(Default)]
pub struct Signal {
    pub event: Cell<Option<Event>>,
    pub abandoned: Cell<bool>,
}

impl engine::Signal for Rc<Signal> {
    fn raise(&self, event: Event) {
        self.event.set(Some(event));
    }

    fn clear(&self) {
        self.event.set(None);
    }

    fn is_abandoned(&self) -> bool {
        self.abandoned.get()
    }
}
