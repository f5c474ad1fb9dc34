// SPDX-License-Identifier: GPL-2.0

//! A wait queue with nanosecond timeouts. `CondVar` counts in jiffies and needs a lock.

use core::ptr;
use kernel::{
    bindings,
    prelude::*,
    static_lock_class,
    task::{Task, TASK_INTERRUPTIBLE, TASK_NORMAL},
    types::Opaque,
};

#[pin_data]
pub(crate) struct WaitQueue {
    #[pin]
    pub(super) head: Opaque<bindings::wait_queue_head>,
}

// SAFETY: A wait queue has its own lock, and belongs to no thread.
unsafe impl Send for WaitQueue {}
// SAFETY: As for `Send`.
unsafe impl Sync for WaitQueue {}

/// How a sleep ended.
pub(crate) enum Sleep {
    Done,
    TimedOut,
    /// By a signal, a freeze or other work that the task must do on its way to userspace.
    Interrupted {
        left_ns: u64,
    },
}

fn now_ns() -> i64 {
    // SAFETY: It has no preconditions outside NMIs.
    unsafe { bindings::ktime_get() }
}

/// The monotonic clock, in nanoseconds.
pub(crate) fn ktime_get() -> u64 {
    now_ns() as u64
}

impl WaitQueue {
    pub(crate) fn new() -> impl PinInit<Self> {
        let (name, class) = (c"atomik_wait".as_char_ptr(), static_lock_class!());
        pin_init!(Self {
            // SAFETY: `slot` is valid for writes and pinned; the name and class are static.
            head <- Opaque::ffi_init(move |slot| unsafe {
                bindings::__init_waitqueue_head(slot, name, class.as_ptr())
            }),
        })
    }

    pub(crate) fn wake_all(&self) {
        // SAFETY: The queue is initialised.
        unsafe { bindings::__wake_up(self.head.get(), TASK_NORMAL, 0, ptr::null_mut()) };
    }

    /// Sleeps until `done`, which must not sleep. Past 292 years, a timeout never ends.
    pub(crate) fn sleep_until(&self, timeout_ns: u64, done: impl Fn() -> bool) -> Sleep {
        let mut deadline = now_ns().saturating_add_unsigned(timeout_ns);
        let forever = deadline == i64::MAX;
        let mut expired = timeout_ns == 0;
        // SAFETY: The current task is valid. Its slack can be set through `/proc`, hence
        // `READ_ONCE`; it is 0 for a real-time task.
        let slack_ns =
            unsafe { (&raw const (*Task::current_raw()).timer_slack_ns).read_volatile() };
        let entry = Opaque::<bindings::wait_queue_entry>::uninit();
        // SAFETY: `entry` is valid for writes, and does not move until `finish_wait`.
        unsafe { bindings::init_wait(entry.get()) };
        let outcome = loop {
            // SAFETY: The queue and the entry are initialised.
            unsafe { bindings::prepare_to_wait(self.head.get(), entry.get(), TASK_INTERRUPTIBLE) };
            if done() {
                break Sleep::Done;
            } else if expired {
                break Sleep::TimedOut;
            } else if current!().signal_pending() {
                let left_ns = match forever {
                    true => timeout_ns,
                    false => (deadline - now_ns()).max(0) as u64,
                };
                break Sleep::Interrupted { left_ns };
            }
            let expires = if forever {
                ptr::null_mut()
            } else {
                &raw mut deadline
            };
            let mode = bindings::hrtimer_mode_HRTIMER_MODE_ABS;
            // SAFETY: `expires` is null or valid, and no lock is held.
            expired = unsafe { bindings::schedule_hrtimeout_range(expires, slack_ns, mode) } == 0;
        };
        // SAFETY: The queue and the entry are initialised; this takes the entry off the queue.
        unsafe { bindings::finish_wait(self.head.get(), entry.get()) };
        outcome
    }
}
