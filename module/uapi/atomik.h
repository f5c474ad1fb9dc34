/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * The interface of /dev/atomik. docs/abi.md gives each call's errors.
 *
 * A table is an array of contexts. A context holds a reference and an
 * accumulator, and its state is their XOR. Every call takes effect at one
 * instant, and a call that fails changes nothing.
 *
 * Each structure has one layout for 32- and 64-bit callers. Calls numbered
 * below 0x50 ignore padding; the others refuse nonzero padding and unknown
 * flags with EINVAL. All calls ignore what an output field held before.
 */
#ifndef _UAPI_ATOMIK_H
#define _UAPI_ATOMIK_H

#include <linux/ioctl.h>
#include <linux/types.h>

/* The version of the interface, as GET_INFO gives it. GET_FEATURES has the module's. */
#define ATOMIK_VERSION_MAJOR	0
#define ATOMIK_VERSION_MINOR	4
#define ATOMIK_VERSION_PATCH	0
#define ATOMIK_VERSION		0x000400

#define ATOMIK_MAX_TABLES		256		/* ids of one open file */
#define ATOMIK_MAX_CONTEXTS		65536		/* of a CREATE_TABLE table */
#define ATOMIK_MAX_NAMED_CONTEXTS	(1 << 20)	/* of a named table */
#define ATOMIK_MAX_BATCH_OPS		4096
#define ATOMIK_MAX_TRANSACT_OPS		(1 << 21)
#define ATOMIK_MAX_FINGERPRINTS		1024		/* ids of one open file */
#define ATOMIK_MAX_FP_REGIONS		ATOMIK_MAX_FINGERPRINTS	/* the C module's name */
#define ATOMIK_MAX_FP_LENGTH		(1 << 30)
#define ATOMIK_NAME_SIZE		64		/* with the closing NUL */

/* For one user on one table. */
#define ATOMIK_MAX_WAITERS		1024		/* WAIT calls, watches and views together */
#define ATOMIK_MAX_LANES		1024
#define ATOMIK_MAX_LANE_CONTEXTS	(1 << 24)	/* over all those lanes */

/* Tables and single operations */

struct atomik_create_table_args {
	__u32 num_contexts;
	__u32 table_id;		/* out */
};

struct atomik_load_args {
	__u32 table_id;
	__u32 addr;
	__u64 initial_state;
};

struct atomik_accum_args {
	__u32 table_id;
	__u32 addr;
	__u64 delta;
};

struct atomik_read_args {
	__u32 table_id;
	__u32 addr;
	__u64 state;		/* out */
};

struct atomik_swap_args {
	__u32 table_id;
	__u32 addr;
	__u64 new_reference;	/* the new state; 0 keeps the state */
	__u64 old_state;	/* out */
};

/* Batches. From opcode 4 up, an operation's padding must be 0. */

#define ATOMIK_OP_LOAD		0	/* reference = value, accumulator = 0 */
#define ATOMIK_OP_ACCUM		1	/* accumulator ^= value */
#define ATOMIK_OP_READ		2	/* gives the state */
#define ATOMIK_OP_SWAP		3	/* gives the state; reference = state, accumulator = 0 */
#define ATOMIK_OP_READ_ACCUM	4	/* gives the accumulator */
#define ATOMIK_OP_EXCHANGE	5	/* gives the state; then as LOAD */
#define ATOMIK_OP_EXPECT	6	/* cancels the whole batch unless state == value */
#define ATOMIK_OP_SET_REFERENCE	7	/* reference = value; replicated tables only */

struct atomik_batch_op {
	__u8 opcode;
	__u8 _pad[3];
	__u32 addr;
	__u64 value;		/* in, and out where the operation gives something */
};

struct atomik_batch_args {
	__u32 table_id;
	__u32 num_ops;
	__u64 ops_ptr;		/* struct atomik_batch_op[num_ops] */
};

/* A batch that may be larger, and that says which EXPECT cancelled it. */
struct atomik_transact_args {
	__u32 table_id;
	__u32 num_ops;
	__u64 ops_ptr;
	__u32 flags;		/* none yet */
	__u32 failed_op;	/* out, with ECANCELED: the EXPECT's index */
	__u64 found;		/* out, with ECANCELED: the state that it met */
};

/* Memory fingerprints */

struct atomik_fp_register_args {
	__u64 user_addr;
	__u64 length;
	__u32 fp_id;		/* out */
	__u32 _pad;
};

struct atomik_fp_check_args {
	__u32 fp_id;
	__u32 changed;		/* out */
	__u64 delta;		/* out */
	__u64 pages_checked;	/* out */
	__u64 pages_changed;	/* out */
};

/* The module */

struct atomik_info {
	__u32 version;		/* ATOMIK_VERSION */
	__u32 backend;		/* 0 */
	__u32 hw_banks;		/* 0 */
	__u32 fp_enabled;
	__u64 ops_total;
	__u64 fp_checks;
	__u64 fp_bytes_saved;
};

#define ATOMIK_FEATURE_NAMED		(1 << 0)	/* *_NAMED and STAT_TABLE */
#define ATOMIK_FEATURE_TRANSACT		(1 << 1)	/* TRANSACT and opcodes 4 to 7 */
#define ATOMIK_FEATURE_SNAPSHOT		(1 << 2)	/* SNAPSHOT, RESTORE and CHANGES */
#define ATOMIK_FEATURE_WAIT		(1 << 3)	/* WAIT and OPEN_WATCH */
#define ATOMIK_FEATURE_LANES		(1 << 4)
#define ATOMIK_FEATURE_REPLICATED	(1 << 5)
#define ATOMIK_FEATURE_VIEWS		(1 << 6)	/* OPEN_VIEW and adaptive lanes */

struct atomik_features {
	__u32 module_version;	/* major << 16 | minor << 8 | patch */
	__u32 quota_tables;	/* named tables that one user may own */
	__u64 quota_contexts;	/* contexts in those */
	__u64 features;		/* ATOMIK_FEATURE_* */
};

/* Named tables. A name is 1 to 63 of A-Z a-z 0-9 . _ - and NULs to the end. */

#define ATOMIK_NAMED_WRITE	(1 << 0)	/* open for writing too */
#define ATOMIK_NAMED_CREATE	(1 << 1)	/* create it if it is not there */
#define ATOMIK_NAMED_EXCLUSIVE	(1 << 2)	/* with CREATE: fail if it is there */
#define ATOMIK_NAMED_REPLICATED	(1 << 3)	/* with CREATE */

#define ATOMIK_ID_CALLER	0xffffffffU	/* as uid or gid: the caller's own */

struct atomik_context {
	__u64 reference;
	__u64 accumulator;
};

/* The fields from num_contexts to contexts_ptr describe a new table; 0 without CREATE. */
struct atomik_open_named_args {
	__u8 name[ATOMIK_NAME_SIZE];
	__u32 flags;		/* ATOMIK_NAMED_* */
	__u32 num_contexts;
	__u32 mode;		/* up to 0777; no umask applies */
	__u32 uid;
	__u32 gid;
	__u32 table_id;		/* out */
	__u64 contexts_ptr;	/* its first struct atomik_context[num_contexts], or 0 for zeros */
};

struct atomik_remove_named_args {
	__u8 name[ATOMIK_NAME_SIZE];
	__u64 instance;		/* if not 0, remove only that instance */
};

#define ATOMIK_TABLE_REPLICATED	(1 << 0)
#define ATOMIK_TABLE_REMOVED	(1 << 1)

struct atomik_counts {
	__u64 loads;
	__u64 accums;		/* without those made in lanes */
	__u64 reads;
	__u64 swaps;
};

struct atomik_table_info {
	__u8 name[ATOMIK_NAME_SIZE];	/* empty for a CREATE_TABLE table */
	__u64 instance;		/* random and not 0: tells apart tables that had one name */
	__u32 num_contexts;
	__u32 flags;		/* ATOMIK_TABLE_* */
	__u32 mode;
	__u32 uid;
	__u32 gid;
	/* From here on, 0 in the listing of a table that the caller may not read. */
	__u32 handles;		/* opens, kept by an id or a descriptor */
	__u32 shards;
	__u32 lanes;
	__u32 waiters;
	__u32 _pad;
	__u64 memory_bytes;
	struct atomik_counts counts;
};

struct atomik_list_named_args {
	__u8 after[ATOMIK_NAME_SIZE];	/* empty for the first table */
	struct atomik_table_info info;	/* out: the next table in byte order */
};

struct atomik_stat_table_args {
	__u32 table_id;
	__u32 _pad;
	struct atomik_table_info info;	/* out */
};

/* Whole tables */

#define ATOMIK_SNAPSHOT_SWAP	(1 << 0)	/* SWAP every context at the same instant */

struct atomik_snapshot_args {
	__u32 table_id;
	__u32 flags;
	__u32 num_contexts;	/* must be the table's */
	__u32 _pad;
	__u64 contexts_ptr;	/* out: struct atomik_context[num_contexts] */
	__u64 epoch;		/* out */
};

struct atomik_restore_args {
	__u32 table_id;
	__u32 num_contexts;	/* must be the table's */
	__u64 contexts_ptr;
};

struct atomik_change {
	__u32 addr;
	__u32 _pad;
	struct atomik_context context;
};

/* Also report a context whose reference and accumulator changed while its state did not. */
#define ATOMIK_CHANGES_HALVES	(1 << 0)

struct atomik_changes_args {
	__u32 table_id;
	__u32 capacity;		/* of changes_ptr */
	__u64 since;		/* an epoch of this table, or 0 for its creation */
	__u64 changes_ptr;	/* out: struct atomik_change[count], by rising addr */
	__u64 epoch;		/* out */
	__u32 count;		/* out */
	__u32 flags;		/* ATOMIK_CHANGES_* */
};

/* Waiting */

#define ATOMIK_WAIT_DIFFERS	(1 << 0)	/* wait for != instead of == */
#define ATOMIK_WAIT_FOREVER	0xffffffffffffffffULL

/* Sleeps until (state & mask) == (value & mask). */
struct atomik_wait_args {
	__u32 table_id;
	__u32 addr;
	__u64 value;
	__u64 mask;
	__u64 timeout_ns;	/* in; out with EINTR: what is left of it */
	__u64 state;		/* out: the state that ended the wait */
	__u32 flags;
	__u32 _pad;
};

#define ATOMIK_RANGE_NONBLOCK	(1 << 0)	/* OPEN_WATCH: as O_NONBLOCK */
#define ATOMIK_RANGE_ADAPTIVE	(1 << 1)	/* OPEN_LANE: give hints, and the board */

/* OPEN_WATCH, OPEN_LANE and OPEN_VIEW return a new close-on-exec descriptor. */
struct atomik_range_args {
	__u32 table_id;
	__u32 first;
	__u32 count;
	__u32 flags;
};

/* Lanes */

/*
 * A lane's descriptor maps, MAP_SHARED at offset 0, as this header and then
 * one __u64 a context. The owner XORs a word and then reads the gate. If the
 * gate covers that context, it calls SYNC_LANE before it goes on.
 */
struct atomik_lane_header {
	__u64 gate;		/* count << 32 | first; 0 nearly always */
	__u64 _pad[15];
};

struct atomik_sync_lane_args {
	__u32 first;		/* the contexts just written */
	__u32 count;
};

/*
 * An adaptive lane's header. An owner that finds its context within the gate
 * need not call SYNC_LANE if the context is not frozen, is in an unwatched
 * block and is not hot. Ranges are written as the gate is.
 */
struct atomik_lane_hints {
	__u64 gate;
	__u64 frozen;
	__u64 hot;		/* a context outside it is cold; for the others see their cells */
	__u64 shift;		/* a context's block is addr >> shift */
	__u64 unwatched[8];	/* a bit for each block */
	__u64 _pad[4];
};

/* Views */

/*
 * A table's board has two parts, which the descriptor of a view or of an
 * adaptive lane maps, MAP_SHARED at these offsets and as far as the end of its
 * range. Only a lane can write, and only the second part.
 */
#define ATOMIK_MAP_CELLS	(1 << 28)	/* __u64[ATOMIK_BELLS], then a cell a context */
#define ATOMIK_MAP_COMMONS	(1 << 29)	/* a __u64 a context: its common word */

/* A view's bell is number (first + count) % ATOMIK_BELLS. It rises when the range changes. */
#define ATOMIK_BELLS		512

#define ATOMIK_CELL_HOT		(1 << 0)	/* writes to a lane's own word need SYNC_LANE */
#define ATOMIK_CELL_SHOWN	(1 << 1)	/* the state is rest, unless OPEN is set too */
#define ATOMIK_CELL_OPEN	(1 << 2)	/* the state is rest ^ the common word */

struct atomik_cell {
	__u64 seq;		/* ATOMIK_CELL_*; the other bits change whenever rest does */
	__u64 rest;
};

struct atomik_read_view_args {
	__u32 addr;
	__u32 flags;		/* none yet */
	__u64 state;		/* out */
};

#define ATOMIK_IOC_MAGIC	'A'
#define ATOMIK_MAGIC		ATOMIK_IOC_MAGIC	/* the C module's name */

#define ATOMIK_IOC_CREATE_TABLE		_IOWR(ATOMIK_IOC_MAGIC, 0x01, struct atomik_create_table_args)
#define ATOMIK_IOC_DESTROY_TABLE	_IOW(ATOMIK_IOC_MAGIC, 0x02, __u32)
#define ATOMIK_IOC_LOAD			_IOW(ATOMIK_IOC_MAGIC, 0x10, struct atomik_load_args)
#define ATOMIK_IOC_ACCUM		_IOW(ATOMIK_IOC_MAGIC, 0x11, struct atomik_accum_args)
#define ATOMIK_IOC_READ			_IOWR(ATOMIK_IOC_MAGIC, 0x12, struct atomik_read_args)
#define ATOMIK_IOC_SWAP			_IOWR(ATOMIK_IOC_MAGIC, 0x13, struct atomik_swap_args)
#define ATOMIK_IOC_FP_REGISTER		_IOWR(ATOMIK_IOC_MAGIC, 0x20, struct atomik_fp_register_args)
#define ATOMIK_IOC_FP_CHECK		_IOWR(ATOMIK_IOC_MAGIC, 0x21, struct atomik_fp_check_args)
#define ATOMIK_IOC_FP_UNREGISTER	_IOW(ATOMIK_IOC_MAGIC, 0x22, __u32)
#define ATOMIK_IOC_BATCH		_IOW(ATOMIK_IOC_MAGIC, 0x30, struct atomik_batch_args)
#define ATOMIK_IOC_GET_INFO		_IOR(ATOMIK_IOC_MAGIC, 0x40, struct atomik_info)

#define ATOMIK_IOC_GET_FEATURES		_IOR(ATOMIK_IOC_MAGIC, 0x50, struct atomik_features)
#define ATOMIK_IOC_OPEN_NAMED		_IOWR(ATOMIK_IOC_MAGIC, 0x51, struct atomik_open_named_args)
#define ATOMIK_IOC_REMOVE_NAMED		_IOW(ATOMIK_IOC_MAGIC, 0x52, struct atomik_remove_named_args)
#define ATOMIK_IOC_LIST_NAMED		_IOWR(ATOMIK_IOC_MAGIC, 0x53, struct atomik_list_named_args)
#define ATOMIK_IOC_STAT_TABLE		_IOWR(ATOMIK_IOC_MAGIC, 0x54, struct atomik_stat_table_args)
#define ATOMIK_IOC_TRANSACT		_IOWR(ATOMIK_IOC_MAGIC, 0x55, struct atomik_transact_args)
#define ATOMIK_IOC_SNAPSHOT		_IOWR(ATOMIK_IOC_MAGIC, 0x56, struct atomik_snapshot_args)
#define ATOMIK_IOC_RESTORE		_IOW(ATOMIK_IOC_MAGIC, 0x57, struct atomik_restore_args)
#define ATOMIK_IOC_CHANGES		_IOWR(ATOMIK_IOC_MAGIC, 0x58, struct atomik_changes_args)
#define ATOMIK_IOC_WAIT			_IOWR(ATOMIK_IOC_MAGIC, 0x59, struct atomik_wait_args)
#define ATOMIK_IOC_OPEN_WATCH		_IOW(ATOMIK_IOC_MAGIC, 0x5a, struct atomik_range_args)
#define ATOMIK_IOC_OPEN_LANE		_IOW(ATOMIK_IOC_MAGIC, 0x5b, struct atomik_range_args)
#define ATOMIK_IOC_OPEN_VIEW		_IOW(ATOMIK_IOC_MAGIC, 0x5d, struct atomik_range_args)
/* On a lane's descriptor. */
#define ATOMIK_IOC_SYNC_LANE		_IOW(ATOMIK_IOC_MAGIC, 0x5c, struct atomik_sync_lane_args)
#define ATOMIK_IOC_COOL_LANE		_IOW(ATOMIK_IOC_MAGIC, 0x5e, struct atomik_sync_lane_args)
/* On a view's descriptor. The second returns 1 or 0. */
#define ATOMIK_IOC_READ_VIEW		_IOWR(ATOMIK_IOC_MAGIC, 0x5f, struct atomik_read_view_args)
#define ATOMIK_IOC_VIEW_CHANGED		_IO(ATOMIK_IOC_MAGIC, 0x60)

#if !defined(__KERNEL__) && !defined(ATOMIK_NO_LANE_HELPERS)

#include <errno.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

/* The helpers return 0, or -1 with errno set. Those whose names end in _ are for the others. */

/* A 32-bit compiler would take a __u64 for less aligned than these are. */
typedef __u64 atomik_word_ __attribute__((aligned(8)));

#define ATOMIK_LOAD_(word, order) __atomic_load_n((const atomik_word_ *)(word), __ATOMIC_##order)

struct atomik_board_ {
	const __u64 *bells;
	__u64 *commons;
};

static __inline__ size_t atomik_cells_size_(__u32 end)
{
	return ATOMIK_BELLS * sizeof(__u64) + end * sizeof(struct atomik_cell);
}

static __inline__ const struct atomik_cell *atomik_cell_(const struct atomik_board_ *board,
							 __u32 addr)
{
	return (const struct atomik_cell *)(board->bells + ATOMIK_BELLS) + addr;
}

static __inline__ int atomik_board_map_(struct atomik_board_ *board, int fd, __u32 end, int prot)
{
	void *cells = mmap(0, atomik_cells_size_(end), PROT_READ, MAP_SHARED, fd, ATOMIK_MAP_CELLS);
	void *commons;

	if (cells == MAP_FAILED)
		return -1;
	commons = mmap(0, end * sizeof(__u64), prot, MAP_SHARED, fd, ATOMIK_MAP_COMMONS);
	if (commons == MAP_FAILED) {
		munmap(cells, atomik_cells_size_(end));
		return -1;
	}
	board->bells = (const __u64 *)cells;
	board->commons = (__u64 *)commons;
	return 0;
}

static __inline__ void atomik_board_unmap_(const struct atomik_board_ *board, __u32 end)
{
	munmap((void *)(size_t)board->bells, atomik_cells_size_(end));
	munmap(board->commons, end * sizeof(__u64));
}

static __inline__ int atomik_give_up_(int fd)
{
	int error = errno;

	close(fd);
	errno = error;
	return -1;
}

/* Whether a range that is written as a gate has any of `count` contexts from `first`. */
static __inline__ int atomik_overlaps_(__u64 range, __u32 first, __u32 count)
{
	return count && first < (__u32)range + (range >> 32) && (__u32)range < first + count;
}

/*
 * One thread's lane. A child of fork() does not inherit the mapping: it opens
 * a lane of its own. A signal handler needs its own too, as the ACCUM that it
 * interrupts could undo the handler's.
 */
struct atomik_lane {
	struct atomik_lane_header *header;
	__u32 first;
	__u32 count;
	int fd;
};

/* After this many writes to common words, a lane cools the context that it has just written. */
#define ATOMIK_LANE_LEASE_	65536

static __inline__ size_t atomik_lane_size(__u32 count)
{
	return sizeof(struct atomik_lane_header) + count * sizeof(__u64);
}

static __inline__ int atomik_lane_map_(struct atomik_lane *lane, int device,
				       struct atomik_range_args args)
{
	int fd = ioctl(device, ATOMIK_IOC_OPEN_LANE, &args);
	void *map;

	if (fd < 0)
		return -1;
	map = mmap(0, atomik_lane_size(args.count), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	if (map == MAP_FAILED)
		return atomik_give_up_(fd);
	lane->header = (struct atomik_lane_header *)map;
	lane->first = args.first;
	lane->count = args.count;
	lane->fd = fd;
	return 0;
}

static __inline__ int atomik_lane_open(struct atomik_lane *lane, int device, __u32 table_id,
				       __u32 first, __u32 count)
{
	struct atomik_range_args args = { table_id, first, count, 0 };

	return atomik_lane_map_(lane, device, args);
}

/* Ends a write to `count` contexts from `first`. */
static __inline__ int atomik_lane_finish(const struct atomik_lane *lane, __u32 first, __u32 count)
{
	__u64 gate;

	/* The kernel's IPI turns this into a full barrier when one is needed. */
	__atomic_signal_fence(__ATOMIC_SEQ_CST);
	gate = __atomic_load_n(&lane->header->gate, __ATOMIC_RELAXED);
	if (__builtin_expect(gate != 0, 0) && atomik_overlaps_(gate, first, count)) {
		struct atomik_sync_lane_args args = { first, count };

		return ioctl(lane->fd, ATOMIK_IOC_SYNC_LANE, &args);
	}
	return 0;
}

/* One ACCUM for each of `count` contexts from `first`. They are not one atomic batch. */
static __inline__ int atomik_lane_accum_slice(const struct atomik_lane *lane, __u32 first,
					      const __u64 *deltas, __u32 count)
{
	__u32 offset = first - lane->first, i;
	__u64 *words;

	if (__builtin_expect(offset >= lane->count || count > lane->count - offset, 0)) {
		errno = EINVAL;
		return -1;
	}
	words = (__u64 *)(lane->header + 1) + offset;
	for (i = 0; i < count; i++)
		__atomic_store_n(&words[i], __atomic_load_n(&words[i], __ATOMIC_RELAXED) ^ deltas[i],
				 __ATOMIC_RELEASE);
	return atomik_lane_finish(lane, first, count);
}

static __inline__ int atomik_lane_accum(const struct atomik_lane *lane, __u32 addr, __u64 delta)
{
	return atomik_lane_accum_slice(lane, addr, &delta, 1);
}

/* What the lane holds stays in the table. */
static __inline__ int atomik_lane_close(struct atomik_lane *lane)
{
	munmap(lane->header, atomik_lane_size(lane->count));
	return close(lane->fd);
}

/* A lane that writes a hot context's common word. `lane` also takes atomik_lane_accum_slice(). */
struct atomik_adaptive_lane {
	struct atomik_lane lane;
	struct atomik_board_ board;
	__u32 hot_writes;
};

static __inline__ int atomik_adaptive_lane_open(struct atomik_adaptive_lane *self, int device,
						__u32 table_id, __u32 first, __u32 count)
{
	struct atomik_range_args args = { table_id, first, count, ATOMIK_RANGE_ADAPTIVE };

	if (atomik_lane_map_(&self->lane, device, args))
		return -1;
	self->hot_writes = 0;
	if (!atomik_board_map_(&self->board, self->lane.fd, first + count, PROT_READ | PROT_WRITE))
		return 0;
	munmap(self->lane.header, atomik_lane_size(count));
	return atomik_give_up_(self->lane.fd);
}

/* Returns 1 if it has made the ACCUM on the common word, and 0 if nothing has happened. */
static __inline__ int atomik_common_accum_(const struct atomik_board_ *board, __u32 addr,
					   __u64 delta)
{
	atomik_word_ *common = (atomik_word_ *)board->commons + addr;
	atomik_word_ old = ATOMIK_LOAD_(common, ACQUIRE);
	int tries;

	/* The cell is read after `old`: if the context closes later, the word is no longer that. */
	for (tries = 0; tries < 64; tries++) {
		if (!(ATOMIK_LOAD_(&atomik_cell_(board, addr)->seq, ACQUIRE) & ATOMIK_CELL_OPEN))
			break;
		if (__atomic_compare_exchange_n(common, &old, old ^ delta, 0, __ATOMIC_ACQ_REL,
						__ATOMIC_ACQUIRE))
			return 1;
	}
	return 0;
}

static __inline__ int atomik_adaptive_lane_accum(struct atomik_adaptive_lane *self, __u32 addr,
						 __u64 delta)
{
	const struct atomik_lane_hints *hints = (const struct atomik_lane_hints *)self->lane.header;
	struct atomik_sync_lane_args args = { addr, 1 };
	__u32 offset = addr - self->lane.first, block;
	atomik_word_ *word;

	if (__builtin_expect(offset >= self->lane.count, 0)) {
		errno = EINVAL;
		return -1;
	}
	if (__builtin_expect(ATOMIK_LOAD_(&hints->gate, RELAXED) != 0, 0) &&
	    atomik_overlaps_(ATOMIK_LOAD_(&hints->hot, ACQUIRE), addr, 1) &&
	    atomik_common_accum_(&self->board, addr, delta)) {
		/* The ACCUM is made, whatever comes of this call. */
		if (++self->hot_writes % ATOMIK_LANE_LEASE_ == 0)
			ioctl(self->lane.fd, ATOMIK_IOC_COOL_LANE, &args);
		return 0;
	}
	word = (atomik_word_ *)(self->lane.header + 1) + offset;
	__atomic_store_n(word, ATOMIK_LOAD_(word, RELAXED) ^ delta, __ATOMIC_RELEASE);
	__atomic_signal_fence(__ATOMIC_SEQ_CST);
	if (__builtin_expect(!atomik_overlaps_(ATOMIK_LOAD_(&hints->gate, RELAXED), addr, 1), 1))
		return 0;
	__atomic_thread_fence(__ATOMIC_ACQUIRE);
	block = addr >> (ATOMIK_LOAD_(&hints->shift, RELAXED) % 32);
	if (atomik_overlaps_(ATOMIK_LOAD_(&hints->frozen, ACQUIRE), addr, 1) ||
	    !(ATOMIK_LOAD_(&hints->unwatched[block / 64 % 8], ACQUIRE) >> block % 64 & 1) ||
	    (atomik_overlaps_(ATOMIK_LOAD_(&hints->hot, ACQUIRE), addr, 1) &&
	     ATOMIK_LOAD_(&atomik_cell_(&self->board, addr)->seq, RELAXED) & ATOMIK_CELL_HOT))
		return ioctl(self->lane.fd, ATOMIK_IOC_SYNC_LANE, &args);
	return 0;
}

static __inline__ int atomik_adaptive_lane_close(struct atomik_adaptive_lane *self)
{
	atomik_board_unmap_(&self->board, self->lane.first + self->lane.count);
	return atomik_lane_close(&self->lane);
}

/* A view. Any number of threads may read through it, and one at a time may ask about changes. */
struct atomik_view {
	struct atomik_board_ board;
	__u64 bell;
	__u32 first;
	__u32 count;
	int fd;
};

static __inline__ int atomik_view_open(struct atomik_view *view, int device, __u32 table_id,
				       __u32 first, __u32 count)
{
	struct atomik_range_args args = { table_id, first, count, 0 };
	int fd = ioctl(device, ATOMIK_IOC_OPEN_VIEW, &args);

	if (fd < 0)
		return -1;
	if (atomik_board_map_(&view->board, fd, first + count, PROT_READ))
		return atomik_give_up_(fd);
	view->bell = 0;
	view->first = first;
	view->count = count;
	view->fd = fd;
	return 0;
}

/* READ, with no system call while the context is hot. */
static __inline__ int atomik_view_read(const struct atomik_view *view, __u32 addr, __u64 *state)
{
	struct atomik_read_view_args args = { addr, 0, 0 };

	if (__builtin_expect(addr - view->first < view->count, 1)) {
		const struct atomik_cell *cell = atomik_cell_(&view->board, addr);
		__u64 seq, shown;

		__atomic_thread_fence(__ATOMIC_ACQUIRE);
		seq = ATOMIK_LOAD_(&cell->seq, ACQUIRE);
		shown = ATOMIK_LOAD_(&cell->rest, ACQUIRE);
		if (seq & ATOMIK_CELL_OPEN)
			shown ^= ATOMIK_LOAD_(&view->board.commons[addr], ACQUIRE);
		if (__builtin_expect((seq & ATOMIK_CELL_SHOWN) &&
				     ATOMIK_LOAD_(&cell->seq, RELAXED) == seq, 1)) {
			*state = shown;
			return 0;
		}
	}
	if (ioctl(view->fd, ATOMIK_IOC_READ_VIEW, &args))
		return -1;
	*state = args.state;
	return 0;
}

/* Returns 1 the first time and if the range has changed since the last time, and else 0. */
static __inline__ int atomik_view_changed(struct atomik_view *view)
{
	__u64 bell =
		ATOMIK_LOAD_(&view->board.bells[(view->first + view->count) % ATOMIK_BELLS], ACQUIRE);
	int changed = bell == view->bell ? 0 : ioctl(view->fd, ATOMIK_IOC_VIEW_CHANGED, 0);

	if (changed >= 0)
		view->bell = bell;
	return changed;
}

static __inline__ int atomik_view_close(struct atomik_view *view)
{
	atomik_board_unmap_(&view->board, view->first + view->count);
	return close(view->fd);
}

#endif /* helpers */

#endif /* _UAPI_ATOMIK_H */
