//! Evidence for `docs/security.md`. All of it runs in the guest, against the loaded module.

pub mod board;
pub mod calls;
pub mod cell;
pub mod crew;
pub mod fuzz;
#[allow(unsafe_code)]
pub mod machine;
pub mod model;
#[allow(unsafe_code)]
pub mod ring;
pub mod scene;
pub mod stall;
