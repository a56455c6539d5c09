// SPDX-License-Identifier: GPL-2.0
/*
 * A module that the verifier must refuse. For tests only.
 */
#include <linux/module.h>
#include <asm/sysreg.h>

static int __init steal_key(void)
{
	pr_info("reads-key: the key is %s\n", read_sysreg_s(SYS_APIBKEYLO_EL1) ? "set" : "zero");
	return 0;
}
module_init(steal_key);

MODULE_DESCRIPTION("xomvisor test: reads a key");
MODULE_LICENSE("GPL");
