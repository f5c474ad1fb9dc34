/* SPDX-License-Identifier: MIT */
/*
 * libatomik: tables that threads, processes and languages share, in atomikd, in the module or in
 * this process. Build with `pkg-config --cflags --libs atomik`. docs/c.md is the manual.
 *
 * - A call that fails changes nothing, unless its status says otherwise. atomik_last_error() then
 *   says why it failed.
 * - A call that opens a handle stores NULL if it fails. Closing NULL does nothing. Handles may be
 *   closed in any order, once no thread is using them.
 * - A pointer is NULL, which is refused unless a call says otherwise, or points to what its type
 *   and its count say.
 * - Threads may share every handle but a lane. A child of fork() can only close those it inherits.
 *
 * generate-header makes libatomik.h from libatomik.h.in and the library's source.
 */
#ifndef LIBATOMIK_H
#define LIBATOMIK_H

#include <pthread.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* For ATOMIK_OP_*, ATOMIK_WAIT_*, the limits and the layout of shared memory. */
#include <atomik.h>

#ifdef __cplusplus
extern "C" {
#endif

/* One operation of a batch, with the members `opcode`, `addr` and `value`. */
typedef struct atomik_batch_op atomik_op_t;

// Open the table for reading, waiting, watches and views only.
#define ATOMIK_SHARED_READ_ONLY 1

// Create a table that atomikd keeps in step with other machines. It refuses LOAD and SWAP.
#define ATOMIK_SHARED_REPLICATED 2

// What a call returns. Later versions may add errors, all below 0.
typedef enum {
  ATOMIK_OK = 0,
  // A NULL, a closed lane or view, or a bad name, size, mode, flag or opcode.
  ATOMIK_ERROR_INVALID = -1,
  // An address is outside the table, the lane or the view.
  ATOMIK_ERROR_RANGE = -2,
  ATOMIK_ERROR_NOT_FOUND = -3,
  ATOMIK_ERROR_EXISTS = -4,
  // The table exists with another number of contexts.
  ATOMIK_ERROR_SIZE = -5,
  // The caller lacks the permission, or the table is open read-only.
  ATOMIK_ERROR_DENIED = -6,
  // An ATOMIK_OP_EXPECT did not hold, so its batch changed nothing.
  ATOMIK_ERROR_GUARD = -7,
  ATOMIK_ERROR_TIMED_OUT = -8,
  // A signal handler ran during a wait.
  ATOMIK_ERROR_INTERRUPTED = -9,
  // The table was removed during a wait or a watch.
  ATOMIK_ERROR_REMOVED = -10,
  // The module is not loaded, or no daemon answers at the socket.
  ATOMIK_ERROR_UNAVAILABLE = -11,
  // The daemon has gone. A write that was under way may have been applied.
  ATOMIK_ERROR_DISCONNECTED = -12,
  // This kind of table or store does not have the call.
  ATOMIK_ERROR_UNSUPPORTED = -13,
  // Memory, a quota or another limit is used up.
  ATOMIK_ERROR_LIMIT = -14,
  // The handle belongs to the parent of this process, or the lane to another thread.
  ATOMIK_ERROR_OWNER = -15,
  // Any other failure of the system.
  ATOMIK_ERROR_SYSTEM = -16,
  // A fault in the library.
  ATOMIK_ERROR_INTERNAL = -17,
  // Under strong convergence, the daemon is not in step with NATS. Nothing was read or written.
  ATOMIK_ERROR_UNREACHABLE = -18,
  // Under strong convergence, NATS has not confirmed the write. It may still take effect.
  ATOMIK_ERROR_UNCONFIRMED = -19,
} atomik_status_t;

typedef struct atomik_lane_handle_ atomik_lane_handle_;

// An open table.
typedef struct atomik_shared_t atomik_shared_t;

// A place where tables live: a daemon, the module, or this process.
typedef struct atomik_store_t atomik_store_t;

typedef struct atomik_view_handle_ atomik_view_handle_;

// Notices changes of state in a range. Take the event first and read the table second, and no
// change is missed.
typedef struct atomik_shared_watch_t atomik_shared_watch_t;

// One thread's way to ACCUM with no call. Members whose names end in _ are private.
typedef struct {
  uint32_t first;
  uint32_t count;
  const uint64_t *gate_;
  uint64_t *words_;
  const size_t *forks_;
  size_t owner_;
  atomik_lane_handle_ *handle_;
} atomik_shared_lane_t;

// A way to READ with no call, for any number of threads.
typedef struct {
  uint32_t first;
  uint32_t count;
  const uint64_t *cells_;
  const uint64_t *commons_;
  const size_t *forks_;
  size_t owner_;
  atomik_view_handle_ *handle_;
} atomik_shared_view_t;

// The ATOMIK_OP_EXPECT that cancelled a batch.
typedef struct {
  // Its place in the batch, from 0.
  size_t index;
  // The state that it met.
  uint64_t found;
} atomik_guard_t;

// Functions whose names end in _ are for the inline ones below.
atomik_status_t atomik_shared_lane_open_(const atomik_shared_t *table,
                                         uint32_t first,
                                         uint32_t count,
                                         atomik_shared_lane_t *out);

atomik_status_t atomik_shared_lane_accum_(const atomik_lane_handle_ *handle,
                                          uint32_t addr,
                                          uint64_t delta);

atomik_status_t atomik_shared_lane_accum_slice_(const atomik_lane_handle_ *handle,
                                                uint32_t first,
                                                const uint64_t *deltas,
                                                size_t count);

void atomik_shared_lane_close_(atomik_lane_handle_ *handle);

atomik_status_t atomik_shared_view_open_(const atomik_shared_t *table,
                                         uint32_t first,
                                         uint32_t count,
                                         atomik_shared_view_t *out);

atomik_status_t atomik_shared_view_read_(const atomik_view_handle_ *handle,
                                         uint32_t addr,
                                         uint64_t *state);

atomik_status_t atomik_shared_view_changed_(const atomik_view_handle_ *handle, bool *changed);

void atomik_shared_view_close_(atomik_view_handle_ *handle);

// The cause and the cure of this thread's last failure, or "" if it has had none. The text lasts
// until its next failure.
const char *atomik_last_error(void);

// Connects to the daemon that ATOMIK_SOCKET names, or opens the module if that is not set. It
// never falls back from one to the other.
atomik_status_t atomik_store_from_env(atomik_store_t **store);

// Connects to the atomikd that listens on this Unix socket.
atomik_status_t atomik_store_connect(const char *path, atomik_store_t **store);

// Opens the module, /dev/atomik.
atomik_status_t atomik_store_open(atomik_store_t **store);

// Makes a new, empty store for the threads of this process.
atomik_status_t atomik_store_in_process(atomik_store_t **store);

// Removes a table's name and wakes its waiters. Those who have it open can go on using it.
atomik_status_t atomik_store_remove(const atomik_store_t *store, const char *name);

// Returns once all earlier writes to the table, or with NULL to every table, are on the daemon's
// disk and in NATS, whichever it uses. Other stores give ATOMIK_ERROR_UNSUPPORTED.
atomik_status_t atomik_store_sync(const atomik_store_t *store, const char *name);

void atomik_store_close(atomik_store_t *store);

// Opens a named table. `flags` is 0 or ATOMIK_SHARED_READ_ONLY.
atomik_status_t atomik_shared_open(const atomik_store_t *store,
                                   const char *name,
                                   uint32_t flags,
                                   atomik_shared_t **table);

// Creates a table of 1 to 2^20 contexts, all 0, which lasts until it is removed. `mode` is as a
// file's, such as 0600. `flags` is 0 or ATOMIK_SHARED_REPLICATED.
atomik_status_t atomik_shared_create(const atomik_store_t *store,
                                     const char *name,
                                     uint32_t contexts,
                                     uint32_t mode,
                                     uint32_t flags,
                                     atomik_shared_t **table);

// As atomik_shared_create, but opens the table if it is there and of the same size.
atomik_status_t atomik_shared_open_or_create(const atomik_store_t *store,
                                             const char *name,
                                             uint32_t contexts,
                                             uint32_t mode,
                                             uint32_t flags,
                                             atomik_shared_t **table);

// The number of contexts, or 0 for a handle that cannot be used. Addresses count from 0.
uint32_t atomik_shared_contexts(const atomik_shared_t *table);

// LOAD: sets the reference to `state`, and the accumulator to 0.
atomik_status_t atomik_shared_load(const atomik_shared_t *table, uint32_t addr, uint64_t state);

// ACCUM: XORs `delta` into the accumulator. The same delta again takes it back.
atomik_status_t atomik_shared_accum(const atomik_shared_t *table, uint32_t addr, uint64_t delta);

// READ: gives the state, which is the reference XOR the accumulator.
atomik_status_t atomik_shared_read(const atomik_shared_t *table, uint32_t addr, uint64_t *state);

// SWAP: gives the state, and makes it the reference.
atomik_status_t atomik_shared_swap(const atomik_shared_t *table, uint32_t addr, uint64_t *state);

// Gives the state in `old`, and loads `state` in its place.
atomik_status_t atomik_shared_exchange(const atomik_shared_t *table,
                                       uint32_t addr,
                                       uint64_t state,
                                       uint64_t *old);

// Gives the XOR of the deltas since the last LOAD or SWAP.
atomik_status_t atomik_shared_accumulator(const atomik_shared_t *table,
                                          uint32_t addr,
                                          uint64_t *accumulator);

// Gives every state, from one instant. `count` must be the number of contexts.
atomik_status_t atomik_shared_snapshot(const atomik_shared_t *table,
                                       uint64_t *states,
                                       size_t count);

// Applies up to ATOMIK_MAX_BATCH_OPS operations in order, at one instant: all of them or none.
// READ, SWAP, READ_ACCUM and EXCHANGE leave their result in their `value`. With
// ATOMIK_ERROR_GUARD, `failed` says which EXPECT did not hold. It may be NULL.
atomik_status_t atomik_shared_batch(const atomik_shared_t *table,
                                    atomik_op_t *ops,
                                    size_t count,
                                    atomik_guard_t *failed);

void atomik_shared_close(atomik_shared_t *table);

// Sleeps until (state & mask) == (value & mask), or with the flag ATOMIK_WAIT_DIFFERS until they
// differ, and gives that state. A state that lasts only until the next write is not missed.
// `timeout_ns` may be ATOMIK_WAIT_FOREVER, and `state` may be NULL.
atomik_status_t atomik_shared_wait(const atomik_shared_t *table,
                                   uint32_t addr,
                                   uint64_t value,
                                   uint64_t mask,
                                   uint32_t flags,
                                   uint64_t timeout_ns,
                                   uint64_t *state);

// Watches `count` contexts from `first`.
atomik_status_t atomik_shared_watch_open(const atomik_shared_t *table,
                                         uint32_t first,
                                         uint32_t count,
                                         atomik_shared_watch_t **watch);

// A descriptor for poll or epoll, which is readable from a change until the event is taken. Do not
// read or close it. It is -1 for a handle that cannot be used.
int atomik_shared_watch_fd(const atomik_shared_watch_t *watch);

// Takes the event without sleeping: says whether the range has changed since it was last taken.
atomik_status_t atomik_shared_watch_take(const atomik_shared_watch_t *watch, bool *changed);

// Sleeps until the range has changed, and takes the event.
atomik_status_t atomik_shared_watch_wait(const atomik_shared_watch_t *watch, uint64_t timeout_ns);

void atomik_shared_watch_close(atomik_shared_watch_t *watch);

/* An operation for atomik_shared_batch. `opcode` is from ATOMIK_OP_LOAD to ATOMIK_OP_EXPECT. */
static inline atomik_op_t atomik_op(uint8_t opcode, uint32_t addr, uint64_t value) {
  atomik_op_t op = {opcode, {0, 0, 0}, addr, value};
  return op;
}

/* No function below lets the address of a lane or a view out, so its members can stay in registers. */

#define ATOMIK_LIKELY_(condition) __builtin_expect(!!(condition), 1)
#define ATOMIK_WORD_(word, order) __atomic_load_n(word, __ATOMIC_##order)

static inline size_t atomik_thread_(void) {
#if defined(__x86_64__) && (__GNUC__ >= 11 || (defined(__clang__) && __clang_major__ >= 12))
  return (size_t)__builtin_thread_pointer(); /* what pthread_self() returns, with no call */
#else
  return (size_t)pthread_self();
#endif
}

/* Opens a lane over `count` contexts from `first`, for the calling thread alone. */
static inline atomik_status_t atomik_shared_lane_open(const atomik_shared_t *table, uint32_t first,
                                                      uint32_t count, atomik_shared_lane_t *lane) {
  atomik_shared_lane_t opened = {0, 0, NULL, NULL, NULL, 0, NULL};
  atomik_status_t status = atomik_shared_lane_open_(table, first, count, lane ? &opened : NULL);

  if (lane)
    *lane = opened;
  return status;
}

/* ACCUM. `addr` is the table's address. A signal handler needs a lane of its own. */
static inline atomik_status_t atomik_shared_lane_accum(atomik_shared_lane_t *lane, uint32_t addr,
                                                       uint64_t delta) {
  const size_t thread = atomik_thread_();
  atomik_status_t status;

  if (!lane)
    return atomik_shared_lane_accum_(NULL, addr, delta);
  if (ATOMIK_LIKELY_(addr - lane->first < lane->count) &&
      ATOMIK_LIKELY_(*lane->forks_ == lane->owner_ - thread)) {
    static const uint64_t nothing = 0;
    const uint64_t *gate = lane->gate_;
    uint64_t *word = lane->words_ + (addr - lane->first);

#if defined(__x86_64__) && !defined(__SANITIZE_THREAD__)
    /* The same in one instruction, which GCC does not find. Every store here is a release. */
    __asm__ volatile("xor{q %1, %0| %0, %1}" : "+m"(*word) : "r"(delta) : "cc", "memory");
#else
    __atomic_store_n(word, ATOMIK_WORD_(word, RELAXED) ^ delta, __ATOMIC_RELEASE);
#endif
    /* A reader's interrupt turns this into a full barrier when one is needed. */
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
    if (ATOMIK_LIKELY_(!ATOMIK_WORD_(gate, RELAXED)))
      return ATOMIK_OK;
    /* A write of 0 to the same word takes this one through the gate. */
    status = atomik_shared_lane_accum_slice_(lane->handle_, addr, &nothing, 1);
  } else {
    status = atomik_shared_lane_accum_(lane->handle_, addr, delta);
  }
  /* While the gate is up, `owner_` fits no thread, and the library makes each write. */
  if (status == ATOMIK_OK)
    lane->owner_ = *lane->forks_ + thread - (ATOMIK_WORD_(lane->gate_, RELAXED) != 0);
  return status;
}

/* One ACCUM for each of `count` contexts from `first`. They are not one atomic batch. */
static inline atomik_status_t atomik_shared_lane_accum_slice(const atomik_shared_lane_t *lane,
                                                             uint32_t first, const uint64_t *deltas,
                                                             size_t count) {
  return atomik_shared_lane_accum_slice_(lane ? lane->handle_ : NULL, first, deltas, count);
}

/* What the lane has written stays in the table. Any thread may close it. */
static inline void atomik_shared_lane_close(atomik_shared_lane_t *lane) {
  if (lane) {
    atomik_shared_lane_close_(lane->handle_);
    lane->count = 0;
    lane->handle_ = NULL;
  }
}

/* Opens a view of `count` contexts from `first`. */
static inline atomik_status_t atomik_shared_view_open(const atomik_shared_t *table, uint32_t first,
                                                      uint32_t count, atomik_shared_view_t *view) {
  atomik_shared_view_t opened = {0, 0, NULL, NULL, NULL, 0, NULL};
  atomik_status_t status = atomik_shared_view_open_(table, first, count, view ? &opened : NULL);

  if (view)
    *view = opened;
  return status;
}

/* READ, as exact as the table's, and with no call while the context is read often. */
static inline atomik_status_t atomik_shared_view_read(const atomik_shared_view_t *view,
                                                      uint32_t addr, uint64_t *state) {
  atomik_status_t status;
  uint64_t fetched;

  if (ATOMIK_LIKELY_(view && state && addr - view->first < view->count) &&
      ATOMIK_LIKELY_(*view->forks_ == view->owner_)) {
    const struct atomik_cell *cell = (const struct atomik_cell *)view->cells_ + (addr - view->first);
    uint64_t seq, shown;

    __atomic_thread_fence(__ATOMIC_ACQUIRE);
    seq = ATOMIK_WORD_(&cell->seq, ACQUIRE);
    shown = ATOMIK_WORD_(&cell->rest, ACQUIRE);
    if (ATOMIK_LIKELY_(seq & ATOMIK_CELL_OPEN))
      shown ^= ATOMIK_WORD_(view->commons_ + (addr - view->first), ACQUIRE);
    if (ATOMIK_LIKELY_(seq & (ATOMIK_CELL_OPEN | ATOMIK_CELL_SHOWN)) &&
        ATOMIK_LIKELY_(ATOMIK_WORD_(&cell->seq, RELAXED) == seq)) {
      *state = shown;
      return ATOMIK_OK;
    }
  }
  status = atomik_shared_view_read_(view ? view->handle_ : NULL, addr, state ? &fetched : NULL);
  if (state && status == ATOMIK_OK)
    *state = fetched;
  return status;
}

/* Says whether any state in the range has changed since the last question. The first answer is yes. */
static inline atomik_status_t atomik_shared_view_changed(const atomik_shared_view_t *view,
                                                         bool *changed) {
  return atomik_shared_view_changed_(view ? view->handle_ : NULL, changed);
}

static inline void atomik_shared_view_close(atomik_shared_view_t *view) {
  if (view) {
    atomik_shared_view_close_(view->handle_);
    view->count = 0;
    view->handle_ = NULL;
  }
}

#ifdef __cplusplus
}
#endif

#endif /* LIBATOMIK_H */
