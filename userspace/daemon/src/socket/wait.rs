//! WAIT. Only [`Table::wait`] sees a state that lasts an instant, and it blocks; so each wait has
//! a thread, which a signal interrupts if its client leaves.

use super::command::Wait;
use anyhow::Result;
use atomik::{Error, Table};
use nix::sys::{pthread::pthread_kill, signal::Signal};
use std::{
    future::Future,
    io,
    os::unix::thread::JoinHandleExt,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};
use tokio::{
    signal::unix::{signal, SignalKind},
    sync::oneshot,
    time,
};

const INTERRUPT: Signal = Signal::SIGURG;

/// Gives the signal a handler for good; without one it would interrupt nothing.
pub fn prepare() -> io::Result<()> {
    signal(SignalKind::from_raw(INTERRUPT as i32)).map(drop)
}

/// Returns the state that ends the wait, or `None` if `abandoned` comes first.
pub async fn run(table: Arc<Table>, wait: Wait, abandoned: impl Future) -> Result<Option<u64>> {
    let (sender, mut result) = oneshot::channel();
    let start = Instant::now();
    let thread = thread::Builder::new().name("wait".into()).spawn(move || {
        while !sender.is_closed() {
            let left = wait.timeout.map(|all| all.saturating_sub(start.elapsed()));
            match table.wait(wait.addr, wait.until, left) {
                Err(Error::Interrupted) => {}
                state => return drop(sender.send(state)),
            }
        }
    })?;
    tokio::select! {
        state = &mut result => return Ok(Some(state??)),
        _ = abandoned => result.close(),
    }
    // A signal that comes just before the thread sleeps is lost, hence the loop.
    while !thread.is_finished() {
        let _ = pthread_kill(thread.as_pthread_t(), INTERRUPT);
        time::sleep(Duration::from_millis(10)).await;
    }
    Ok(None)
}
