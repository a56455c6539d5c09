/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Stands for a branch that the adversary has won, so that a test can get at the
 * guards that lie behind it. For tests only.
 */
#ifndef UNGUARDED_H
#define UNGUARDED_H

#include <linux/linkage.h>

unsigned long call_unguarded(unsigned long argument, unsigned long address);

asm(".pushsection .text\n"
"call_unguarded:\n"
"	br	x1\n"
".popsection");

#endif
