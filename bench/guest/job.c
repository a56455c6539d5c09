// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * job NAME COMMAND: measures a line for the shell.
 */
#include <stdlib.h>

#include "check.h"
#include "measure.h"

static const char *command;

static void run(long count)
{
	CHECK(system(command) == 0);
}

int main(int argc, char **argv)
{
	CHECK(argc == 3);
	command = argv[2];
	measure(argv[1], run, 1);
	return 0;
}
