// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Makes system calls fault on their buffers, so that the kernel's exception
 * table has to change the frames of those faults.
 */
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "check.h"

int main(void)
{
	char *page = mmap(NULL, 8192, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	char *hole = page + 4096;
	int pipes[2];

	CHECK(!munmap(hole, 4096) && !pipe(pipes));
	CHECK(write(pipes[1], hole, 8) < 0 && errno == EFAULT);
	CHECK(ioctl(pipes[0], FIONREAD, hole) < 0 && errno == EFAULT);
	CHECK(read(open("/dev/zero", O_RDONLY), hole - 96, 200) == 96);
	memset(hole - 3, 'a', 3);
	CHECK(open(hole - 3, O_RDONLY) < 0 && errno == EFAULT);
	return 0;
}
