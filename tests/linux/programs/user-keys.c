// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Exercises the user ABI for pointer authentication. If probe.ko is loaded, it
 * also checks that nothing a task does changes how the kernel signs.
 */
#include <elf.h>
#include <fcntl.h>
#include <signal.h>
#include <stdbool.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>
#include <asm/ptrace.h>

#include "check.h"

#define KEYS		5	/* In the order of the PR_PAC_*KEY bits. */
#define ADDRESS_KEYS	0xf
#define POINTER		0x1234UL

/* A key's signatures under enough modifiers that two keys cannot agree by chance. */
struct print {
	unsigned long signed_pointer[8];
};

static struct print fingerprint(int key)
{
	struct print print;

	for (unsigned long modifier = 0; modifier < 8; modifier++) {
		unsigned long p[KEYS] = { POINTER, POINTER, POINTER, POINTER, POINTER };

		asm volatile("pacia %0, %5; pacib %1, %5; pacda %2, %5; pacdb %3, %5; pacga %4, %4, %5"
			     : "+&r" (p[0]), "+&r" (p[1]), "+&r" (p[2]), "+&r" (p[3]), "+&r" (p[4])
			     : "r" (modifier));
		print.signed_pointer[modifier] = p[key];
	}
	return print;
}

static bool same(struct print a, struct print b)
{
	return !memcmp(&a, &b, sizeof(a));
}

static bool is_off(int key)
{
	struct print print = fingerprint(key);

	for (int i = 0; i < 8; i++)
		if (print.signed_pointer[i] != POINTER)
			return false;
	return true;
}

static void check_kernel_signs_as_before(void)
{
	static char first[256];
	char now[256] = "";
	int fd = open("/sys/module/probe/parameters/signatures", O_RDONLY);

	if (fd < 0)
		return;
	CHECK(read(fd, now, sizeof(now) - 1) > 0 && !close(fd));
	if (!first[0])
		memcpy(first, now, sizeof(now));
	CHECK(!strcmp(first, now));
}

static void resetting_one_key_changes_only_that_key(void)
{
	for (int reset = 0; reset < KEYS; reset++) {
		struct print before[KEYS];

		for (int key = 0; key < KEYS; key++)
			before[key] = fingerprint(key);
		CHECK(!prctl(PR_PAC_RESET_KEYS, 1 << reset, 0, 0, 0));
		for (int key = 0; key < KEYS; key++)
			CHECK(same(before[key], fingerprint(key)) == (key != reset));
		check_kernel_signs_as_before();
	}
}

static int enabled;

static void check_enabled(int signal)
{
	(void)signal;
	for (int key = 0; key < 4; key++)
		CHECK(is_off(key) == !(enabled & 1 << key));
}

static void wait_for_success(pid_t child)
{
	int status;

	CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static void disabled_keys_stay_off_through_signals_sleep_and_fork(void)
{
	struct print before = fingerprint(1);

	signal(SIGUSR1, check_enabled);
	for (enabled = 0; enabled <= ADDRESS_KEYS; enabled++) {
		pid_t child;

		CHECK(!prctl(PR_PAC_SET_ENABLED_KEYS, ADDRESS_KEYS, enabled, 0, 0));
		CHECK(prctl(PR_PAC_GET_ENABLED_KEYS, 0, 0, 0, 0) == enabled);
		check_kernel_signs_as_before();
		raise(SIGUSR1);
		usleep(1000);
		child = fork();
		check_enabled(0);
		if (!child)
			_exit(0);
		wait_for_success(child);
	}
	CHECK(same(before, fingerprint(1)));
}

static void transfer(int request, pid_t child, long regset, void *data, size_t size)
{
	CHECK(!ptrace(request, child, regset, &(struct iovec){ data, size }));
}

/* The tracer swaps the child's IB and DB, turns its DA off and steps it. */
static void ptrace_reads_and_writes_keys(void)
{
	struct user_pac_address_keys keys;
	long all_but_da = ADDRESS_KEYS & ~PR_PAC_APDAKEY;
	pid_t child = fork();
	__uint128_t swapped;
	int status;

	if (!child) {
		struct print ib = fingerprint(1), db = fingerprint(3);

		CHECK(!ptrace(PTRACE_TRACEME, 0, 0, 0) && !raise(SIGSTOP));
		CHECK(same(db, fingerprint(1)) && same(ib, fingerprint(3)) && is_off(2));
		check_kernel_signs_as_before();
		_exit(0);
	}
	CHECK(waitpid(child, &status, 0) == child && WIFSTOPPED(status));
	transfer(PTRACE_GETREGSET, child, NT_ARM_PACA_KEYS, &keys, sizeof(keys));
	swapped = keys.apibkey;
	keys.apibkey = keys.apdbkey;
	keys.apdbkey = swapped;
	transfer(PTRACE_SETREGSET, child, NT_ARM_PACA_KEYS, &keys, sizeof(keys));
	transfer(PTRACE_SETREGSET, child, NT_ARM_PAC_ENABLED_KEYS, &all_but_da, sizeof(all_but_da));
	for (int step = 0; step < 10; step++) {
		CHECK(!ptrace(PTRACE_SINGLESTEP, child, 0, 0));
		CHECK(waitpid(child, &status, 0) == child && WSTOPSIG(status) == SIGTRAP);
	}
	CHECK(!ptrace(PTRACE_CONT, child, 0, 0));
	wait_for_success(child);
}

int main(void)
{
	check_kernel_signs_as_before();
	resetting_one_key_changes_only_that_key();
	disabled_keys_stay_off_through_signals_sleep_and_fork();
	ptrace_reads_and_writes_keys();
	return 0;
}
