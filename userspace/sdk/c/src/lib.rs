//! libatomik. `generate-header` makes `libatomik.h` from these files, comments included.
//!
//! A pointer that may be NULL arrives as an `Option` of a reference, so only `raw` follows any.

#![allow(unsafe_code, reason = "`no_mangle` counts as unsafe code")]
#![allow(
    clippy::missing_safety_doc,
    reason = "the comments are for C, and the header says once what a pointer must be"
)]

mod inline;
mod raw;
mod status;
mod store;
mod table;
mod wait;
