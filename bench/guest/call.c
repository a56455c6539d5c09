// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * The cost of calling a function that saves its return address. It is compiled
 * once for each modifier.
 */
#include "measure.h"

#define noinline __attribute__((__noinline__))

static noinline void leaf(void)
{
	asm volatile("");
}

static noinline void signing(void)
{
	leaf();
	asm volatile("");	/* No tail call. */
}

static void calls(long count)
{
	while (count--)
		signing();
}

int main(int argc, char **argv)
{
	measure(argv[1], calls, 1000000);
	return 0;
}
