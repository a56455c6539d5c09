// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Counts the exits to EL2 while one task makes system calls, takes page faults
 * and interrupts, and sleeps. No other address space runs meanwhile.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "check.h"

#define CALLS	100000
#define PAGES	2000

static const char *read_file(const char *path)
{
	static char text[4096];
	int fd = open(path, O_RDONLY);
	ssize_t size = read(fd, text, sizeof(text) - 1);

	CHECK(size > 0 && !close(fd));
	text[size] = 0;
	return text;
}

static long count(void)
{
	return atol(read_file("/sys/kernel/xomvisor/exits/call")) +
	       atol(read_file("/sys/kernel/xomvisor/exits/register")) +
	       atol(read_file("/sys/kernel/xomvisor/exits/abort")) +
	       atol(read_file("/sys/kernel/xomvisor/exits/user_keys"));
}

static long interrupts(void)
{
	return atol(strstr(read_file("/proc/stat"), "intr ") + 5);
}

static long page_faults(void)
{
	struct rusage usage;

	CHECK(!getrusage(RUSAGE_SELF, &usage));
	return usage.ru_minflt;
}

int main(void)
{
	char *pages = mmap(NULL, PAGES * 4096, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	long before, cost_of_counting, faults, irqs, total;
	cpu_set_t one_cpu = {};

	CPU_SET(0, &one_cpu);
	CHECK(pages != MAP_FAILED && !sched_setaffinity(0, sizeof(one_cpu), &one_cpu));
	usleep(500000);		/* Let the shell go to sleep. */

	faults = page_faults();
	irqs = interrupts();
	before = count();
	cost_of_counting = count() - before;
	for (int i = 0; i < CALLS; i++)
		getppid();
	for (int i = 0; i < PAGES; i++)
		pages[i * 4096] = 1;
	for (int i = 0; i < 20; i++)
		usleep(10000);
	total = count() - before - 2 * cost_of_counting;

	printf("%ld exits in %d calls, %ld page faults and %ld interrupts\n", total, CALLS,
	       page_faults() - faults, interrupts() - irqs);
	return 0;
}
