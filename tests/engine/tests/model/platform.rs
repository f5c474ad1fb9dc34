//! The engine's surroundings, made of loom's types.

use crate::engine::{self, Event, Result};
use loom::sync::{
    atomic::{fence, AtomicU64, Ordering::*},
    Mutex,
};
use std::{cell::Cell, rc::Rc};

pub const CPUS: usize = 2;

thread_local! {
    /// Only for making the shards, before the race. In the race a writer names its CPU.
    pub static CURRENT_CPU: Cell<usize> = const { Cell::new(0) };
}

pub struct Model;

impl engine::Platform for Model {
    type Array<T> = Vec<T>;
    type Lock<T> = Mutex<T>;
    type PerCpu<T> = [Mutex<T>; CPUS];
    type Here = usize;
    type Word = AtomicU64;
    type LaneMemory = Rc<LaneMemory>;
    type Signal = Rc<Cell<Option<Event>>>;

    fn array<T>(len: usize, fill: impl FnMut() -> T) -> Result<Vec<T>> {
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

    /// Weaker than the real one, so that it cannot stand in for `fence_everywhere`.
    fn fence() {
        fence(AcqRel);
    }

    /// An interrupt on one side and a compiler barrier on the other order what a full fence on
    /// each side orders. The lane's owner has the other one, which does nothing without this.
    fn fence_everywhere() {
        fence(SeqCst);
    }
}

impl<T> engine::Lock<T> for Mutex<T> {
    fn new(value: T) -> Result<Self> {
        Ok(Self::new(value))
    }

    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        f(&mut self.lock().unwrap())
    }
}

impl<T> engine::PerCpu<T> for [Mutex<T>; CPUS] {
    type Here = usize;

    fn new(mut fill: impl FnMut() -> T) -> Result<Self> {
        Ok(std::array::from_fn(|_| Mutex::new(fill())))
    }

    fn with<R>(&self, cpu: usize, f: impl FnOnce(&mut T) -> R) -> R {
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

#[derive(Default)]
pub struct LaneMemory {
    pub gate: AtomicU64,
    pub words: [AtomicU64; 2],
}

impl engine::LaneMemory for Rc<LaneMemory> {
    fn word(&self, index: usize) -> u64 {
        self.words[index].load(Relaxed)
    }

    fn set_gate(&self, gate: u64) {
        self.gate.store(gate, Relaxed);
    }
}

impl engine::Signal for Rc<Cell<Option<Event>>> {
    fn raise(&self, event: Event) {
        self.set(Some(event));
    }

    fn clear(&self) {
        self.set(None);
    }
}
