//! Turning errors and panics into a status and a message.

use atomik::{bindings::Unforked, Error};
use std::{
    cell::RefCell,
    ffi::{c_char, CString},
    mem::MaybeUninit,
    panic::{catch_unwind, AssertUnwindSafe},
};

/// What a call returns. Later versions may add errors, all below 0.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Ok = 0,
    /// A NULL, a closed lane or view, or a bad name, size, mode, flag or opcode.
    ErrorInvalid = -1,
    /// An address is outside the table, the lane or the view.
    ErrorRange = -2,
    ErrorNotFound = -3,
    ErrorExists = -4,
    /// The table exists with another number of contexts.
    ErrorSize = -5,
    /// The caller lacks the permission, or the table is open read-only.
    ErrorDenied = -6,
    /// An ATOMIK_OP_EXPECT did not hold, so its batch changed nothing.
    ErrorGuard = -7,
    ErrorTimedOut = -8,
    /// A signal handler ran during a wait.
    ErrorInterrupted = -9,
    /// The table was removed during a wait or a watch.
    ErrorRemoved = -10,
    /// The module is not loaded, or no daemon answers at the socket.
    ErrorUnavailable = -11,
    /// The daemon has gone. A write that was under way may have been applied.
    ErrorDisconnected = -12,
    /// This kind of table or store does not have the call.
    ErrorUnsupported = -13,
    /// Memory, a quota or another limit is used up.
    ErrorLimit = -14,
    /// The handle belongs to the parent of this process, or the lane to another thread.
    ErrorOwner = -15,
    /// Any other failure of the system.
    ErrorSystem = -16,
    /// A fault in the library.
    ErrorInternal = -17,
    /// Under strong convergence, the daemon is not in step with NATS. Nothing was read or written.
    ErrorUnreachable = -18,
    /// Under strong convergence, NATS has not confirmed the write. It may still take effect.
    ErrorUnconfirmed = -19,
}

pub struct Failure(pub Status, pub String);

pub type Result<T> = std::result::Result<T, Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        use Error::*;
        let status = match error {
            BadName(_) | BadSize { .. } | BadMode(_) | EmptyRange | TooManyOps(_) => {
                Status::ErrorInvalid
            }
            OutOfRange { .. } | OutsideLane(_) | OutsideView(_) => Status::ErrorRange,
            NotFound(_) => Status::ErrorNotFound,
            Exists(_) => Status::ErrorExists,
            SizeMismatch { .. } => Status::ErrorSize,
            DeviceDenied | Denied(_) | NotOwner(_) | CannotAssign | ReadOnly => Status::ErrorDenied,
            Unexpected { .. } => Status::ErrorGuard,
            TimedOut => Status::ErrorTimedOut,
            Interrupted => Status::ErrorInterrupted,
            Removed => Status::ErrorRemoved,
            NoModule | Connect { .. } => Status::ErrorUnavailable,
            Disconnected => Status::ErrorDisconnected,
            Unreachable => Status::ErrorUnreachable,
            Unconfirmed => Status::ErrorUnconfirmed,
            NoDaemon | OldModule | Replication | Strong => Status::ErrorUnsupported,
            Busy | Quota | TooManyTables | TooManyUsers | NoMemory => Status::ErrorLimit,
            _ => Status::ErrorSystem,
        };
        Self(status, error.to_string())
    }
}

thread_local!(static MESSAGE: RefCell<CString> = RefCell::default());

/// Runs the body of a function that C has called.
#[inline]
pub fn call(body: impl FnOnce() -> Result<()>) -> Status {
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => Status::Ok,
        Ok(Err(failure)) => report(failure),
        Err(_) => report(Failure(
            Status::ErrorInternal,
            "libatomik has a fault, which it has described on standard error: please report it"
                .into(),
        )),
    }
}

#[cold]
fn report(Failure(status, message): Failure) -> Status {
    let message = CString::new(message).unwrap_or_default();
    let _ = MESSAGE.try_with(|last| last.replace(message));
    status
}

pub fn invalid(message: impl Into<String>) -> Failure {
    Failure(Status::ErrorInvalid, message.into())
}

/// Refuses NULL for the parameter `name`.
pub fn given<T>(pointer: Option<T>, name: &str) -> Result<T> {
    pointer.ok_or_else(|| invalid(format!("`{name}` is NULL: pass a valid pointer")))
}

pub fn known_flags(flags: u32, known: u32) -> Result<()> {
    match flags & !known {
        0 => Ok(()),
        unknown => Err(invalid(format!(
            "this call has no flag {unknown:#x}: leave it out"
        ))),
    }
}

/// What a handle holds, unless it is NULL or inherited.
#[inline]
pub fn held<'a, T>(handle: Option<&'a Unforked<T>>, name: &str) -> Result<&'a T> {
    let refuse = |status, why| Failure(status, format!("the {name} {why}"));
    let handle =
        handle.ok_or_else(|| refuse(Status::ErrorInvalid, "is NULL or closed: open it first"))?;
    handle.get().ok_or_else(|| {
        refuse(
            Status::ErrorOwner,
            "was opened before a fork: open the store and the table again in the child",
        )
    })
}

/// Stores a new handle, or NULL if there is none to be had.
pub fn open<T>(
    out: Option<&mut MaybeUninit<Option<Box<T>>>>,
    name: &str,
    make: impl FnOnce() -> Result<T>,
) -> Status {
    call(|| {
        let out = given(out, name)?.write(None);
        *out = Some(Box::new(make()?));
        Ok(())
    })
}

pub fn close<T>(handle: Option<Box<T>>) {
    call(|| {
        drop(handle);
        Ok(())
    });
}

/// The cause and the cure of this thread's last failure, or "" if it has had none. The text lasts
/// until its next failure.
#[no_mangle]
pub extern "C" fn atomik_last_error() -> *const c_char {
    (MESSAGE.try_with(|last| last.borrow().as_ptr())).unwrap_or(c"".as_ptr())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_a_status() {
        assert_eq!(call(|| panic!("planted")), Status::ErrorInternal);
        assert!(MESSAGE.with_borrow(|last| last.to_string_lossy().contains("has a fault")));
    }

    #[test]
    fn a_panic_in_closing_stays_inside() {
        struct Faulty;
        impl Drop for Faulty {
            fn drop(&mut self) {
                panic!("planted");
            }
        }
        assert!(catch_unwind(|| close(Some(Box::new(Faulty)))).is_ok());
    }
}
