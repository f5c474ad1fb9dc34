/* SPDX-License-Identifier: MIT */
/* What programs that use libatomik.so.1 rely on. Add to this file, and change nothing in it. */
#include <libatomik.h>

atomik_status_t atomik_shared_lane_open_(const atomik_shared_t *, uint32_t, uint32_t, atomik_shared_lane_t *);
atomik_status_t atomik_shared_lane_accum_(const atomik_lane_handle_ *, uint32_t, uint64_t);
atomik_status_t atomik_shared_lane_accum_slice_(const atomik_lane_handle_ *, uint32_t, const uint64_t *, size_t);
void atomik_shared_lane_close_(atomik_lane_handle_ *);
atomik_status_t atomik_shared_view_open_(const atomik_shared_t *, uint32_t, uint32_t, atomik_shared_view_t *);
atomik_status_t atomik_shared_view_read_(const atomik_view_handle_ *, uint32_t, uint64_t *);
atomik_status_t atomik_shared_view_changed_(const atomik_view_handle_ *, bool *);
void atomik_shared_view_close_(atomik_view_handle_ *);
const char *atomik_last_error(void);
atomik_status_t atomik_store_from_env(atomik_store_t **);
atomik_status_t atomik_store_connect(const char *, atomik_store_t **);
atomik_status_t atomik_store_open(atomik_store_t **);
atomik_status_t atomik_store_in_process(atomik_store_t **);
atomik_status_t atomik_store_remove(const atomik_store_t *, const char *);
atomik_status_t atomik_store_sync(const atomik_store_t *, const char *);
void atomik_store_close(atomik_store_t *);
atomik_status_t atomik_shared_open(const atomik_store_t *, const char *, uint32_t, atomik_shared_t **);
atomik_status_t atomik_shared_create(const atomik_store_t *, const char *, uint32_t, uint32_t, uint32_t, atomik_shared_t **);
atomik_status_t atomik_shared_open_or_create(const atomik_store_t *, const char *, uint32_t, uint32_t, uint32_t, atomik_shared_t **);
uint32_t atomik_shared_contexts(const atomik_shared_t *);
atomik_status_t atomik_shared_load(const atomik_shared_t *, uint32_t, uint64_t);
atomik_status_t atomik_shared_accum(const atomik_shared_t *, uint32_t, uint64_t);
atomik_status_t atomik_shared_read(const atomik_shared_t *, uint32_t, uint64_t *);
atomik_status_t atomik_shared_swap(const atomik_shared_t *, uint32_t, uint64_t *);
atomik_status_t atomik_shared_exchange(const atomik_shared_t *, uint32_t, uint64_t, uint64_t *);
atomik_status_t atomik_shared_accumulator(const atomik_shared_t *, uint32_t, uint64_t *);
atomik_status_t atomik_shared_snapshot(const atomik_shared_t *, uint64_t *, size_t);
atomik_status_t atomik_shared_batch(const atomik_shared_t *, atomik_op_t *, size_t, atomik_guard_t *);
void atomik_shared_close(atomik_shared_t *);
atomik_status_t atomik_shared_wait(const atomik_shared_t *, uint32_t, uint64_t, uint64_t, uint32_t, uint64_t, uint64_t *);
atomik_status_t atomik_shared_watch_open(const atomik_shared_t *, uint32_t, uint32_t, atomik_shared_watch_t **);
int atomik_shared_watch_fd(const atomik_shared_watch_t *);
atomik_status_t atomik_shared_watch_take(const atomik_shared_watch_t *, bool *);
atomik_status_t atomik_shared_watch_wait(const atomik_shared_watch_t *, uint64_t);
void atomik_shared_watch_close(atomik_shared_watch_t *);

#define HOLDS(condition) _Static_assert(condition, #condition)
HOLDS(ATOMIK_OK == 0);
HOLDS(ATOMIK_ERROR_INVALID == -1);
HOLDS(ATOMIK_ERROR_RANGE == -2);
HOLDS(ATOMIK_ERROR_NOT_FOUND == -3);
HOLDS(ATOMIK_ERROR_EXISTS == -4);
HOLDS(ATOMIK_ERROR_SIZE == -5);
HOLDS(ATOMIK_ERROR_DENIED == -6);
HOLDS(ATOMIK_ERROR_GUARD == -7);
HOLDS(ATOMIK_ERROR_TIMED_OUT == -8);
HOLDS(ATOMIK_ERROR_INTERRUPTED == -9);
HOLDS(ATOMIK_ERROR_REMOVED == -10);
HOLDS(ATOMIK_ERROR_UNAVAILABLE == -11);
HOLDS(ATOMIK_ERROR_DISCONNECTED == -12);
HOLDS(ATOMIK_ERROR_UNSUPPORTED == -13);
HOLDS(ATOMIK_ERROR_LIMIT == -14);
HOLDS(ATOMIK_ERROR_OWNER == -15);
HOLDS(ATOMIK_ERROR_SYSTEM == -16);
HOLDS(ATOMIK_ERROR_INTERNAL == -17);
HOLDS(ATOMIK_ERROR_UNREACHABLE == -18);
HOLDS(ATOMIK_ERROR_UNCONFIRMED == -19);
HOLDS(ATOMIK_SHARED_READ_ONLY == 1);
HOLDS(ATOMIK_SHARED_REPLICATED == 2);

HOLDS(offsetof(atomik_shared_lane_t, gate_) == 8);
HOLDS(offsetof(atomik_shared_lane_t, words_) == 16);
HOLDS(offsetof(atomik_shared_lane_t, forks_) == 24);
HOLDS(offsetof(atomik_shared_lane_t, owner_) == 32);
HOLDS(offsetof(atomik_shared_lane_t, handle_) == 40);
HOLDS(offsetof(atomik_shared_lane_t, count) == 4 && sizeof(atomik_shared_lane_t) == 48);
HOLDS(offsetof(atomik_shared_view_t, cells_) == 8);
HOLDS(offsetof(atomik_shared_view_t, commons_) == 16);
HOLDS(offsetof(atomik_shared_view_t, forks_) == 24);
HOLDS(offsetof(atomik_shared_view_t, owner_) == 32);
HOLDS(offsetof(atomik_shared_view_t, handle_) == 40);
HOLDS(offsetof(atomik_shared_view_t, count) == 4 && sizeof(atomik_shared_view_t) == 48);
HOLDS(offsetof(atomik_guard_t, found) == 8 && sizeof(atomik_guard_t) == 16);
