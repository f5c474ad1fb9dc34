//! Tables: making and finding them, and every call on one.

mod batch;
#[allow(unsafe_code)]
pub mod bindings;
mod changes;
mod daemon;
mod handle;
mod info;
mod lane;
mod rollback;
pub(crate) mod store;
mod view;
mod wait;

pub use batch::{Action, Batch};
pub use changes::{Change, Changes, Epoch};
pub use handle::Table;
pub use info::{Counts, Info, TableInfo};
pub use lane::Lane;
pub use rollback::RollbackChain;
pub use store::{Access, Atomik, NewTable};
pub use view::View;
pub use wait::{Until, Watch};
