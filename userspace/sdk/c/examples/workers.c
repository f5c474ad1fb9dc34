/* SPDX-License-Identifier: MIT */
/*
 * Worker processes XOR a checksum together through lanes, and their parent sleeps until all are done.
 * It uses the daemon at ATOMIK_SOCKET, or else the module.
 *
 *   cc workers.c $(pkg-config --cflags --libs atomik)
 */
#define _POSIX_C_SOURCE 200809L
#include <inttypes.h>
#include <libatomik.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

enum { WORKERS = 3, ITEMS = 100000 };
enum { BUSY, CHECKSUM, CONTEXTS }; /* BUSY has a bit for each worker that is not done */

static void check(atomik_status_t status) {
  if (status != ATOMIK_OK) {
    fprintf(stderr, "error: %s\n", atomik_last_error());
    exit(1);
  }
}

static uint64_t item(int worker, int i) {
  return (uint64_t)(worker * ITEMS + i) * UINT64_C(0x9E3779B97F4A7C15);
}

/* A child of fork opens its own handles. */
static void work(const char *name, int worker) {
  atomik_store_t *store;
  atomik_shared_t *table;
  atomik_shared_lane_t lane;

  check(atomik_store_from_env(&store));
  check(atomik_shared_open(store, name, 0, &table));
  check(atomik_shared_lane_open(table, CHECKSUM, 1, &lane));
  for (int i = 0; i < ITEMS; i++)
    check(atomik_shared_lane_accum(&lane, CHECKSUM, item(worker, i)));
  check(atomik_shared_accum(table, BUSY, UINT64_C(1) << worker));
  atomik_shared_lane_close(&lane);
  atomik_shared_close(table);
  atomik_store_close(store);
}

int main(void) {
  const uint64_t minute = UINT64_C(60000000000);
  atomik_store_t *store;
  atomik_shared_t *table;
  uint64_t checksum, expected = 0;
  char name[32];

  snprintf(name, sizeof name, "workers-%ld", (long)getpid());
  check(atomik_store_from_env(&store));
  check(atomik_shared_create(store, name, CONTEXTS, 0600, 0, &table));
  check(atomik_shared_load(table, BUSY, (1 << WORKERS) - 1));

  for (int worker = 0; worker < WORKERS; worker++) {
    if (fork() == 0) {
      work(name, worker);
      _exit(0);
    }
    for (int i = 0; i < ITEMS; i++)
      expected ^= item(worker, i);
  }

  check(atomik_shared_wait(table, BUSY, 0, UINT64_MAX, 0, minute, NULL));
  check(atomik_shared_read(table, CHECKSUM, &checksum));
  printf("%d workers are done, and the checksum %#" PRIx64 " is %s\n", WORKERS, checksum,
         checksum == expected ? "right" : "WRONG");

  while (wait(NULL) > 0) {
  }
  check(atomik_store_remove(store, name));
  atomik_shared_close(table);
  atomik_store_close(store);
  return checksum != expected;
}
