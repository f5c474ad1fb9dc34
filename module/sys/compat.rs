// SPDX-License-Identifier: GPL-2.0

//! Every difference between the supported kernel series, 7.0 to 7.3.
//!
//! The others are avoided rather than bridged: `file.rs` has its own `file_operations`, as before 7.3
//! `MiscDevice` leaves `owner` unset, and `smp.rs` calls the barrier's binding, as the signature
//! of its wrapper changed.

use core::{borrow::Borrow, mem::offset_of};
use kernel::{bindings, prelude::*};

pub(super) type Show = unsafe extern "C" fn(
    *mut bindings::device,
    *mut bindings::device_attribute,
    *mut c_char,
) -> isize;

/// `struct device_attribute`. In each series `show` follows `attr`, but in 7.0 it is a plain field
/// and in 7.2 the first member of an anonymous union or structure, which bindgen names otherwise.
#[repr(C)]
pub(super) struct DeviceAttribute {
    attr: bindings::attribute,
    show: Show,
    other_methods: [usize; OTHER_METHODS],
}

const OTHER_METHODS: usize = (size_of::<bindings::device_attribute>()
    - size_of::<bindings::attribute>())
    / size_of::<Show>()
    - 1;

static_assert!(offset_of!(bindings::device_attribute, attr) == 0);
static_assert!(size_of::<DeviceAttribute>() == size_of::<bindings::device_attribute>());

impl DeviceAttribute {
    #[allow(clippy::needless_update, reason = "lockdep adds fields")]
    pub(super) const fn read_only(name: &'static CStr, show: Show) -> Self {
        Self {
            attr: bindings::attribute {
                name: kernel::str::as_char_ptr_in_const_context(name),
                mode: 0o444,
                ..pin_init::zeroed()
            },
            show,
            other_methods: [0; OTHER_METHODS],
        }
    }
}

/// A module parameter's value, which 7.3 gives by value and the others by reference.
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
