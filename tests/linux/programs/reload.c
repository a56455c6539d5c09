// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Loads and unloads leaver.ko until that fails, or as often as its argument says, and prints
 * how often it has.
 */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "check.h"

int main(int argc, char **argv)
{
	static char module[1 << 20];
	long size = read(open("leaver.ko", O_RDONLY), module, sizeof(module)), count = 0;

	CHECK(argc == 2 && size > 0);
	for (; count < atol(argv[1]) && !syscall(SYS_init_module, module, size, ""); count++)
		CHECK(!syscall(SYS_delete_module, "leaver", O_NONBLOCK));
	printf("%ld loads\n", count);
	return 0;
}
