//! Each job has a thread and a runtime of its own, so that a busy one delays no other.

use anyhow::{anyhow, Result};
use std::{future::Future, thread, time::Duration};
use tokio::{runtime, task::LocalSet};
use tokio_util::sync::CancellationToken;

/// Runs `future`, and the local tasks that it spawns, on this thread.
pub fn block_on(future: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(4)
        .thread_keep_alive(Duration::from_secs(1 << 30))
        .build()?;
    let result = LocalSet::new().block_on(&runtime, future);
    // A look-up of a host name may still be blocking.
    runtime.shutdown_background();
    result
}

pub struct Job {
    /// Cancelled to stop the job, and by the job's end.
    stop: CancellationToken,
    thread: thread::JoinHandle<Result<()>>,
}

impl Job {
    pub fn start<F: Future<Output = Result<()>>>(
        name: &str,
        body: impl FnOnce(CancellationToken) -> F + Send + 'static,
    ) -> Result<Self> {
        let stop = CancellationToken::new();
        let token = stop.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            let _ended = token.clone().drop_guard();
            block_on(body(token))
        })?;
        Ok(Self { stop, thread })
    }

    pub async fn ended(&self) {
        self.stop.cancelled().await;
    }

    pub fn stop(self) -> Result<()> {
        self.stop.cancel();
        self.thread.join().map_err(|_| anyhow!("a job panicked"))?
    }
}
