//! The library's errors as Python's exceptions.

use atomik::Error;
use pyo3::{exceptions::*, prelude::*};
use std::io;

pyo3::import_exception!(atomik._errors, GuardError);
pyo3::import_exception!(atomik._errors, CapacityError);

/// `OSError` picks its own subclass by the number.
pub fn os_error(errno: i32, message: impl Into<String>) -> PyErr {
    PyOSError::new_err((errno, message.into()))
}

pub fn exception(error: Error) -> PyErr {
    use Error::*;
    let message = error.to_string();
    let errno = match error {
        OutOfRange { .. } | OutsideLane(_) | OutsideView(_) => {
            return PyIndexError::new_err(message)
        }
        Unexpected {
            index,
            addr,
            expected,
            found,
        } => return GuardError::new_err((message, index, addr, expected, found)),
        NoMemory => return PyMemoryError::new_err(message),
        Connect { source, .. } => match source.raw_os_error() {
            Some(libc::EACCES) => libc::EACCES,
            _ => libc::ECONNREFUSED,
        },
        Disconnected => libc::ECONNRESET,
        Unreachable => return PyConnectionError::new_err((libc::EHOSTUNREACH, message)),
        Unconfirmed => return PyConnectionError::new_err((libc::EINPROGRESS, message)),
        NoModule | NotFound(_) | Removed => libc::ENOENT,
        Exists(_) => libc::EEXIST,
        DeviceDenied | Denied(_) | ReadOnly => libc::EACCES,
        NotOwner(_) | CannotAssign => libc::EPERM,
        TimedOut => libc::ETIMEDOUT,
        Interrupted => libc::EINTR,
        NoDaemon | OldModule | Replication | Strong => libc::EOPNOTSUPP,
        Quota | TooManyUsers => libc::EDQUOT,
        TooManyTables => libc::EMFILE,
        Busy => libc::EBUSY,
        NotSynced(_) => libc::EIO,
        File { source, .. } if source.kind() == io::ErrorKind::InvalidData => {
            return PyValueError::new_err(message)
        }
        File { source, .. } | Os(source) => source.raw_os_error().unwrap_or(libc::EIO),
        _ => return PyValueError::new_err(message),
    };
    os_error(errno, message)
}

pub trait OrRaise<T> {
    fn or_raise(self) -> PyResult<T>;
}

impl<T> OrRaise<T> for atomik::Result<T> {
    #[inline]
    fn or_raise(self) -> PyResult<T> {
        self.map_err(exception)
    }
}
