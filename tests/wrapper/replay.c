// SPDX-License-Identifier: MIT OR Apache-2.0
/* Replays one function's signed return address in another, at the same SP. */
#include <stdio.h>

static void *volatile stolen;
static volatile int returns;

static __attribute__((noinline)) void visit(void **frame, int steal)
{
	if (steal)
		stolen = ((void *volatile *)frame)[1];
	else
		((void *volatile *)frame)[1] = stolen;
}

static __attribute__((noinline)) void first(void)
{
	visit(__builtin_frame_address(0), 1);
	__asm__ volatile("nop");
}

static __attribute__((noinline)) void second(void)
{
	visit(__builtin_frame_address(0), 0);
	__asm__ volatile("nop");
}

int main(void)
{
	first();
	if (++returns == 2)
		return puts("replayed") < 0;
	second();
	return 1;
}
