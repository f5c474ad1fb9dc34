// SPDX-License-Identifier: MIT
/*
 * The four operations, a batch, a named table and a lane, from C.
 *
 *	cc -I module/uapi examples/hello.c -o hello && ./hello
 */
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include <atomik.h>

static int must(int result, const char *what)
{
	if (result < 0) {
		perror(what);
		exit(1);
	}
	return result;
}

static void show(int device, __u32 table, const char *after)
{
	struct atomik_read_args args = { .table_id = table, .addr = 0 };

	must(ioctl(device, ATOMIK_IOC_READ, &args), "READ");
	printf("0x%016llx after %s\n", args.state, after);
}

static void private_table(int device)
{
	struct atomik_create_table_args create = { .num_contexts = 256 };
	struct atomik_load_args load = { .addr = 0, .initial_state = 0xDEADBEEF };
	struct atomik_accum_args accum = { .addr = 0, .delta = 0xFF };
	struct atomik_swap_args swap = { .addr = 0, .new_reference = 1000 };
	struct atomik_batch_op ops[] = {
		{ .opcode = ATOMIK_OP_ACCUM, .addr = 0, .value = 50 },
		{ .opcode = ATOMIK_OP_READ, .addr = 0 },
	};
	struct atomik_batch_args batch = { .num_ops = 2, .ops_ptr = (uintptr_t)ops };

	must(ioctl(device, ATOMIK_IOC_CREATE_TABLE, &create), "CREATE_TABLE");
	load.table_id = accum.table_id = swap.table_id = batch.table_id = create.table_id;

	must(ioctl(device, ATOMIK_IOC_LOAD, &load), "LOAD");
	must(ioctl(device, ATOMIK_IOC_ACCUM, &accum), "ACCUM");
	show(device, create.table_id, "LOAD and ACCUM");

	must(ioctl(device, ATOMIK_IOC_SWAP, &swap), "SWAP");
	printf("0x%016llx from SWAP\n", swap.old_state);

	must(ioctl(device, ATOMIK_IOC_BATCH, &batch), "BATCH");
	printf("0x%016llx from a batch\n", ops[1].value);

	must(ioctl(device, ATOMIK_IOC_DESTROY_TABLE, &create.table_id), "DESTROY_TABLE");
}

static void named_table_with_a_lane(int device)
{
	struct atomik_open_named_args create = {
		.name = "hello-example",
		.flags = ATOMIK_NAMED_CREATE | ATOMIK_NAMED_EXCLUSIVE | ATOMIK_NAMED_WRITE,
		.num_contexts = 16,
		.mode = 0600,
		.uid = ATOMIK_ID_CALLER,
		.gid = ATOMIK_ID_CALLER,
	};
	struct atomik_remove_named_args removal = { .name = "hello-example" };
	struct atomik_lane lane;
	__u64 n;

	must(ioctl(device, ATOMIK_IOC_OPEN_NAMED, &create), "OPEN_NAMED");
	must(atomik_lane_open(&lane, device, create.table_id, 0, 16), "atomik_lane_open");
	for (n = 1; n <= 1000000; n++)
		must(atomik_lane_accum(&lane, 0, n), "atomik_lane_accum");
	show(device, create.table_id, "a million ACCUMs in a lane");
	must(atomik_lane_close(&lane), "atomik_lane_close");
	must(ioctl(device, ATOMIK_IOC_REMOVE_NAMED, &removal), "REMOVE_NAMED");
}

int main(void)
{
	int device = must(open("/dev/atomik", O_RDWR | O_CLOEXEC), "/dev/atomik");

	private_table(device);
	named_table_with_a_lane(device);
	return 0;
}
