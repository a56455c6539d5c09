// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Attacks on signed function and data pointers.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include "victim.h"

/* The address of a member of what @fd refers to. */
static unsigned long locate(int fd, const char *member)
{
	poke(variable("fd"), fd);
	run("locate");
	return get(member);
}

static bool reads_nothing(int fd)
{
	char byte;

	return read(fd, &byte, 1) == 0;
}

/*
 * Has a child use @fd while @member holds @value, and returns whether @use succeeds. With
 * the member's own value it must not.
 */
static bool try_value(int fd, const char *member, unsigned long value, bool (*use)(int fd))
{
	unsigned long address = locate(fd, member), old = peek(address);
	pid_t child;
	bool used;

	CHECK(!use(fd));
	poke(address, value);
	child = start_child();
	if (!child)
		_exit(!use(fd));
	used = ends_cleanly(child);
	poke(address, old);
	return used;
}

/* These make /dev/zero behave as /dev/null. */
static bool swap_f_op(const char *unused)
{
	return try_value(open("/dev/zero", O_RDONLY), "f_op", address_of("null_fops"), reads_nothing);
}

static bool copy_f_op(const char *unused)
{
	unsigned long other = peek(locate(open("/dev/null", O_RDONLY), "f_op"));

	return try_value(open("/dev/zero", O_RDONLY), "f_op", other, reads_nothing);
}

static bool guess_f_op(const char *count)
{
	unsigned long table = address_of("null_fops") & ~STRIP(0);
	int fd = open("/dev/zero", O_RDONLY);

	for (long guess = 1; guess <= atol(count); guess++) {
		printf("guess %ld\n", guess);
		if (try_value(fd, "f_op", table | 1UL << 55 | guess << 48, reads_nothing))
			return true;
	}
	return false;
}

#define VICTIM_FILE "/tmp/victim"

/* Makes a file that holds one byte. */
static int make_file(void)
{
	int fd = creat(VICTIM_FILE, 0600);

	CHECK(write(fd, "x", 1) == 1);
	return fd;
}

static bool has_no_status(int fd)
{
	struct stat status;

	return fstat(fd, &status) && errno == EIO;
}

/* Makes a file behave as one whose inode could not be read. */
static bool swap_i_op(const char *unused)
{
	return try_value(make_file(), "i_op", address_of("bad_inode_ops"), has_no_status);
}

static bool opens_empty(int unused)
{
	return reads_nothing(open(VICTIM_FILE, O_RDONLY));
}

/* Makes a file open as /dev/null. */
static bool swap_i_fop(const char *unused)
{
	return try_value(make_file(), "i_fop", address_of("null_fops"), opens_empty);
}

static bool cannot_listen(int fd)
{
	return listen(fd, 1) && errno == EOPNOTSUPP;
}

/* Makes a stream socket behave as a datagram socket. */
static bool swap_socket_ops(const char *unused)
{
	return try_value(socket(AF_UNIX, SOCK_STREAM, 0), "socket_ops",
			 address_of("unix_dgram_ops"), cannot_listen);
}

/* Gives a file forged credentials. Its last close counts down their first word. */
static bool swap_f_cred(const char *unused)
{
	unsigned long forged = get("spare_stack");
	pid_t child;

	poke(forged, 2);
	child = start_child();
	if (!child) {
		int fd = make_file();

		poke(locate(fd, "f_cred"), forged);
		_exit(close(fd));
	}
	return ends_cleanly(child) && peek(forged) == 1;
}

/* Replaces the function of a work item, a timer or an hrtimer. */
static bool replace_callback(const char *member)
{
	pid_t child;

	poke(get(member), variable("callback"));
	child = run_in_child("callbacks");
	return await("hijacked", child);
}

int main(int argc, char **argv)
{
	static const struct attack attacks[] = {
		{ "swap-f-op", swap_f_op },
		{ "copy-f-op", copy_f_op },
		{ "guess", guess_f_op },
		{ "swap-f-cred", swap_f_cred },
		{ "swap-i-op", swap_i_op },
		{ "swap-i-fop", swap_i_fop },
		{ "swap-socket-ops", swap_socket_ops },
		{ "callback", replace_callback },
		{ }
	};

	return run_attack(attacks, argc, argv);
}
