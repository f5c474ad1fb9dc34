//! What is stored or sent: snapshots, patches and messages. `docs/formats.md` has their bytes.

mod delta_message;
mod patch;
mod snapshot;
pub(crate) mod stored;
mod unsent;

pub use delta_message::DeltaMessage;
pub use patch::{Edit, Patch};
pub use snapshot::{Context, Snapshot};
pub use unsent::Unsent;
