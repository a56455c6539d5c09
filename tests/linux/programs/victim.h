/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * The user side of victim.ko. The attacker runs on CPU 0 and its child on CPU 1.
 */
#ifndef VICTIM_H
#define VICTIM_H

#include <sched.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "adversary.h"

#define THREAD_SIZE	0x4000UL

/* Offsets in struct pt_regs. */
#define REGS_LR		(8 * 30)
#define REGS_PC		(8 * 32)
#define REGS_PSTATE	(8 * 33)

/* A pointer without its signature. */
#define STRIP(pointer)	((pointer) | 0xffff000000000000)

static inline unsigned long variable(const char *name)
{
	char symbol[64];

	snprintf(symbol, sizeof(symbol), "victim_%s", name);
	return address_of(symbol);
}

static inline unsigned long get(const char *name)
{
	return peek(variable(name));
}

static inline void run(const char *name)
{
	char path[64], result[64];
	int fd;

	snprintf(path, sizeof(path), "/sys/kernel/debug/victim/%s", name);
	fd = open(path, O_RDONLY);
	CHECK(read(fd, result, sizeof(result)) >= 0 && !close(fd));
}

static inline void pin(int cpu)
{
	cpu_set_t set = {};

	CPU_SET(cpu, &set);
	CHECK(!sched_setaffinity(0, sizeof(set), &set));
}

/*
 * Returns 0 in the child. It shares our descriptors, so that its death does not
 * close a file that has been tampered with, and fail a second time.
 */
static inline pid_t start_child(void)
{
	pid_t child;

	pin(0);
	child = syscall(SYS_clone, CLONE_FILES | SIGCHLD, 0, 0, 0, 0);
	if (!child)
		pin(1);
	return child;
}

static inline pid_t run_in_child(const char *name)
{
	pid_t child;

	/* Nothing of an earlier attack may be taken for a sign of progress. */
	poke(variable("trace"), 0);
	poke(variable("frame"), 0);
	poke(variable("registers"), 0);
	poke(variable("release"), 0);
	child = start_child();
	if (!child) {
		run(name);
		_exit(0);
	}
	return child;
}

/* Whether the child has ended. */
static inline bool has_ended(pid_t child, bool *cleanly)
{
	siginfo_t info = {};

	CHECK(!waitid(P_PID, child, &info, WEXITED | WNOHANG | WNOWAIT));
	*cleanly = info.si_code == CLD_EXITED && !info.si_status;
	return info.si_pid;
}

/* Waits for a variable to be set, and returns it. Returns 0 if the child ends first. */
static inline unsigned long await(const char *name, pid_t child)
{
	unsigned long address = variable(name);
	bool cleanly;

	while (!peek(address) && !has_ended(child, &cleanly))
		usleep(1000);
	return peek(address);
}

/* Waits until the child sleeps in a function, and returns where that saved LR. */
static inline unsigned long parked(pid_t child)
{
	unsigned long frame = await("frame", child);
	char path[32], place[64] = "";

	/* wchan names a function only once the task is off its CPU. */
	snprintf(path, sizeof(path), "/proc/%d/wchan", child);
	while (frame && strncmp(place, "park", 4)) {
		int fd = open(path, O_RDONLY);

		CHECK(read(fd, place, sizeof(place)) >= 0 && !close(fd));
	}
	return frame ? frame + 8 : 0;
}

static inline bool ends_cleanly(pid_t child)
{
	bool cleanly;

	while (!has_ended(child, &cleanly))
		usleep(1000);
	return cleanly;
}

#endif
