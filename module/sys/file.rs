// SPDX-License-Identifier: GPL-2.0

//! Files: the misc device's node, and the descriptors of watches, lanes and views.
//!
//! The `kernel` crate's `MiscDevice` has no `poll` and no mode for its node.

use super::{WaitQueue, CHARGED};
use core::{marker::PhantomData, ptr};
use kernel::{
    bindings,
    error::to_result,
    fs::File,
    mm::virt::{VmaMixedMap, VmaNew},
    page::{PAGE_MASK, PAGE_SHIFT},
    prelude::*,
    seq_file::SeqFile,
    types::Opaque,
};

// As in `bindings`: without lockdep, structures behind the pointer have empty fields.
#[allow(improper_ctypes)]
extern "C" {
    // `<linux/anon_inodes.h>`
    fn anon_inode_getfd(
        name: *const c_char,
        fops: *const bindings::file_operations,
        private: *mut c_void,
        flags: c_int,
    ) -> c_int;
}

const THIS_MODULE: *mut bindings::module = &raw mut bindings::__this_module;

/// Shows that its borrower runs inside a call on a file, which holds a reference to the module.
pub(crate) struct Running(());

/// Keeps the module loaded until [`ModuleRef::put`], and for good if it is merely dropped.
pub(crate) struct ModuleRef(());

impl ModuleRef {
    pub(crate) fn get(_: &Running) -> Self {
        // SAFETY: The file holds the module, so its count is not 0.
        unsafe { bindings::__module_get(THIS_MODULE) };
        Self(())
    }

    pub(crate) fn put(self, _: &Running) {
        // SAFETY: This gives back what `get` took. The file's reference keeps this code in place.
        unsafe { bindings::module_put(THIS_MODULE) };
    }
}

/// What an open file does. The value is dropped when the last descriptor and mapping are gone.
#[vtable]
pub(crate) trait FileOps: Send + Sync + Sized + 'static {
    fn ioctl(&self, _command: u32, _argument: u64, _running: &Running) -> Result<isize> {
        Err(ENOTTY)
    }

    fn read(&self, _address: u64, _len: usize, _nonblocking: bool) -> Result<usize> {
        Err(EINVAL)
    }

    /// Returns `POLL*` bits.
    fn poll<'a>(&'a self, _poller: Poller<'a>) -> u32 {
        0
    }

    /// `offset` is the mapping's in the file, in bytes. The mapping is mixed and cannot grow.
    fn mmap(&self, _vma: &VmaNew, _offset: u64) -> Result {
        Err(ENODEV)
    }

    /// Maps at `address` the page that is at `offset` in the file.
    fn fault(&self, _vma: &VmaMixedMap, _address: usize, _offset: u64) -> Result {
        Err(EFAULT)
    }

    /// One of the file's descriptors is being closed.
    fn flush(&self) {}

    fn show_fdinfo(&self, out: &SeqFile);
}

/// A file that comes from opening a [`Node`].
pub(crate) trait Device: FileOps {
    fn open() -> Result<Self>;
}

/// A caller of `poll`. `'a` is the life of the file's own value.
pub(crate) struct Poller<'a> {
    file: *mut bindings::file,
    table: *mut bindings::poll_table,
    _invariant: PhantomData<fn(&'a ()) -> &'a ()>,
}

impl<'a> Poller<'a> {
    pub(crate) fn wait_on(self, queue: &'a WaitQueue) {
        // SAFETY: The pointers are those of the running `poll`. The queue lives as long as the
        // file's value, and every kind of poller leaves its queues before the file is released.
        unsafe { bindings::poll_wait(self.file, queue.head.get(), self.table) };
    }
}

/// # Invariants
///
/// From its opening to its release, a file with this table has a `KBox<T>` as its private data.
struct Vtable<T>(PhantomData<T>);

fn status(result: Result<isize>) -> isize {
    result.unwrap_or_else(|error| error.to_errno() as isize)
}

// The ioctl handlers, with ACCUM and READ inlined, start a page and fit in it. Left to chance they
// straddle two, which takes a second TLB entry, and under an emulator 7% more time.
core::arch::global_asm!(
    ".pushsection .text.hot, \"ax\"",
    ".balign 4096",
    ".popsection"
);

impl<T: FileOps> Vtable<T> {
    const OPS: bindings::file_operations = bindings::file_operations {
        owner: THIS_MODULE,
        release: Some(Self::release),
        unlocked_ioctl: Some(Self::ioctl),
        // Every argument is a pointer to something with one layout.
        #[cfg(CONFIG_COMPAT)]
        compat_ioctl: bindings::compat_ptr_ioctl,
        read: if T::HAS_READ { Some(Self::read) } else { None },
        poll: if T::HAS_POLL { Some(Self::poll) } else { None },
        mmap: if T::HAS_MMAP { Some(Self::mmap) } else { None },
        flush: if T::HAS_FLUSH {
            Some(Self::flush)
        } else {
            None
        },
        show_fdinfo: Some(Self::show_fdinfo),
        ..pin_init::zeroed()
    };

    const VM_OPS: bindings::vm_operations_struct = bindings::vm_operations_struct {
        fault: Some(Self::fault),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// `file` is open and has this table, and stays so for `'a`.
    #[inline(always)]
    unsafe fn value<'a>(file: *mut bindings::file) -> &'a T {
        // SAFETY: By the invariant.
        unsafe { &*(*file).private_data.cast() }
    }

    /// # Safety
    ///
    /// Only for the VFS to call.
    unsafe extern "C" fn release(_: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: By the invariant; and this is the file's last use.
        drop(unsafe { KBox::<T>::from_raw((*file).private_data.cast()) });
        0
    }

    /// # Safety
    ///
    /// Only for the VFS to call.
    #[link_section = ".text.hot"]
    unsafe extern "C" fn ioctl(file: *mut bindings::file, command: c_uint, arg: c_ulong) -> c_long {
        // SAFETY: The VFS holds the file during the call.
        status(unsafe { Self::value(file) }.ioctl(command, arg as u64, &Running(())))
    }

    /// # Safety
    ///
    /// Only for the VFS to call.
    unsafe extern "C" fn read(
        file: *mut bindings::file,
        buffer: *mut c_char,
        len: usize,
        _: *mut bindings::loff_t,
    ) -> isize {
        // SAFETY: The VFS holds the file during the call. It is no regular file, so no
        // `fdget_pos` matters.
        let (value, flags) = unsafe { (Self::value(file), File::from_raw_file(file).flags()) };
        let read = value.read(buffer as u64, len, flags & bindings::O_NONBLOCK != 0);
        status(read.map(|len| len as isize))
    }

    /// # Safety
    ///
    /// Only for the VFS to call.
    unsafe extern "C" fn poll(file: *mut bindings::file, table: *mut bindings::poll_table) -> u32 {
        // SAFETY: The VFS holds the file during the call.
        unsafe { Self::value(file) }.poll(Poller {
            file,
            table,
            _invariant: PhantomData,
        })
    }

    /// # Safety
    ///
    /// Only for the VFS to call.
    unsafe extern "C" fn mmap(
        file: *mut bindings::file,
        vma: *mut bindings::vm_area_struct,
    ) -> c_int {
        let ops: &'static _ = &Self::VM_OPS;
        // SAFETY: The VFS holds the file during the call, and `vma` is being set up.
        let (value, page, vma) = unsafe {
            (*vma).vm_ops = ops;
            (Self::value(file), (*vma).vm_pgoff, VmaNew::from_raw(vma))
        };
        vma.set_dontexpand();
        vma.set_mixedmap();
        status(value.mmap(vma, (page as u64) << PAGE_SHIFT).map(|()| 0)) as c_int
    }

    /// # Safety
    ///
    /// Only for the page fault handler to call.
    unsafe extern "C" fn fault(fault: *mut bindings::vm_fault) -> bindings::vm_fault_t {
        // SAFETY: The mapping is locked for reading and holds its file; `mmap` made it mixed.
        let (fault, value, vma) = unsafe {
            let fault = &(*fault).__bindgen_anon_1;
            let value = Self::value((*fault.vma).vm_file);
            (fault, value, VmaMixedMap::from_raw(fault.vma))
        };
        let offset = (fault.pgoff as u64) << PAGE_SHIFT;
        match value.fault(vma, fault.address & PAGE_MASK, offset) {
            Err(error) if error == ENOMEM => bindings::vm_fault_reason_VM_FAULT_OOM,
            // With `EBUSY`, another thread has mapped it.
            Err(error) if error != EBUSY => bindings::vm_fault_reason_VM_FAULT_SIGBUS,
            _ => bindings::vm_fault_reason_VM_FAULT_NOPAGE,
        }
    }

    /// # Safety
    ///
    /// Only for the VFS to call.
    unsafe extern "C" fn flush(file: *mut bindings::file, _: bindings::fl_owner_t) -> c_int {
        // SAFETY: The VFS holds the file during the call.
        unsafe { Self::value(file) }.flush();
        0
    }

    /// # Safety
    ///
    /// Only for procfs to call.
    unsafe extern "C" fn show_fdinfo(out: *mut bindings::seq_file, file: *mut bindings::file) {
        // SAFETY: The caller holds the file during the call, and `out` is this thread's alone.
        let (value, out) = unsafe { (Self::value(file), SeqFile::from_raw(out)) };
        value.show_fdinfo(out);
    }
}

impl<T: Device> Vtable<T> {
    const DEVICE_OPS: bindings::file_operations = bindings::file_operations {
        open: Some(Self::open),
        ..Self::OPS
    };

    /// # Safety
    ///
    /// Only for the VFS to call.
    unsafe extern "C" fn open(_: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        let value = T::open().and_then(|value| Ok(KBox::new(value, CHARGED)?));
        status(value.map(|value| {
            // SAFETY: Nobody else has the file yet. If `open` fails, there is no `release`.
            unsafe { (*file).private_data = KBox::into_raw(value).cast() };
            0
        })) as c_int
    }
}

/// Gives the caller a close-on-exec descriptor for `value`.
pub(crate) fn new_descriptor<T: FileOps>(
    name: &'static CStr,
    value: T,
    nonblocking: bool,
) -> Result<isize> {
    let value = KBox::into_raw(KBox::new(value, CHARGED)?);
    let ops: &'static _ = &Vtable::<T>::OPS;
    let flags =
        bindings::O_RDWR | bindings::O_CLOEXEC | (u32::from(nonblocking) * bindings::O_NONBLOCK);
    // SAFETY: The name and the table are static, and the box is what the table's invariant asks.
    let fd = unsafe { anon_inode_getfd(name.as_char_ptr(), ops, value.cast(), flags as c_int) };
    if fd < 0 {
        // SAFETY: No file was made, so the box is still ours.
        drop(unsafe { KBox::from_raw(value) });
        return Err(Error::from_errno(fd));
    }
    Ok(fd as isize)
}

/// A registered misc device. The box keeps it in place.
pub(crate) struct Node(KBox<Opaque<bindings::miscdevice>>);

// SAFETY: Any thread may deregister it, and `&Node` offers nothing.
unsafe impl Send for Node {}
// SAFETY: As for `Send`.
unsafe impl Sync for Node {}

impl Node {
    pub(crate) fn register<T: Device>(name: &'static CStr, mode: u16) -> Result<Self> {
        let ops: &'static _ = &Vtable::<T>::DEVICE_OPS;
        let device = bindings::miscdevice {
            minor: bindings::MISC_DYNAMIC_MINOR as c_int,
            name: name.as_char_ptr(),
            fops: ptr::from_ref(ops),
            mode,
            ..pin_init::zeroed()
        };
        let device = KBox::new(Opaque::new(device), GFP_KERNEL)?;
        // SAFETY: It is initialised, and stays where it is until `drop` deregisters it.
        to_result(unsafe { bindings::misc_register(device.get()) })?;
        Ok(Self(device))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        // SAFETY: `register` registered it.
        unsafe { bindings::misc_deregister(self.0.get()) };
    }
}
