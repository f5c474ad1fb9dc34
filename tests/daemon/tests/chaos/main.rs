//! Five daemons serve clients while they, their links and a cluster of three NATS servers suffer
//! faults that a seed picks. `ATOMIK_SEED` repeats a run's faults, and `ATOMIK_FAULTS` is how many.

mod eventual;
mod history;
mod storm;
mod strong;
