// SPDX-License-Identifier: GPL-2.0

//! The calling task: who it is, what it may do, and whether it is being killed.

use kernel::{bindings, prelude::*, task::Task};

/// A user, as the initial namespace numbers them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Uid(pub(crate) u32);

/// A group, as the initial namespace numbers them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Gid(u32);

#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Capability {
    Chown = bindings::CAP_CHOWN,
    DacOverride = bindings::CAP_DAC_OVERRIDE,
    Fowner = bindings::CAP_FOWNER,
}

/// What `make_kuid` and `make_kgid` give for an id that is not mapped.
const UNMAPPED: u32 = u32::MAX;

fn has_flag(task: &Task, flags: u32) -> bool {
    // SAFETY: The task is valid. It changes this word itself, hence `READ_ONCE`.
    unsafe { (&raw const (*task.as_ptr()).flags).read_volatile() & flags != 0 }
}

pub(crate) fn is_exiting(task: &Task) -> bool {
    has_flag(task, bindings::PF_EXITING)
}

/// The current task. Only a task changes its own credentials, so they hold still during a call.
pub(crate) struct Caller;

impl Caller {
    fn cred<R>(f: impl FnOnce(&bindings::cred) -> R) -> R {
        // SAFETY: The current task and its credentials outlive the call, as in `current_cred()`.
        f(unsafe { &*(*Task::current_raw()).cred })
    }

    fn namespace() -> *mut bindings::user_namespace {
        Self::cred(|cred| cred.user_ns)
    }

    pub(crate) fn uid() -> Uid {
        Uid(Self::cred(|cred| cred.fsuid.val))
    }

    pub(crate) fn gid() -> Gid {
        Gid(Self::cred(|cred| cred.fsgid.val))
    }

    /// Whose limits the caller's use counts against. In a user namespace that is whoever made the
    /// outermost one, as subordinate ids would multiply any limit; unless root made it.
    pub(crate) fn payer() -> Uid {
        let (mut namespace, mut maker) = (Self::namespace(), 0);
        // SAFETY: The credentials hold their namespace, which holds its parent; neither field
        // changes after creation. The depth is at most 32.
        unsafe {
            while !(*namespace).parent.is_null() {
                if (*namespace).owner.val != 0 {
                    maker = (*namespace).owner.val;
                }
                namespace = (*namespace).parent;
            }
        }
        match maker {
            0 => Self::uid(),
            _ => Uid(maker),
        }
    }

    pub(crate) fn is_in(group: Gid) -> bool {
        // SAFETY: It has no preconditions.
        unsafe { bindings::in_group_p(bindings::kgid_t { val: group.0 }) != 0 }
    }

    /// In the initial namespace: being root in a user namespace gives nothing here.
    pub(crate) fn has(capability: Capability) -> bool {
        // SAFETY: Each `Capability` is a valid number.
        unsafe { bindings::capable(capability as c_int) }
    }

    /// As [`Caller::has`], but a refusal is not logged. For a caller who did not ask for it.
    pub(crate) fn happens_to_have(capability: Capability) -> bool {
        // SAFETY: The initial namespace is static, and each `Capability` is a valid number.
        unsafe {
            bindings::ns_capable_noaudit(&raw mut bindings::init_user_ns, capability as c_int)
        }
    }

    /// Whether a fatal signal can still end a killable sleep of the caller's.
    pub(crate) fn can_be_killed() -> bool {
        !has_flag(current!(), bindings::PF_EXITING | bindings::PF_KTHREAD)
    }

    /// Whether a signal is pending for which the caller has a handler. One can come at any moment.
    pub(crate) fn handler_pending() -> bool {
        const SIG_IGN: usize = 1;
        let task = Task::current_raw();
        // SAFETY: The current task holds both structures. Others change these words, hence
        // `READ_ONCE`; a handler is read as a number, and never called.
        unsafe {
            let read = |set: *const bindings::sigset_t| (&raw const (*set).sig[0]).read_volatile();
            let shared = read(&raw const (*(*task).signal).shared_pending.signal);
            let pending = read(&raw const (*task).pending.signal) | shared;
            let pending = pending & !read(&raw const (*task).blocked);
            (0..64).filter(|n| (pending >> n) & 1 != 0).any(|n| {
                let handler = &raw const (*(*task).sighand).action[n].sa.sa_handler;
                handler.cast::<usize>().read_volatile() > SIG_IGN
            })
        }
    }

    pub(crate) fn fatal_signal_pending() -> bool {
        // SAFETY: The current task is valid. Others set bits of this word, hence `READ_ONCE`.
        let pending =
            unsafe { (&raw const (*Task::current_raw()).pending.signal.sig[0]).read_volatile() };
        pending & (1 << (bindings::SIGKILL - 1)) != 0
    }
}

impl Uid {
    /// The user that the caller knows as `id`.
    pub(crate) fn from_caller(id: u32) -> Result<Self> {
        // SAFETY: The caller's credentials hold the namespace.
        match unsafe { bindings::make_kuid(Caller::namespace(), id) }.val {
            UNMAPPED => Err(EINVAL),
            id => Ok(Self(id)),
        }
    }

    pub(crate) fn for_caller(self) -> u32 {
        // SAFETY: The caller's credentials hold the namespace.
        unsafe { bindings::from_kuid_munged(Caller::namespace(), bindings::kuid_t { val: self.0 }) }
    }
}

impl Gid {
    /// The group that the caller knows as `id`.
    pub(crate) fn from_caller(id: u32) -> Result<Self> {
        // SAFETY: The caller's credentials hold the namespace.
        match unsafe { bindings::make_kgid(Caller::namespace(), id) }.val {
            UNMAPPED => Err(EINVAL),
            id => Ok(Self(id)),
        }
    }

    pub(crate) fn for_caller(self) -> u32 {
        // SAFETY: The caller's credentials hold the namespace.
        unsafe { bindings::from_kgid_munged(Caller::namespace(), bindings::kgid_t { val: self.0 }) }
    }
}
