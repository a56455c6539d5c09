// SPDX-License-Identifier: GPL-2.0
/*
 * Holds up the loading of any module that imports from it, until it is opened. That gives a
 * race a certain winner. For tests only.
 */
#include <linux/delay.h>
#include <linux/module.h>

static bool open;
module_param(open, bool, 0600);

static int __init gate_init(void)
{
	while (!READ_ONCE(open))
		msleep(20);
	return 0;
}
module_init(gate_init);

static void __exit gate_exit(void)
{
}
module_exit(gate_exit);

MODULE_DESCRIPTION("xomvisor test: holds up other modules");
MODULE_LICENSE("GPL");
