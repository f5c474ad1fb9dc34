//! Strings and arrays from C.

use crate::status::{given, invalid, Result};
use std::{
    ffi::{c_char, CStr},
    ptr::NonNull,
};

/// # Safety
///
/// `text` is NULL, or a string that lasts for `'a`.
pub unsafe fn string<'a>(text: *const c_char) -> Option<&'a CStr> {
    // SAFETY: The caller has promised it.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) })
}

/// The parameter `name`, as an array of at most `max` elements. NULL will do for an empty one.
pub fn array<T>(start: *const T, count: usize, max: usize, name: &str) -> Result<NonNull<[T]>> {
    if count > max {
        return Err(invalid(format!(
            "`{name}` can have {max} elements here, not {count}: check the count, or split it"
        )));
    }
    let start = match count {
        0 => NonNull::dangling(),
        _ => given(NonNull::new(start.cast_mut()), name)?,
    };
    if !start.is_aligned() {
        return Err(invalid(format!(
            "`{name}` is not aligned for its type: copy it into an array"
        )));
    }
    Ok(NonNull::slice_from_raw_parts(start, count))
}
