//! Servers for atomikd's tests and benchmarks. Each is started here, listens on loopback or on a
//! socket in a temporary folder, and is killed when it is dropped.

pub mod client;
pub mod daemon;
pub mod guest;
pub mod loss;
pub mod native;
pub mod nats;
pub mod proxy;
pub mod redis;
pub mod server;
pub mod tunnel;
