/* SPDX-License-Identifier: MIT */
/* atomik_core.h, as C and as C++, with and without a static table. Linked with --wrap=calloc. */
#include <atomik_core.h>

#include "check.h"

void free_elsewhere(atomik_table_t *table);

static volatile int allocations, out_of_memory;

#ifdef __cplusplus
extern "C" {
#endif
void *__real_calloc(size_t count, size_t size);
void *__wrap_calloc(size_t count, size_t size) {
  allocations = allocations + 1;
  return out_of_memory ? NULL : __real_calloc(count, size);
}
#ifdef __cplusplus
}
#endif

static int is(const atomik_ctx_t *ctx, uint64_t reference, uint64_t accumulator, uint32_t count) {
  return ctx->reference == reference && ctx->accumulator == accumulator &&
         ctx->delta_count == count;
}

static void algebra(void) {
  const uint64_t top = UINT64_C(1) << 63;
  atomik_ctx_t a = {1, 2, 3}, b = {0x50, 0x0F, 2};

  atomik_init(&a);
  CHECK(is(&a, 0, 0, 0) && atomik_is_clean(&a));
  atomik_load(&a, 0xDEADBEEF);
  atomik_accum(&a, top | 0xFF);
  CHECK(atomik_read(&a) == (top | 0xDEADBE10) && !atomik_is_clean(&a));
  atomik_accum(&a, top | 0xFF);
  CHECK(is(&a, 0xDEADBEEF, 0, 2) && atomik_is_clean(&a));
  atomik_merge(&a, &b);
  CHECK(is(&a, 0xDEADBEEF, 0x0F, 4) && is(&b, 0x50, 0x0F, 2));
  CHECK(atomik_swap(&a) == 0xDEADBEE0 && is(&a, 0xDEADBEE0, 0, 0));
  atomik_load(&b, 7);
  CHECK(is(&b, 7, 0, 0));
}

static void table_of(uint32_t size) {
  atomik_table_t table;
  int before = allocations, fits = ATOMIK_TABLE_STATIC_SIZE > 0 && size <= ATOMIK_TABLE_STATIC_SIZE;

  memset(&table, 0xAA, sizeof table);
  CHECK(atomik_table_init(&table, size) == 0 && table.num_contexts == size);
  CHECK(allocations - before == !fits);
  for (uint32_t addr = 0; addr < size; addr++) {
    CHECK(is(&table.contexts[addr], 0, 0, 0));
    atomik_table_load(&table, addr, addr << 8);
    atomik_table_accum(&table, addr, 5);
  }
  atomik_table_load(&table, size, 1);
  atomik_table_accum(&table, UINT32_MAX, 1);
  CHECK(atomik_table_read(&table, size) == 0 && atomik_table_swap(&table, size) == 0);
  for (uint32_t addr = 0; addr < size; addr++) {
    CHECK(atomik_table_read(&table, addr) == (addr << 8 | 5));
    CHECK(atomik_table_swap(&table, addr) == (addr << 8 | 5));
    CHECK(is(&table.contexts[addr], addr << 8 | 5, 0, 0));
  }
  free_elsewhere(&table);
  CHECK(table.contexts == NULL && table.num_contexts == 0 && atomik_table_read(&table, 0) == 0);
  atomik_table_free(&table);
}

static void no_memory(void) {
  atomik_table_t table;

  out_of_memory = 1;
  CHECK(atomik_table_init(&table, 100) == -1 && table.contexts == NULL && table.num_contexts == 0);
  out_of_memory = 0;
  atomik_table_accum(&table, 0, 1);
  atomik_table_free(&table);
}

/* Each run of bytes ends with its block, so that the sanitizer sees a read past it. */
static void fold(void) {
  CHECK(atomik_fp_reduce(NULL, 0) == 0);
  for (size_t skew = 0; skew < 8; skew++)
    for (size_t len = 1; len < 140; len++) {
      unsigned char *block = (unsigned char *)malloc(skew + len), folded[8] = {0};
      uint64_t expected;

      for (size_t i = 0; i < len; i++)
        folded[i % 8] ^= block[skew + i] = (unsigned char)rand();
      memcpy(&expected, folded, 8);
      CHECK(atomik_fp_reduce(block + skew, len) == expected);
      free(block);
    }
}

static void fingerprint(void) {
  uint64_t words[3] = {1, 2, 4};
  atomik_fingerprint_t fp = {9, 9};

  atomik_fp_init(&fp);
  CHECK(fp.reference == 0 && fp.accumulator == 0);
  CHECK(atomik_fp_load(&fp, words, sizeof words) == 7 && fp.reference == 7 && !atomik_fp_changed(&fp));
  words[1] = 8;
  for (int twice = 0; twice < 2; twice++) {
    CHECK(atomik_fp_update(&fp, words, sizeof words) == 13);
    CHECK(fp.reference == 7 && fp.accumulator == 10 && atomik_fp_changed(&fp));
  }
  atomik_fp_accum_delta(&fp, 8, 2);
  CHECK(!atomik_fp_changed(&fp));
  atomik_fp_accum_delta(&fp, 1, 0);
  atomik_fp_load(&fp, words, sizeof words);
  CHECK(fp.reference == 13 && fp.accumulator == 0);
}

int main(void) {
  algebra();
  for (uint32_t size = 0; size < 12; size++)
    table_of(size);
  no_memory();
  fold();
  fingerprint();
  return 0;
}
