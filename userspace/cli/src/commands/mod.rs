//! The commands, in groups.

pub mod contexts;
pub mod detect;
pub mod files;
pub mod system;
pub mod tables;
pub mod waiting;
