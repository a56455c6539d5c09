// SPDX-License-Identifier: GPL-2.0
/*
 * An honest module, for the adversary to alter while it waits for gate.ko. For tests only.
 */
#include <linux/module.h>

#include "gate.h"

/* It is 0 unless an instruction, a call or a pointer has been changed. */
static int result;
module_param(result, int, 0400);

static int (*const table[])(void) = { gate_answer };

static int __init late_init(void)
{
	int (*const *pointer)(void) = table;
	int marked;

	asm volatile("movz %w0, #0x5a5a" : "=r" (marked));
	OPTIMIZER_HIDE_VAR(pointer);
	result = (marked & 1) + gate_answer() + (*pointer)();
	return 0;
}
module_init(late_init);

static void __exit late_exit(void)
{
}
module_exit(late_exit);

MODULE_DESCRIPTION("xomvisor test: a module to alter");
MODULE_LICENSE("GPL");
