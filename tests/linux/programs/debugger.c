// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Debugs a child with a hardware breakpoint, a watchpoint and single steps, and
 * checks that the kernel will not put a breakpoint on itself.
 */
#include <elf.h>
#include <errno.h>
#include <signal.h>
#include <stddef.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>
#include <asm/ptrace.h>
#include <linux/hw_breakpoint.h>
#include <linux/perf_event.h>

#include "check.h"

#define TRAP_HARDWARE	4
#define TRAP_STEP	2

static long watched;
static pid_t child;

static void touch(void)
{
	__atomic_store_n(&watched, 1, __ATOMIC_RELAXED);
}

static void set_comparator(long regset, void *address, unsigned int control)
{
	struct user_hwdebug_state state = { .dbg_regs = { { (long)address, control } } };
	struct iovec first = { &state, offsetof(struct user_hwdebug_state, dbg_regs[1]) };

	CHECK(!ptrace(PTRACE_SETREGSET, child, regset, &first));
}

static void expect_trap(int request, int code)
{
	siginfo_t info;
	int status;

	CHECK(!ptrace(request, child, 0, 0) && waitpid(child, &status, 0) == child);
	CHECK(WIFSTOPPED(status) && WSTOPSIG(status) == SIGTRAP);
	CHECK(!ptrace(PTRACE_GETSIGINFO, child, 0, &info) && info.si_code == code);
}

int main(void)
{
	struct perf_event_attr on_kernel = {
		.type = PERF_TYPE_BREAKPOINT, .size = sizeof(on_kernel),
		.bp_type = HW_BREAKPOINT_X, .bp_addr = 0xffff800080000000, .bp_len = 4,
	};
	void (*call)(void) = touch;

	child = fork();
	if (!child) {
		CHECK(!ptrace(PTRACE_TRACEME, 0, 0, 0) && !raise(SIGSTOP));
		__atomic_load_n(&call, __ATOMIC_RELAXED)();
		_exit(0);
	}
	CHECK(waitpid(child, NULL, 0) == child);
	set_comparator(NT_ARM_HW_BREAK, touch, 0x1e5);
	expect_trap(PTRACE_CONT, TRAP_HARDWARE);
	set_comparator(NT_ARM_HW_BREAK, touch, 0);
	expect_trap(PTRACE_SINGLESTEP, TRAP_STEP);
	set_comparator(NT_ARM_HW_WATCH, &watched, 0x1ff5);
	expect_trap(PTRACE_CONT, TRAP_HARDWARE);
	kill(child, SIGKILL);

	CHECK(syscall(SYS_perf_event_open, &on_kernel, -1, 0, -1, 0) < 0 && errno == EPERM);
	return 0;
}
