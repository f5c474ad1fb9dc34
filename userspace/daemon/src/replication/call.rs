//! Calls to NATS: their deadline, and the failures that their callers tell apart.

use anyhow::{anyhow, bail, Result};
use async_nats::{connection::State, jetstream::Context};
use std::{
    fmt::{self, Display},
    future::IntoFuture,
    time::Duration,
};
use tokio::time;

pub const DEADLINE: Duration = Duration::from_secs(10);

macro_rules! failure {
    ($(#[$doc:meta])* $name:ident, $text:literal) => {
        $(#[$doc])*
        #[derive(Debug)]
        pub struct $name;

        impl Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str($text)
            }
        }
    };
}

failure!(
    /// The stream is gone, or may not be the one that was being read.
    Replaced,
    "its stream in NATS was deleted or may have lost messages; reading it anew"
);
failure!(
    OutOfReach,
    "NATS is out of reach; local deltas will be published when it is back"
);
failure!(
    Full,
    "NATS has no room for its messages: raise the stream's max_bytes or the account's storage, \
     or run atomikd --compact"
);
failure!(
    Retired,
    "a compaction took this node for gone, so its deltas no longer reach the others: remove the \
     table and create it again"
);

/// The table and NATS do not fit each other, until someone changes one of them.
#[derive(Debug)]
pub struct Refused(pub String);

impl Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The client's errors repeat their sources in their own text.
pub fn failed<E: Display>(action: &str) -> impl Fn(E) -> anyhow::Error {
    move |error| anyhow!("cannot {action}: {error}")
}

/// The client's own deadlines leave out the wait for room in its queue.
pub async fn within<T, E: Display>(
    action: &str,
    call: impl IntoFuture<Output = Result<T, E>>,
) -> Result<T> {
    let answer = time::timeout(DEADLINE, call).await;
    let answer = answer.map_err(|_| failed(action)("NATS does not answer"))?;
    answer.map_err(failed(action))
}

/// The client would queue requests while it has no server; this fails instead.
pub async fn connected(jetstream: &Context) -> Result<()> {
    let client = jetstream.client();
    for _ in 0..100 {
        if client.connection_state() == State::Connected {
            return Ok(());
        }
        time::sleep(Duration::from_millis(10)).await;
    }
    bail!(OutOfReach)
}
