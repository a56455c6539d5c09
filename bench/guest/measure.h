/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * Timing a piece of work. The marks around it are for bench/plugin, and are NOPs
 * without that.
 */
#ifndef MEASURE_H
#define MEASURE_H

#include <stdio.h>
#include <time.h>
#include <unistd.h>

static inline long mark(void)
{
	struct timespec now;

	asm volatile("hint #111" : : : "memory");
	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000000 + now.tv_nsec;
}

/* Runs @work, which does @count operations. Nothing is shown until the program ends. */
static inline void measure(const char *name, void (*work)(long), long count)
{
	static char held[4096];
	static int started;
	long start;

	if (!started++)
		setvbuf(stdout, held, _IOFBF, sizeof(held));
	/* Lets the kernel finish what earlier work has deferred. */
	usleep(50000);
	start = mark();
	work(count);
	printf("measured %s: %ld in %ld ns\n", name, count, mark() - start);
}

#endif
