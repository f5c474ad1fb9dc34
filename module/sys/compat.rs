// SPDX-License-Identifier: GPL-2.0

//! Every difference between the supported kernel series, 7.2 and 7.3.
//!
//! The others are avoided rather than bridged: `file.rs` has its own `file_operations`, as 7.2's
//! `MiscDevice` leaves `owner` unset, and `smp.rs` calls the barrier's binding, as the signature
//! of its wrapper changed.

use core::borrow::Borrow;

/// A module parameter's value, which 7.2 gives by reference and 7.3 by value.
pub(crate) fn parameter<T: Copy>(value: impl Borrow<T>) -> T {
    *value.borrow()
}

/// Error codes that `kernel::error::code` has only from 7.3.
pub(crate) mod errno {
    use kernel::{bindings, prelude::Error};

    macro_rules! codes {
        ($($function:ident = $code:ident),*) => {$(
            pub(crate) fn $function() -> Error {
                Error::from_errno(-(bindings::$code as i32))
            }
        )*};
    }

    codes!(
        ecanceled = ECANCELED,
        edquot = EDQUOT,
        eidrm = EIDRM,
        eopnotsupp = EOPNOTSUPP,
        estale = ESTALE
    );
}
