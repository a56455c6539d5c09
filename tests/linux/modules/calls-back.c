// SPDX-License-Identifier: GPL-2.0
/*
 * Has the kernel call a function of its choosing while it is being loaded, before
 * any of it is sealed. For tests only.
 */
#include <linux/module.h>
#include <asm/alternative.h>

static int __init calls_back_init(void)
{
	asm volatile(ALTERNATIVE_CB("nop", ARM64_ALWAYS_SYSTEM, dump_stack));
	return 0;
}
module_init(calls_back_init);

MODULE_DESCRIPTION("xomvisor test: an alternative with a callback");
MODULE_LICENSE("GPL");
