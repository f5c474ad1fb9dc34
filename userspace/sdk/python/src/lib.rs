//! `atomik._native`. Its documentation and types are in `python/atomik/_native.pyi`.

mod batch;
mod bits;
mod context;
mod errors;
mod fingerprint;
mod handle;
mod numbers;
mod ranges;
#[allow(unsafe_code)]
mod raw;
mod rows;
mod store;
mod table;

#[pyo3::pymodule(gil_used = true)]
mod _native {
    #[pymodule_export]
    use crate::{
        batch::Batch,
        context::{AtomikContext, AtomikTable},
        fingerprint::{fingerprint, fold},
        ranges::{Lane, View, Watch},
        rows::{compare_sides, digest_side, Digest},
        store::Atomik,
        table::{unpickle_table, Table},
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
