/* SPDX-License-Identifier: MIT */
/* libatomik on one backend: shared in-process | module | daemon PID. It ends that daemon. */
#define _GNU_SOURCE
#include <libatomik.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"

#define GIVES(status, call) CHECK(gives(ATOMIK_##status, call))
#define OK(call) GIVES(OK, call)
#define SAID(text) CHECK(strstr(atomik_last_error(), text))
#define COUNT(array) (sizeof(array) / sizeof *(array))

static const uint64_t MILLISECOND = 1000000, PATIENCE = 60000000000, TOP = UINT64_C(1) << 63;
enum { CONTEXTS = 64 };

static const char *backend;
static atomik_store_t *store;
/* Each case starts with this table, "t", all 0. */
static atomik_shared_t *table;

static bool gives(atomik_status_t expected, atomik_status_t status) {
  if (status != expected)
    fprintf(stderr, "status %d: %s\n", status, atomik_last_error());
  return status == expected;
}

static bool on(const char *name) { return !strcmp(backend, name); }

static atomik_store_t *new_store(void) {
  atomik_store_t *new;
  OK(on("in-process") ? atomik_store_in_process(&new)
     : on("module")   ? atomik_store_open(&new)
                      : atomik_store_connect(getenv("ATOMIK_SOCKET"), &new));
  return new;
}

static uint64_t state_of(uint32_t addr) {
  uint64_t state;
  OK(atomik_shared_read(table, addr, &state));
  return state;
}

static void heat(const atomik_shared_view_t *view, uint32_t addr, uint64_t expected) {
  const struct atomik_cell *cell = (const struct atomik_cell *)view->cells_ + (addr - view->first);
  uint64_t state;

  while (!(__atomic_load_n(&cell->seq, __ATOMIC_RELAXED) & ATOMIK_CELL_SHOWN)) {
    OK(atomik_shared_view_read(view, addr, &state));
    CHECK(state == expected);
  }
}

static void algebra(void) {
  uint64_t value, states[CONTEXTS];

  CHECK(atomik_shared_contexts(table) == CONTEXTS);
  OK(atomik_shared_load(table, 63, 0xDEADBEEF));
  OK(atomik_shared_accum(table, 63, TOP | 0xFF));
  CHECK(state_of(63) == (TOP | 0xDEADBE10));
  OK(atomik_shared_accumulator(table, 63, &value));
  CHECK(value == (TOP | 0xFF));
  OK(atomik_shared_swap(table, 63, &value));
  CHECK(value == (TOP | 0xDEADBE10));
  OK(atomik_shared_accumulator(table, 63, &value));
  CHECK(value == 0);
  OK(atomik_shared_exchange(table, 63, 5, &value));
  CHECK(value == (TOP | 0xDEADBE10));
  memset(states, 0xAA, sizeof states);
  OK(atomik_shared_snapshot(table, states, CONTEXTS));
  CHECK(states[0] == 0 && states[62] == 0 && states[63] == 5);
  GIVES(ERROR_RANGE, atomik_shared_accum(table, CONTEXTS, 1));
  SAID("use 0 to 63");
}

static void names(void) {
  atomik_shared_t *other = table;
  atomik_shared_lane_t lane;
  uint64_t state;

  GIVES(ERROR_NOT_FOUND, atomik_shared_open(store, "none", 0, &other));
  CHECK(other == NULL);
  GIVES(ERROR_NOT_FOUND, atomik_store_remove(store, "none"));
  GIVES(ERROR_EXISTS, atomik_shared_create(store, "t", CONTEXTS, 0600, 0, &other));
  GIVES(ERROR_SIZE, atomik_shared_open_or_create(store, "t", 8, 0600, 0, &other));
  GIVES(ERROR_INVALID, atomik_shared_create(store, "a b\xff", 8, 0600, 0, &other));
  GIVES(ERROR_INVALID, atomik_shared_create(store, "", 8, 0600, 0, &other));
  GIVES(ERROR_INVALID, atomik_shared_create(store, "u", 0, 0600, 0, &other));
  GIVES(ERROR_INVALID, atomik_shared_create(store, "u", 8, 01000, 0, &other));
  GIVES(ERROR_INVALID, atomik_shared_create(store, "u", 8, 0600, ATOMIK_SHARED_READ_ONLY, &other));
  GIVES(ERROR_INVALID, atomik_shared_open(store, "t", 4, &other));

  OK(atomik_shared_open_or_create(store, "t", CONTEXTS, 0600, 0, &other));
  OK(atomik_shared_load(other, 1, 9));
  atomik_shared_close(other);
  OK(atomik_shared_open(store, "t", ATOMIK_SHARED_READ_ONLY, &other));
  OK(atomik_shared_read(other, 1, &state));
  CHECK(state == 9);
  GIVES(ERROR_DENIED, atomik_shared_accum(other, 1, 1));
  GIVES(ERROR_DENIED, atomik_shared_lane_open(other, 0, 1, &lane));
  atomik_shared_close(other);

  if (on("daemon")) {
    OK(atomik_store_sync(store, "t"));
    OK(atomik_store_sync(store, NULL));
  } else {
    GIVES(ERROR_UNSUPPORTED, atomik_store_sync(store, NULL));
    OK(atomik_shared_open_or_create(store, "u", 8, 0600, ATOMIK_SHARED_REPLICATED, &other));
    GIVES(ERROR_UNSUPPORTED, atomik_shared_load(other, 0, 1));
    OK(atomik_store_remove(store, "u"));
    atomik_shared_close(other);
  }
}

static void batches(void) {
  static atomik_op_t many[ATOMIK_MAX_BATCH_OPS + 1];
  atomik_guard_t guard;
  atomik_op_t ops[] = {
      atomik_op(ATOMIK_OP_LOAD, 1, 0x10),      atomik_op(ATOMIK_OP_ACCUM, 1, 3),
      atomik_op(ATOMIK_OP_EXPECT, 1, 0x13),    atomik_op(ATOMIK_OP_READ, 1, 0),
      atomik_op(ATOMIK_OP_READ_ACCUM, 1, 0),   atomik_op(ATOMIK_OP_SWAP, 1, 0),
      atomik_op(ATOMIK_OP_EXCHANGE, 1, TOP),
  };
  const uint64_t values[] = {0x10, 3, 0x13, 0x13, 3, 0x13, 0x13};
  atomik_op_t refused[] = {atomik_op(ATOMIK_OP_EXCHANGE, 2, 7), atomik_op(ATOMIK_OP_EXPECT, 1, 0)};

  OK(atomik_shared_batch(table, ops, COUNT(ops), NULL));
  for (size_t i = 0; i < COUNT(ops); i++)
    CHECK(ops[i].value == values[i]);
  GIVES(ERROR_GUARD, atomik_shared_batch(table, refused, 2, &guard));
  CHECK(guard.index == 1 && guard.found == TOP);
  GIVES(ERROR_GUARD, atomik_shared_batch(table, refused, 2, NULL));
  refused[1] = atomik_op(ATOMIK_OP_ACCUM, CONTEXTS, 1);
  GIVES(ERROR_RANGE, atomik_shared_batch(table, refused, 2, &guard));
  refused[1] = atomik_op(200, 0, 1);
  GIVES(ERROR_INVALID, atomik_shared_batch(table, refused, 2, &guard));
  CHECK(refused[0].value == 7 && state_of(2) == 0);

  for (size_t i = 0; i < COUNT(many); i++)
    many[i] = atomik_op(ATOMIK_OP_ACCUM, 3, i + 1);
  GIVES(ERROR_INVALID, atomik_shared_batch(table, many, COUNT(many), NULL));
  OK(atomik_shared_batch(table, many, ATOMIK_MAX_BATCH_OPS, NULL));
  CHECK(state_of(3) == 4096); /* the XOR of 1 to 4096 */
  OK(atomik_shared_batch(table, NULL, 0, NULL));
}

static void bad_pointers_and_lengths(void) {
  atomik_store_t *no_store = store;
  atomik_shared_t *other;
  atomik_shared_watch_t *watch;
  atomik_shared_lane_t lane, never_opened = {0};
  atomik_shared_view_t view;
  atomik_op_t op = atomik_op(ATOMIK_OP_ACCUM, 0, 1);
  uint64_t state, words[CONTEXTS + 1] = {1, 1};
  bool changed;

  OK(atomik_shared_accum(table, 0, 6));
  OK(atomik_shared_watch_open(table, 0, 1, &watch));
  OK(atomik_shared_lane_open(table, 0, 4, &lane));
  OK(atomik_shared_view_open(table, 0, 4, &view));
  heat(&view, 0, 6);
#define INVALID(call) GIVES(ERROR_INVALID, call)
  INVALID(atomik_store_from_env(NULL));
  INVALID(atomik_store_open(NULL));
  INVALID(atomik_store_in_process(NULL));
  INVALID(atomik_store_connect(NULL, &no_store));
  SAID("`path` is NULL");
  CHECK(no_store == NULL);
  INVALID(atomik_store_remove(NULL, "t"));
  INVALID(atomik_store_remove(store, NULL));
  INVALID(atomik_store_sync(NULL, NULL));
  INVALID(atomik_shared_open(NULL, "t", 0, &other));
  INVALID(atomik_shared_open(store, NULL, 0, &other));
  INVALID(atomik_shared_create(store, "u", 1, 0600, 0, NULL));
  GIVES(ERROR_NOT_FOUND, atomik_shared_open(store, "u", 0, &other));
  INVALID(atomik_shared_load(NULL, 0, 1));
  INVALID(atomik_shared_accum(NULL, 0, 1));
  INVALID(atomik_shared_read(NULL, 0, &state));
  INVALID(atomik_shared_read(table, 0, NULL));
  INVALID(atomik_shared_swap(table, 0, NULL));
  INVALID(atomik_shared_exchange(table, 0, 1, NULL));
  INVALID(atomik_shared_accumulator(table, 0, NULL));
  INVALID(atomik_shared_snapshot(table, NULL, CONTEXTS));
  INVALID(atomik_shared_snapshot(table, words, CONTEXTS - 1));
  INVALID(atomik_shared_snapshot(table, words, SIZE_MAX));
  INVALID(atomik_shared_batch(NULL, &op, 1, NULL));
  INVALID(atomik_shared_batch(table, NULL, 1, NULL));
  INVALID(atomik_shared_batch(table, &op, SIZE_MAX, NULL));
  INVALID(atomik_shared_wait(NULL, 0, 0, 0, 0, 0, NULL));
  INVALID(atomik_shared_wait(table, 0, 0, 0, 2, 0, NULL));
  INVALID(atomik_shared_watch_open(table, 0, 1, NULL));
  INVALID(atomik_shared_watch_take(NULL, &changed));
  INVALID(atomik_shared_watch_take(watch, NULL));
  INVALID(atomik_shared_watch_wait(NULL, 0));
  INVALID(atomik_shared_lane_open(table, 0, 1, NULL));
  INVALID(atomik_shared_lane_accum(NULL, 0, 1));
  INVALID(atomik_shared_lane_accum(&never_opened, 0, 1));
  INVALID(atomik_shared_lane_accum_slice(NULL, 0, words, 1));
  INVALID(atomik_shared_lane_accum_slice(&lane, 0, NULL, 1));
  INVALID(atomik_shared_lane_accum_slice(&lane, 0, words, SIZE_MAX));
  INVALID(atomik_shared_lane_accum_slice(&lane, 0, (const void *)((char *)words + 1), 1));
  INVALID(atomik_shared_view_open(table, 0, 1, NULL));
  INVALID(atomik_shared_view_read(NULL, 0, &state));
  INVALID(atomik_shared_view_read(&view, 0, NULL));
  INVALID(atomik_shared_view_changed(NULL, &changed));
  INVALID(atomik_shared_view_changed(&view, NULL));
  CHECK(atomik_shared_contexts(NULL) == 0 && atomik_shared_watch_fd(NULL) == -1);

  for (int twice = 0; twice < 2; twice++) {
    atomik_shared_lane_close(&lane);
    atomik_shared_view_close(&view);
  }
  INVALID(atomik_shared_lane_accum(&lane, 0, 1));
  INVALID(atomik_shared_view_read(&view, 0, &state));
  INVALID(atomik_shared_lane_open(table, 0, 0, &lane));
  GIVES(ERROR_RANGE, atomik_shared_lane_open(table, 2, UINT32_MAX, &lane));
  GIVES(ERROR_RANGE, atomik_shared_view_open(table, UINT32_MAX, 2, &view));
  INVALID(atomik_shared_lane_accum(&lane, 2, 1));
  atomik_shared_watch_close(watch);
  atomik_shared_watch_close(NULL);
  atomik_shared_lane_close(NULL);
  atomik_shared_view_close(NULL);
  atomik_shared_close(NULL);
  atomik_store_close(NULL);
  OK(atomik_shared_accumulator(table, 0, &state));
  CHECK(state == 6 && state_of(0) == 6);

  GIVES(ERROR_UNAVAILABLE, atomik_store_connect("no-such-folder/socket", &no_store));
  SAID("check that atomikd runs");
}

static bool woken;

/* Context 0 is 5 only between two writes of a lane. */
static void *flicker(void *unused) {
  atomik_shared_lane_t lane;

  CHECK(!*atomik_last_error());
  OK(atomik_shared_lane_open(table, 0, 1, &lane));
  while (!__atomic_load_n(&woken, __ATOMIC_RELAXED)) {
    OK(atomik_shared_lane_accum(&lane, 0, 5));
    OK(atomik_shared_lane_accum(&lane, 0, 5));
    usleep(5000);
  }
  atomik_shared_lane_close(&lane);
  return unused;
}

static void ignore(int signal) { (void)signal; }

static void *interrupt(void *thread) {
  while (!__atomic_load_n(&woken, __ATOMIC_RELAXED)) {
    pthread_kill(*(pthread_t *)thread, SIGUSR1);
    usleep(5000);
  }
  return NULL;
}

/* Waits for context 0 to be 5, while `helper` runs. */
static atomik_status_t wait_beside(void *(*helper)(void *), uint64_t *state) {
  pthread_t self = pthread_self(), thread;
  atomik_status_t status;

  woken = false;
  pthread_create(&thread, NULL, helper, &self);
  status = atomik_shared_wait(table, 0, 5, UINT64_MAX, 0, ATOMIK_WAIT_FOREVER, state);
  __atomic_store_n(&woken, true, __ATOMIC_RELAXED);
  pthread_join(thread, NULL);
  return status;
}

static void waits(void) {
  struct sigaction action = {.sa_handler = ignore};
  uint64_t state;

  OK(atomik_shared_load(table, 1, 0x1F));
  OK(atomik_shared_wait(table, 1, 0x2F, 0x0F, 0, 0, &state));
  CHECK(state == 0x1F);
  OK(atomik_shared_wait(table, 1, 0x2F, UINT64_MAX, ATOMIK_WAIT_DIFFERS, 0, NULL));
  GIVES(ERROR_TIMED_OUT, atomik_shared_wait(table, 1, 0x2F, UINT64_MAX, 0, MILLISECOND, NULL));
  OK(wait_beside(flicker, &state));
  CHECK(state == 5 && state_of(0) == 0);
  sigaction(SIGUSR1, &action, NULL);
  GIVES(ERROR_INTERRUPTED, wait_beside(interrupt, NULL));
}

static void watches(void) {
  atomik_shared_watch_t *watch;
  atomik_shared_t *doomed;
  struct pollfd fd = {.events = POLLIN};
  bool changed;

  OK(atomik_shared_create(store, "doomed", 8, 0600, 0, &doomed));
  OK(atomik_shared_watch_open(doomed, 2, 2, &watch));
  fd.fd = atomik_shared_watch_fd(watch);
  OK(atomik_shared_accum(doomed, 4, 1));
  CHECK(poll(&fd, 1, 0) == 0);
  GIVES(ERROR_TIMED_OUT, atomik_shared_watch_wait(watch, MILLISECOND));
  OK(atomik_shared_accum(doomed, 3, 1));
  CHECK(poll(&fd, 1, 60000) == 1);
  OK(atomik_shared_watch_take(watch, &changed));
  CHECK(changed);
  OK(atomik_shared_watch_take(watch, &changed));
  CHECK(!changed && poll(&fd, 1, 0) == 0);
  OK(atomik_shared_accum(doomed, 2, 1));
  atomik_shared_close(doomed);
  OK(atomik_shared_watch_wait(watch, PATIENCE));
  OK(atomik_store_remove(store, "doomed"));
  GIVES(ERROR_REMOVED, atomik_shared_watch_wait(watch, PATIENCE));
  atomik_shared_watch_close(watch);
}

static void lanes_and_views(void) {
  const uint64_t deltas[] = {1, 2, TOP};
  atomik_store_t *own_store = on("in-process") ? NULL : new_store();
  atomik_shared_t *own;
  atomik_shared_lane_t lane;
  atomik_shared_view_t view;
  uint64_t state, expected = 2;
  bool changed;

  /* They outlive their table and their store. */
  OK(atomik_shared_open(own_store ? own_store : store, "t", 0, &own));
  OK(atomik_shared_lane_open(own, 10, 4, &lane));
  OK(atomik_shared_view_open(own, 11, 3, &view));
  atomik_store_close(own_store);
  atomik_shared_close(own);

  OK(atomik_shared_lane_accum(&lane, 10, 7));
  OK(atomik_shared_lane_accum_slice(&lane, 11, deltas, 3));
  GIVES(ERROR_RANGE, atomik_shared_lane_accum_slice(&lane, 12, deltas, 3));
  GIVES(ERROR_RANGE, atomik_shared_lane_accum(&lane, 9, 1));
  GIVES(ERROR_RANGE, atomik_shared_lane_accum(&lane, 14, 1));
  GIVES(ERROR_RANGE, atomik_shared_view_read(&view, 10, &state));
  GIVES(ERROR_RANGE, atomik_shared_view_read(&view, 14, &state));
  CHECK(state_of(10) == 7 && state_of(11) == 1 && state_of(12) == 2 && state_of(13) == TOP);

  heat(&view, 12, expected);
  for (uint64_t i = 1; i < 300; i++) {
    OK(i % 10 ? atomik_shared_lane_accum(&lane, 12, i << 20) : atomik_shared_accum(table, 12, i << 20));
    expected ^= i << 20;
    OK(atomik_shared_view_read(&view, 12, &state));
    CHECK(state == expected);
  }
  for (int round = 0; round < 4; round++) {
    OK(atomik_shared_view_changed(&view, &changed));
    CHECK(changed == (round % 2 == 0));
    OK(atomik_shared_lane_accum(&lane, round == 1 ? 13 : 10, 1));
  }
  atomik_shared_view_close(&view);
  atomik_shared_lane_close(&lane);
  CHECK(state_of(12) == expected);
}

enum { WRITERS = 2 };
static uint64_t counted[WRITERS];
static bool enough;

/* Counts up in its own half of context 0, and says how far it has come. */
static void *count_up(void *place) {
  uint64_t *count = place, shift = 32 * (uint64_t)(count - counted);
  atomik_shared_lane_t lane;

  OK(atomik_shared_lane_open(table, 0, 1, &lane));
  for (uint64_t n = 1; n <= UINT32_MAX && !__atomic_load_n(&enough, __ATOMIC_RELAXED); n++) {
    OK(atomik_shared_lane_accum(&lane, 0, (n ^ (n - 1)) << shift));
    __atomic_store_n(count, n, __ATOMIC_RELEASE);
  }
  atomik_shared_lane_close(&lane);
  return NULL;
}

/* A read has every write that ended before it, and none that began after it, cold or hot. */
static void reads_are_exact(void) {
  pthread_t threads[WRITERS];
  atomik_shared_view_t view;
  uint64_t before[WRITERS], state;

  OK(atomik_shared_view_open(table, 0, 1, &view));
  for (int w = 0; w < WRITERS; w++)
    pthread_create(&threads[w], NULL, count_up, &counted[w]);
  for (int w = 0; w < WRITERS; w++)
    while (!__atomic_load_n(&counted[w], __ATOMIC_RELAXED))
      usleep(1000);
  for (int i = 0; i < 100000; i++) {
    for (int w = 0; w < WRITERS; w++)
      before[w] = __atomic_load_n(&counted[w], __ATOMIC_ACQUIRE);
    OK(i < 50 ? atomik_shared_read(table, 0, &state) : atomik_shared_view_read(&view, 0, &state));
    for (int w = 0; w < WRITERS; w++) {
      uint32_t seen = (uint32_t)(state >> 32 * w);
      CHECK(before[w] <= seen && seen <= __atomic_load_n(&counted[w], __ATOMIC_ACQUIRE) + 1);
    }
    if (i % 5000 == 0)
      usleep(5000);
  }
  __atomic_store_n(&enough, true, __ATOMIC_RELAXED);
  for (int w = 0; w < WRITERS; w++)
    pthread_join(threads[w], NULL);
  CHECK(state_of(0) == (counted[1] << 32 | counted[0]));
  atomik_shared_view_close(&view);
}

static void *borrow(void *lane) {
  GIVES(ERROR_OWNER, atomik_shared_lane_accum(lane, 0, 1));
  GIVES(ERROR_OWNER, atomik_shared_lane_accum_slice(lane, 0, &TOP, 1));
  SAID("open one in each thread");
  atomik_shared_lane_close(lane);
  return NULL;
}

static void a_lane_refuses_other_threads(void) {
  atomik_shared_lane_t lane;
  pthread_t thread;

  OK(atomik_shared_lane_open(table, 0, 1, &lane));
  OK(atomik_shared_lane_accum(&lane, 0, 4));
  pthread_create(&thread, NULL, borrow, &lane);
  pthread_join(thread, NULL);
  CHECK(state_of(0) == 4);
}

static void a_child_is_refused_its_parents_handles(void) {
  atomik_shared_watch_t *watch;
  atomik_shared_lane_t lane;
  atomik_shared_view_t view;
  atomik_shared_t *other;
  uint64_t state;
  int status;

  OK(atomik_shared_lane_open(table, 0, 1, &lane));
  OK(atomik_shared_view_open(table, 1, 1, &view));
  OK(atomik_shared_watch_open(table, 2, 1, &watch));
  heat(&view, 1, 0);
  if (fork() == 0) {
    GIVES(ERROR_OWNER, atomik_shared_lane_accum(&lane, 0, 1));
    GIVES(ERROR_OWNER, atomik_shared_view_read(&view, 1, &state));
    GIVES(ERROR_OWNER, atomik_shared_watch_wait(watch, 0));
    GIVES(ERROR_OWNER, atomik_shared_accum(table, 0, 1));
    GIVES(ERROR_OWNER, atomik_shared_open(store, "t", 0, &other));
    SAID("again in the child");
    atomik_shared_lane_close(&lane);
    atomik_shared_view_close(&view);
    atomik_shared_watch_close(watch);
    atomik_shared_close(table);
    atomik_store_close(store);
    OK(atomik_shared_open_or_create(new_store(), "t", CONTEXTS, 0600, 0, &table));
    OK(atomik_shared_accum(table, 0, 8));
    _exit(0);
  }
  CHECK(wait(&status) > 0 && status == 0);
  OK(atomik_shared_lane_accum(&lane, 0, 2));
  OK(atomik_shared_accum(table, 2, 1));
  OK(atomik_shared_watch_wait(watch, PATIENCE));
  OK(atomik_shared_view_read(&view, 1, &state));
  CHECK(state_of(0) == (on("in-process") ? 2 : 10));
  atomik_shared_lane_close(&lane);
  atomik_shared_view_close(&view);
  atomik_shared_watch_close(watch);
}

static void the_daemon_goes(pid_t daemon) {
  atomik_shared_watch_t *watch;
  atomik_shared_lane_t lane;
  atomik_shared_view_t view;
  atomik_status_t status;
  uint64_t state;

  OK(atomik_shared_create(store, "last", 8, 0600, 0, &table));
  OK(atomik_shared_lane_open(table, 0, 1, &lane));
  OK(atomik_shared_view_open(table, 1, 1, &view));
  OK(atomik_shared_watch_open(table, 2, 1, &watch));
  heat(&view, 1, 0);
  kill(daemon, SIGKILL);
  GIVES(ERROR_DISCONNECTED, atomik_shared_watch_wait(watch, PATIENCE));
  while (!(status = atomik_shared_lane_accum(&lane, 0, 1)))
    usleep(1000);
  GIVES(ERROR_DISCONNECTED, status);
  while (!(status = atomik_shared_view_read(&view, 1, &state)))
    usleep(1000);
  GIVES(ERROR_DISCONNECTED, status);
  GIVES(ERROR_DISCONNECTED, atomik_shared_accum(table, 0, 1));
  atomik_shared_lane_close(&lane);
  atomik_shared_view_close(&view);
  atomik_shared_watch_close(watch);
  atomik_shared_close(table);
}

int main(int argc, char **argv) {
  void (*const cases[])(void) = {
      algebra, names, batches, bad_pointers_and_lengths, waits, watches, lanes_and_views,
      reads_are_exact, a_lane_refuses_other_threads, a_child_is_refused_its_parents_handles,
  };

  alarm(300);
  backend = argv[1];
  CHECK(argc == 2 + on("daemon"));
  store = new_store();
  for (size_t i = 0; i < COUNT(cases); i++) {
    OK(atomik_shared_create(store, "t", CONTEXTS, 0600, 0, &table));
    cases[i]();
    OK(atomik_store_remove(store, "t"));
    atomik_shared_close(table);
  }
  if (on("daemon"))
    the_daemon_goes(atoi(argv[2]));
  atomik_store_close(store);
  printf("test result: ok. %zu passed; 0 failed\n", COUNT(cases) + on("daemon"));
  return 0;
}
