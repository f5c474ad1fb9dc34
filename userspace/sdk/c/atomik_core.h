/* SPDX-License-Identifier: MIT */
/*
 * atomik_core.h: XOR contexts, tables and fingerprints that are private to one program, for C99 and
 * C++. It needs no other file and takes no lock. libatomik has tables that can be shared.
 *
 * A context's state is its reference XOR its accumulator.
 *
 * Every function is inline, so any source file can use them all, and defining
 * ATOMIK_IMPLEMENTATION has no effect. If ATOMIK_TABLE_STATIC_SIZE is above 0, a table of up to
 * that many contexts holds them itself and needs no heap. It must then have the same value in all
 * source files, and such a table must not be copied or moved.
 */
#ifndef ATOMIK_CORE_H
#define ATOMIK_CORE_H

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifndef ATOMIK_TABLE_STATIC_SIZE
#define ATOMIK_TABLE_STATIC_SIZE 0
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* Contexts */

typedef struct {
  uint64_t reference;
  uint64_t accumulator;
  uint32_t delta_count; /* ACCUMs since the last LOAD or SWAP */
} atomik_ctx_t;

/* LOAD: sets the reference to `state`, and clears the rest. */
static inline void atomik_load(atomik_ctx_t *ctx, uint64_t state) {
  ctx->reference = state;
  ctx->accumulator = 0;
  ctx->delta_count = 0;
}

static inline void atomik_init(atomik_ctx_t *ctx) { atomik_load(ctx, 0); }

/* ACCUM: XORs `delta` in. The same delta again takes it back. */
static inline void atomik_accum(atomik_ctx_t *ctx, uint64_t delta) {
  ctx->accumulator ^= delta;
  ctx->delta_count++;
}

/* READ: returns the state. */
static inline uint64_t atomik_read(const atomik_ctx_t *ctx) {
  return ctx->reference ^ ctx->accumulator;
}

/* SWAP: returns the state, and makes it the reference. */
static inline uint64_t atomik_swap(atomik_ctx_t *ctx) {
  atomik_load(ctx, atomik_read(ctx));
  return ctx->reference;
}

static inline int atomik_is_clean(const atomik_ctx_t *ctx) { return ctx->accumulator == 0; }

/* Adds the deltas of `src`, and their count, to `dst`. */
static inline void atomik_merge(atomik_ctx_t *dst, const atomik_ctx_t *src) {
  dst->accumulator ^= src->accumulator;
  dst->delta_count += src->delta_count;
}

/* Tables. A call with an address outside the table does nothing, and returns 0. */

typedef struct {
  atomik_ctx_t *contexts;
  uint32_t num_contexts;
#if ATOMIK_TABLE_STATIC_SIZE > 0
  atomik_ctx_t own_contexts_[ATOMIK_TABLE_STATIC_SIZE];
#endif
} atomik_table_t;

/* Makes `num_contexts` contexts, all 0. Returns 0, or with no memory -1 and an empty table. */
static inline int atomik_table_init(atomik_table_t *table, uint32_t num_contexts) {
  table->num_contexts = num_contexts;
#if ATOMIK_TABLE_STATIC_SIZE > 0
  if (num_contexts <= ATOMIK_TABLE_STATIC_SIZE) {
    memset(table->own_contexts_, 0, sizeof table->own_contexts_);
    table->contexts = table->own_contexts_;
    return 0;
  }
#endif
  table->contexts = (atomik_ctx_t *)calloc(num_contexts, sizeof(atomik_ctx_t));
  if (table->contexts || !num_contexts)
    return 0;
  table->num_contexts = 0;
  return -1;
}

/* Leaves an empty table, which may be freed again. */
static inline void atomik_table_free(atomik_table_t *table) {
  if (ATOMIK_TABLE_STATIC_SIZE <= 0 || table->num_contexts > ATOMIK_TABLE_STATIC_SIZE)
    free(table->contexts);
  table->contexts = NULL;
  table->num_contexts = 0;
}

static inline void atomik_table_load(atomik_table_t *table, uint32_t addr, uint64_t state) {
  if (addr < table->num_contexts)
    atomik_load(&table->contexts[addr], state);
}

static inline void atomik_table_accum(atomik_table_t *table, uint32_t addr, uint64_t delta) {
  if (addr < table->num_contexts)
    atomik_accum(&table->contexts[addr], delta);
}

static inline uint64_t atomik_table_read(const atomik_table_t *table, uint32_t addr) {
  return addr < table->num_contexts ? atomik_read(&table->contexts[addr]) : 0;
}

static inline uint64_t atomik_table_swap(atomik_table_t *table, uint32_t addr) {
  return addr < table->num_contexts ? atomik_swap(&table->contexts[addr]) : 0;
}

/*
 * Fingerprints. These are the plain fold, which misses exchanged words, the same bits flipped in
 * two words, a word that is added twice, and trailing zeros.
 */

typedef struct {
  uint64_t reference;
  uint64_t accumulator;
} atomik_fingerprint_t;

/* The XOR of the native 8-byte words of `data`, the last padded with zeros. Any alignment will do. */
static inline uint64_t atomik_fp_reduce(const void *data, size_t len) {
  const unsigned char *bytes = (const unsigned char *)data;
  uint64_t sums[4] = {0, 0, 0, 0}, words[4];
  size_t i;

  for (; len >= sizeof words; bytes += sizeof words, len -= sizeof words) {
    memcpy(words, bytes, sizeof words);
    for (i = 0; i < 4; i++)
      sums[i] ^= words[i];
  }
  memset(words, 0, sizeof words);
  if (len)
    memcpy(words, bytes, len);
  return sums[0] ^ sums[1] ^ sums[2] ^ sums[3] ^ words[0] ^ words[1] ^ words[2] ^ words[3];
}

static inline void atomik_fp_init(atomik_fingerprint_t *fp) {
  fp->reference = 0;
  fp->accumulator = 0;
}

/* Takes `data` as the reference, and returns its fold. */
static inline uint64_t atomik_fp_load(atomik_fingerprint_t *fp, const void *data, size_t len) {
  fp->reference = atomik_fp_reduce(data, len);
  fp->accumulator = 0;
  return fp->reference;
}

/* Compares `data` with the reference, and returns its fold. */
static inline uint64_t atomik_fp_update(atomik_fingerprint_t *fp, const void *data, size_t len) {
  fp->accumulator = fp->reference ^ atomik_fp_reduce(data, len);
  return fp->reference ^ fp->accumulator;
}

static inline int atomik_fp_changed(const atomik_fingerprint_t *fp) { return fp->accumulator != 0; }

/* Notes that one word has changed, without reading the others. */
static inline void atomik_fp_accum_delta(atomik_fingerprint_t *fp, uint64_t old_word,
                                         uint64_t new_word) {
  fp->accumulator ^= old_word ^ new_word;
}

#ifdef __cplusplus
}
#endif

#endif /* ATOMIK_CORE_H */
