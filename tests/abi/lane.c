// SPDX-License-Identifier: MIT
/* The header's lane helpers: their bounds, and that they wake a watch in its range alone. */
#include <assert.h>
#include <fcntl.h>

#include <atomik.h>

int main(void)
{
	int device = open("/dev/atomik", O_RDWR), watch;
	struct atomik_create_table_args table = { 64, 0 };
	struct atomik_range_args range = { 1, 20, 2, ATOMIK_RANGE_NONBLOCK };
	struct atomik_read_args args = { 1, 20, 0 };
	const __u64 deltas[3] = { 1, 2, 1ULL << 63 };
	struct atomik_lane lane;
	__u64 event;

	assert(ioctl(device, ATOMIK_IOC_CREATE_TABLE, &table) == 0);
	assert(atomik_lane_open(&lane, device, 1, 60, 5) == -1 && errno == EINVAL);
	assert(atomik_lane_open(&lane, device, 1, 16, 8) == 0);
	assert(atomik_lane_accum(&lane, 15, 1) == -1 && errno == EINVAL);
	assert(atomik_lane_accum(&lane, 24, 1) == -1 && errno == EINVAL);
	assert(atomik_lane_accum_slice(&lane, 22, deltas, 3) == -1 && errno == EINVAL);

	watch = ioctl(device, ATOMIK_IOC_OPEN_WATCH, &range);
	assert(atomik_lane_accum_slice(&lane, 17, deltas, 3) == 0);
	assert(atomik_lane_accum_slice(&lane, 21, deltas, 0) == 0);
	assert(atomik_lane_accum(&lane, 22, 1) == 0);
	assert(read(watch, &event, 8) == -1 && errno == EAGAIN);
	assert(atomik_lane_accum_slice(&lane, 18, deltas, 3) == 0);
	assert(read(watch, &event, 8) == 8);
	assert(atomik_lane_accum(&lane, 21, 1) == 0);
	assert(read(watch, &event, 8) == 8);

	assert(atomik_lane_close(&lane) == 0);
	assert(ioctl(device, ATOMIK_IOC_READ, &args) == 0 && args.state == 1ULL << 63);
	return 0;
}
