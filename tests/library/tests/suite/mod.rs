//! What every backend must do. The including file says which one `backend()` gives.

/// Asserts that a call failed with an `Error` of this shape.
macro_rules! assert_fails {
    ($result:expr, $error:pat) => {{
        #[allow(unused_imports)]
        use atomik::Error::*;
        let result = $result;
        assert!(matches!(result, Err($error)), "{result:?}");
    }};
}

mod algebra;
mod changes;
mod exactness;
mod lanes;
mod model;
mod named;
mod snapshots;
mod views;
mod waiting;

use crate::backend;
use atomik::{NewTable, Table};
use atomik_testkit::unique_name;

fn table(contexts: u32) -> Table {
    backend().table(contexts).unwrap()
}

/// A table that only a named one can be. Its name is gone already.
fn unnamed(new: &NewTable<'_>) -> Table {
    let (atomik, name) = (backend(), unique_name());
    let table = atomik.create(&name, new).unwrap();
    atomik.remove(&name).unwrap();
    table
}

fn states(table: &Table) -> Vec<u64> {
    table
        .snapshot()
        .unwrap()
        .iter()
        .map(|context| context.state())
        .collect()
}
