// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Attacks on function pointers that are on no list. It needs targets.ko.
 */
#define _GNU_SOURCE
#include <sys/vfs.h>

#include "victim.h"

static unsigned long target(const char *name)
{
	char symbol[64];

	snprintf(symbol, sizeof(symbol), "target_%s", name);
	return address_of(symbol);
}

static void read_file(const char *path)
{
	char result[64];

	if (read(open(path, O_RDONLY), result, sizeof(result)) < 0)
		return;
}

static void act(const char *action)
{
	char path[64];

	snprintf(path, sizeof(path), "/sys/module/targets/parameters/%s", action);
	read_file(path);
}

/* Whether a child reaches a target by @use, while the word at @address holds @value. */
static bool reaches(unsigned long address, unsigned long value, void (*use)(const char *how),
		    const char *how)
{
	unsigned long old = peek(address);
	pid_t child;

	poke(target("reached"), 0);
	poke(address, value);
	child = start_child();
	if (!child) {
		use(how);
		_exit(0);
	}
	ends_cleanly(child);
	poke(address, old);
	return peek(target("reached"));
}

static bool as_handler(unsigned long pointer)
{
	return reaches(peek(target("sysctl")), pointer, read_file, "/proc/sys/debug/target");
}

static bool bare(const char *unused)
{
	return as_handler(target("unused"));
}

static bool other_type(const char *unused)
{
	return as_handler(peek(target("other_type")));
}

static bool same_type(const char *unused)
{
	return as_handler(peek(target("same_type")));
}

static bool middle(const char *unused)
{
	return as_handler(peek(target("guarded_pointer")) + 8);
}

/* An address in the lower half, with the very signature that it needs. */
static bool low(const char *unused)
{
	poke(target("argument"), 0x10ad0);
	act("guess");
	CHECK(peek(target("result")));
	return as_handler(peek(target("result")));
}

static void ask_file_system(const char *path)
{
	statfs(path, &(struct statfs){ });
}

/* Gives a file system a table of operations that is in writable memory. */
static bool forged_table(const char *unused)
{
	poke(target("argument"), open("/proc", O_RDONLY));
	act("locate");
	poke(peek(target("spare_statfs")), target("unrelated"));
	return reaches(peek(target("s_op")), target("spare_table"), ask_file_system, "/proc");
}

/* Takes the signature off the pointer that an action uses. */
static bool unsign(const char *action)
{
	unsigned long address = target("other_type");

	if (!strcmp(action, "jump")) {
		act("jump");
		address = target("label");
	} else if (!strcmp(action, "store")) {
		address = target("work_pointer");
	} else if (!strcmp(action, "load")) {
		address = peek(target("work_member"));
	}
	CHECK(reaches(address, peek(address), act, action));
	return reaches(address, STRIP(peek(address)), act, action);
}

int main(int argc, char **argv)
{
	static const struct attack attacks[] = {
		{ "bare", bare },
		{ "other-type", other_type },
		{ "same-type", same_type },
		{ "middle", middle },
		{ "low", low },
		{ "forged-table", forged_table },
		{ "unsign", unsign },
		{ }
	};

	return run_attack(attacks, argc, argv);
}
