// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * The cost of calling a function that saves its return address. It is compiled
 * once for each modifier.
 */
#include "measure.h"

static __attribute_noinline__ void leaf(void)
{
	asm volatile("");
}

static __attribute_noinline__ void signing(void)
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
