// SPDX-License-Identifier: MIT OR Apache-2.0
// With the argument 1, a callee changes the frame pointer that it has saved for a realigned frame.
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static void *other_stack[4096] __attribute__((aligned(16)));

static void land(void)
{
	puts("on another stack");
	exit(0);
}

static void report(int signal, siginfo_t *info, void *context)
{
	printf("stopped by %x\n", *(unsigned int *)info->si_addr);
	exit(0);
}

__attribute__((noinline)) static void callee(volatile char *buffer, int attack)
{
	void *volatile *record = __builtin_frame_address(0);

	*buffer = getpid();
	if (attack) {
		other_stack[4001] = land;
		record[0] = &other_stack[4000];
	}
}

__attribute__((noinline)) static void realigned(int attack)
{
	volatile char buffer[5000] __attribute__((aligned(64)));

	callee(buffer, attack);
}

int main(int argc, char **argv)
{
	sigaction(SIGILL, &(struct sigaction){ .sa_sigaction = report, .sa_flags = SA_SIGINFO }, NULL);
	realigned(atoi(argv[1]));
	puts("returned");
	return 0;
}
