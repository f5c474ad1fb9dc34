/* SPDX-License-Identifier: MIT */
/* The C side of bench-c. For each line "a|r CALLS MASK", it prints the nanoseconds of an ACCUM or a read. */
#include <libatomik.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define CONTEXTS 256

static void __attribute__((noreturn, cold)) fail(void) {
  fprintf(stderr, "%s\n", atomik_last_error());
  exit(1);
}

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1e9 + time.tv_nsec;
}

static double __attribute__((noinline)) accum(atomik_shared_t *table, uint32_t calls, uint32_t mask) {
  atomik_shared_lane_t lane;
  if (atomik_shared_lane_open(table, 0, CONTEXTS, &lane))
    fail();
  double start = now();
  for (uint32_t i = 0; i < calls; i++)
    if (atomik_shared_lane_accum(&lane, i & mask, i))
      fail();
  double end = now();
  atomik_shared_lane_close(&lane);
  return (end - start) / calls;
}

static double __attribute__((noinline)) reads(atomik_shared_t *table, uint32_t calls, uint32_t mask) {
  atomik_shared_view_t view;
  uint64_t state, sum = 0;
  if (atomik_shared_view_open(table, 0, CONTEXTS, &view))
    fail();
  double start = now();
  for (uint32_t i = 0; i < calls; i++) {
    if (atomik_shared_view_read(&view, i & mask, &state))
      fail();
    sum ^= state;
  }
  double end = now();
  __asm__ volatile("" : : "r"(sum));
  atomik_shared_view_close(&view);
  return (end - start) / calls;
}

int main(void) {
  atomik_store_t *store;
  atomik_shared_t *written, *read;
  unsigned calls, mask;
  char loop;

  if (atomik_store_in_process(&store) ||
      atomik_shared_create(store, "written", CONTEXTS, 0600, 0, &written) ||
      atomik_shared_create(store, "read", CONTEXTS, 0600, 0, &read))
    fail();
  while (scanf(" %c %u %u", &loop, &calls, &mask) == 3) {
    printf("%f\n", loop == 'a' ? accum(written, calls, mask) : reads(read, calls, mask));
    fflush(stdout);
  }
  return 0;
}
