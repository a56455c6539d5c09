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

/*
 * Has a child call @use while the word at @address holds @value. Returns the number of the
 * target that it reaches, or 0.
 */
static unsigned long reaches(unsigned long address, unsigned long value,
			     void (*use)(const char *how), const char *how)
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

/* Whether @action goes somewhere new, once the pointer at @address is the bare address @other. */
static bool diverts(const char *action, unsigned long address, unsigned long other)
{
	unsigned long usual = reaches(address, peek(address), act, action), reached;

	CHECK(usual);
	reached = reaches(address, other, act, action);
	return reached && reached != usual;
}

/* @action is "call" or "tail_call". */
static bool divert_call(const char *action)
{
	return diverts(action, target("other_type"), target("unused"));
}

/* Has the module store the first or the second of its labels, and returns that pointer. */
static unsigned long choose_label(int which)
{
	poke(target("label"), 0);
	poke(target("argument"), which);
	act("jump");
	return peek(target("label"));
}

static bool divert_jump(const char *unused)
{
	unsigned long second = STRIP(choose_label(1));

	choose_label(0);
	return diverts("jump", target("label"), second);
}

/* Whether @action copies the bare address of another function from one pointer to the other. */
static bool passes_on(const char *action, unsigned long from, unsigned long to)
{
	unsigned long other = target("unused"), old = peek(to), copied;

	CHECK(reaches(from, peek(from), act, action) && STRIP(peek(to)) != other);
	reaches(from, other, act, action);
	copied = STRIP(peek(to));
	poke(to, old);
	return copied == other;
}

static bool into_member(const char *unused)
{
	return passes_on("store", target("work_pointer"), peek(target("work_member")));
}

static bool out_of_member(const char *unused)
{
	return passes_on("load", peek(target("work_member")), target("work_pointer"));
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
		{ "divert", divert_call },
		{ "divert-jump", divert_jump },
		{ "into-member", into_member },
		{ "out-of-member", out_of_member },
		{ }
	};

	return run_attack(attacks, argc, argv);
}
