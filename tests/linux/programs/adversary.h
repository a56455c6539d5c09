/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * The user side of adversary.ko, and the frame of a program of attacks.
 */
#ifndef ADVERSARY_H
#define ADVERSARY_H

#include <fcntl.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "check.h"

#define ADVERSARY "/sys/kernel/debug/adversary/"

/* The hexadecimal number in one column of the line that has @name in the other. */
static inline unsigned long look_up(const char *path, const char *name, bool name_first)
{
	char line[256], found[128];
	FILE *file = fopen(path, "r");
	unsigned long value;

	CHECK(file);
	while (fgets(line, sizeof(line), file)) {
		if (name_first && sscanf(line, "%127s %lx", found, &value) != 2)
			continue;
		if (!name_first && sscanf(line, "%lx %*c %127s", &value, found) != 2)
			continue;
		if (!strcmp(found, name)) {
			fclose(file);
			return value;
		}
	}
	errx(1, "%s has no %s", path, name);
}

static inline unsigned long fact(const char *name)
{
	return look_up(ADVERSARY "facts", name, true);
}

/* A fact, or else a kernel symbol: whichever @name is. */
static inline unsigned long address_of(const char *name)
{
	return strncmp(name, "module_", 7) ? look_up("/proc/kallsyms", name, false) : fact(name);
}

static inline int memory(void)
{
	static int fd;

	if (!fd)
		fd = open(ADVERSARY "memory", O_RDWR);
	CHECK(fd > 0);
	return fd;
}

static inline unsigned long peek(unsigned long address)
{
	unsigned long value;

	if (pread(memory(), &value, 8, address & LONG_MAX) != 8)
		err(1, "cannot read %lx", address);
	return value;
}

static inline bool try_poke(unsigned long address, unsigned long value)
{
	return pwrite(memory(), &value, 8, address & LONG_MAX) == 8;
}

static inline void poke(unsigned long address, unsigned long value)
{
	CHECK(try_poke(address, value));
}

struct attack {
	const char *name;
	bool (*attempt)(const char *argument);
};

/* Runs the attack that the arguments name. One that is caught may not get to report. */
static inline int run_attack(const struct attack *attack, int argc, char **argv)
{
	while (attack->name && (argc < 2 || strcmp(attack->name, argv[1])))
		attack++;
	CHECK(attack->name);
	puts(attack->attempt(argv[2]) ? "attack succeeded" : "attack failed");
	return 0;
}

#endif
