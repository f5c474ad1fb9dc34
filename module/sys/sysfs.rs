// SPDX-License-Identifier: GPL-2.0

//! A class with one device, whose read-only files hold one value each.

use super::compat::DeviceAttribute;
use core::ptr;
use kernel::{bindings, error::from_err_ptr, prelude::*, types::Opaque};

pub(crate) enum Value {
    Number(u64),
    Text(&'static CStr),
}

/// One file. It must be in a static, because lockdep keeps a key in it.
#[repr(C)]
pub(crate) struct Attribute {
    /// First, so that a pointer to it is a pointer to the whole.
    raw: Opaque<DeviceAttribute>,
    value: fn() -> Value,
}

// SAFETY: Only sysfs touches `raw`, under its own locks.
unsafe impl Sync for Attribute {}

impl Attribute {
    pub(crate) const fn new(name: &'static CStr, value: fn() -> Value) -> Self {
        Self {
            raw: Opaque::new(DeviceAttribute::read_only(name, Self::show)),
            value,
        }
    }

    /// # Safety
    ///
    /// `attribute` is the `raw` of an `Attribute`, and `page` is sysfs's buffer.
    unsafe extern "C" fn show(
        _: *mut bindings::device,
        attribute: *mut bindings::device_attribute,
        page: *mut c_char,
    ) -> isize {
        // SAFETY: By the function's requirements; and each format matches its argument.
        let len = unsafe {
            match ((*attribute.cast::<Self>()).value)() {
                Value::Number(n) => bindings::sysfs_emit(page, c"%llu\n".as_char_ptr(), n),
                Value::Text(s) => {
                    bindings::sysfs_emit(page, c"%s\n".as_char_ptr(), s.as_char_ptr())
                }
            }
        };
        len as isize
    }
}

/// `/sys/class/<class>/<device>/`
///
/// # Invariants
///
/// `class` and `device` are null or registered, and this owns them. The device points into the
/// other fields, whose heap memory is neither changed nor freed before it is unregistered.
pub(crate) struct Sysfs {
    class: *mut bindings::class,
    device: *mut bindings::device,
    groups: KBox<[*const bindings::attribute_group; 2]>,
    _group: KBox<bindings::attribute_group>,
    _files: KVec<*mut bindings::attribute>,
}

// SAFETY: Any thread may unregister it, and `&Sysfs` offers nothing.
unsafe impl Send for Sysfs {}
// SAFETY: As for `Send`.
unsafe impl Sync for Sysfs {}

impl Sysfs {
    pub(crate) fn register(
        class: &'static CStr,
        device: &'static CStr,
        attributes: &'static [Attribute],
    ) -> Result<Self> {
        let mut files = KVec::from_elem(ptr::null_mut(), attributes.len() + 1, GFP_KERNEL)?;
        for (file, attribute) in files.iter_mut().zip(attributes) {
            *file = ptr::from_ref(attribute).cast_mut().cast();
        }
        let mut group = KBox::new(bindings::attribute_group::default(), GFP_KERNEL)?;
        group.__bindgen_anon_2.attrs = files.as_mut_ptr();
        let mut this = Self {
            class: ptr::null_mut(),
            device: ptr::null_mut(),
            groups: KBox::new([&raw const *group, ptr::null()], GFP_KERNEL)?,
            _group: group,
            _files: files,
        };
        // SAFETY: The name is static.
        this.class = from_err_ptr(unsafe { bindings::class_create(class.as_char_ptr()) })?;
        // SAFETY: The class is registered, both lists end with a null and last by the invariant,
        // and the format matches its argument.
        this.device = from_err_ptr(unsafe {
            bindings::device_create_with_groups(
                this.class,
                ptr::null_mut(),
                0,
                ptr::null_mut(),
                this.groups.as_mut_ptr(),
                c"%s".as_char_ptr(),
                device.as_char_ptr(),
            )
        })?;
        Ok(this)
    }
}

impl Drop for Sysfs {
    fn drop(&mut self) {
        // SAFETY: By the invariant. Unregistering waits for each running `show`, and
        // `class_destroy` accepts a null.
        unsafe {
            if !self.device.is_null() {
                bindings::device_unregister(self.device);
            }
            bindings::class_destroy(self.class);
        }
    }
}
