/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Stands for a branch that the adversary has won, so that a test can get at the
 * guards that lie behind it. For tests only.
 */
#ifndef UNGUARDED_H
#define UNGUARDED_H

#include <linux/linkage.h>

unsigned long call_unguarded(unsigned long argument, unsigned long address);
void call_unguarded_with(unsigned long first, unsigned long second, unsigned long address);

asm(".pushsection .text\n"
"call_unguarded:\n"
"	br	x1\n"
"call_unguarded_with:\n"
"	br	x2\n"
".popsection");

#endif
