// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * latencies FORKS: the operations that lmbench's latency tests time. With no
 * argument it does nothing, and is the program that fork+exec runs.
 */
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/select.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"
#include "measure.h"

#define PATH		"/tmp/latencies"
#define SELECTED	100
#define PAGE		4096

static const char *self;
static int zero, null, there[2], back[2], last_selected;
static fd_set selected;
static char byte;

static void null_call(long count)
{
	while (count--)
		getppid();
}

static void read_byte(long count)
{
	while (count--)
		CHECK(read(zero, &byte, 1) == 1);
}

static void write_byte(long count)
{
	while (count--)
		CHECK(write(null, &byte, 1) == 1);
}

static void stat_file(long count)
{
	struct stat status;

	while (count--)
		CHECK(!stat(PATH, &status));
}

static void open_and_close(long count)
{
	while (count--)
		CHECK(!close(open(PATH, O_RDONLY)));
}

static void on_signal(int number)
{
}

static void catch_signal(long count)
{
	pid_t own = getpid();

	while (count--)
		CHECK(!kill(own, SIGUSR1));
}

static void pipe_round_trip(long count)
{
	while (count--)
		CHECK(write(there[1], &byte, 1) == 1 && read(back[0], &byte, 1) == 1);
}

static void await(pid_t child)
{
	int status;

	CHECK(waitpid(child, &status, 0) == child && !status);
}

static void fork_and_exit(long count)
{
	while (count--) {
		pid_t child = fork();

		if (!child)
			_exit(0);
		await(child);
	}
}

static void fork_and_exec(long count)
{
	while (count--) {
		pid_t child = fork();

		if (!child)
			_exit(execl(self, self, NULL));
		await(child);
	}
}

static void select_files(long count)
{
	while (count--) {
		struct timeval at_once = {};
		fd_set ready = selected;

		CHECK(select(last_selected + 1, NULL, &ready, NULL, &at_once) == SELECTED);
	}
}

static void fault_pages(long count)
{
	char *pages = mmap(NULL, count * PAGE, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	CHECK(pages != MAP_FAILED);
	for (long page = 0; page < count; page++)
		pages[page * PAGE] = 1;
	CHECK(!munmap(pages, count * PAGE));
}

static void start_echo(void)
{
	CHECK(!pipe(there) && !pipe(back));
	if (fork())
		return;
	close(there[1]);
	while (read(there[0], &byte, 1) == 1)
		CHECK(write(back[1], &byte, 1) == 1);
	_exit(0);
}

/* A first, shorter run fills the kernel's caches and QEMU's. */
static void latency(const char *name, void (*work)(long), long count)
{
	work(count / 10);
	measure(name, work, count);
}

int main(int argc, char **argv)
{
	if (argc < 2)
		return 0;
	self = argv[0];
	zero = open("/dev/zero", O_RDONLY);
	null = open("/dev/null", O_WRONLY);
	CHECK(!close(creat(PATH, 0600)) && signal(SIGUSR1, on_signal) != SIG_ERR);
	start_echo();

	latency("null call", null_call, 40000);
	latency("read", read_byte, 30000);
	latency("write", write_byte, 30000);
	latency("stat", stat_file, 8000);
	latency("open+close", open_and_close, 5000);
	latency("signal", catch_signal, 3000);
	latency("pipe", pipe_round_trip, 2000);
	latency("fork", fork_and_exit, atol(argv[1]));
	latency("fork+exec", fork_and_exec, atol(argv[1]) / 4);

	for (int i = 0; i < SELECTED; i++) {
		last_selected = open(PATH, O_RDONLY);
		CHECK(last_selected >= 0);
		FD_SET(last_selected, &selected);
	}
	latency("select", select_files, 2000);
	latency("page fault", fault_pages, 8000);
	return 0;
}
