/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * Finding the entries of the page tables, through adversary.ko.
 */
#ifndef TABLES_H
#define TABLES_H

#include "adversary.h"

#define PAGE		4096UL
#define OUTPUT_ADDRESS	0x0000fffffffff000UL

static inline unsigned long linear(unsigned long physical)
{
	return fact("linear_map") + physical;
}

static inline int shift(int level)
{
	return 39 - 9 * level;
}

/* The physical address of the entry for @address at *@level, or at the last level that it has. */
static inline unsigned long find_entry(unsigned long address, int *level)
{
	unsigned long table = fact((long)address < 0 ? "kernel_root" : "user_root");

	for (int at = 0; ; at++) {
		unsigned long entry = table + 8 * (address >> shift(at) & 511);
		unsigned long descriptor = peek(linear(entry));

		if (at == *level || (descriptor & 3) != 3) {
			*level = at;
			return entry;
		}
		table = descriptor & OUTPUT_ADDRESS;
	}
}

#endif
