// SPDX-License-Identifier: MIT
/* The header's views and adaptive lanes: what they give, and when they need the kernel for it. */
#include <assert.h>
#include <fcntl.h>

#include <atomik.h>

static __u64 state(const struct atomik_view *view, __u32 addr)
{
	__u64 value;

	assert(atomik_view_read(view, addr, &value) == 0);
	return value;
}

static int is_hot(const struct atomik_view *view, __u32 addr)
{
	return atomik_cell_(&view->board, addr)->seq & ATOMIK_CELL_HOT;
}

int main(void)
{
	int device = open("/dev/atomik", O_RDWR), i, fds[2];
	struct atomik_create_table_args table = { 1024, 0 };
	struct atomik_read_args args = { 1, 600, 0 };
	struct atomik_adaptive_lane lane;
	struct atomik_lane plain;
	struct atomik_view view;
	__u64 value;

	assert(ioctl(device, ATOMIK_IOC_CREATE_TABLE, &table) == 0);
	assert(atomik_adaptive_lane_open(&lane, device, 1, 590, 200) == 0);
	assert(atomik_lane_open(&plain, device, 1, 600, 1) == 0);
	assert(atomik_adaptive_lane_accum(&lane, 589, 1) == -1 && errno == EINVAL);
	assert(atomik_adaptive_lane_accum(&lane, 600, 1) == 0);
	assert(atomik_view_open(&view, device, 1, 1000, 25) == -1 && errno == EINVAL);
	assert(atomik_view_open(&view, device, 1, 600, 101) == 0);
	assert(atomik_view_read(&view, 599, &value) == -1 && errno == EINVAL);
	assert(atomik_view_read(&view, 701, &value) == -1 && errno == EINVAL);
	while (!is_hot(&view, 600) || !is_hot(&view, 700))
		assert(state(&view, 600) == 1 && state(&view, 700) == 0);

	/* With no descriptors, a system call would fail. */
	fds[0] = view.fd, fds[1] = lane.lane.fd;
	view.fd = lane.lane.fd = -1;
	assert(atomik_adaptive_lane_accum(&lane, 600, 1ULL << 63) == 0);
	assert(atomik_adaptive_lane_accum(&lane, 650, 5) == 0);
	assert(state(&view, 600) == (1ULL << 63 | 1));
	view.fd = fds[0], lane.lane.fd = fds[1];
	assert(atomik_lane_accum(&plain, 600, 2) == 0);
	assert(state(&view, 600) == (1ULL << 63 | 3) && state(&view, 650) == 5);

	assert(atomik_view_changed(&view) == 1);
	view.fd = -1;
	assert(atomik_adaptive_lane_accum(&lane, 701, 1) == 0);
	assert(atomik_view_changed(&view) == 0);
	view.fd = fds[0];
	for (i = 0; i < 2; i++) {
		assert(atomik_adaptive_lane_accum(&lane, 600 + 60 * i, 1ULL << 63) == 0);
		assert(atomik_view_changed(&view) == 1 && atomik_view_changed(&view) == 0);
	}

	for (i = 0; i < 70001; i++)
		assert(atomik_adaptive_lane_accum(&lane, 600, 4) == 0);
	assert(!is_hot(&view, 600) && is_hot(&view, 700) && state(&view, 600) == 7);
	assert(atomik_adaptive_lane_close(&lane) == 0 && atomik_view_close(&view) == 0);
	assert(ioctl(device, ATOMIK_IOC_READ, &args) == 0 && args.state == 7);
	return 0;
}
