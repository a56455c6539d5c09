// SPDX-License-Identifier: GPL-2.0
/*
 * Lets a test look at the kernel from inside. For tests only.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/module.h>
#include <linux/sysfs.h>
#include <net/sock.h>

/* Reads the address that is written to it, with no protection from a fault. */
static int read_set(const char *text, const struct kernel_param *kp)
{
	unsigned long address;
	int err = kstrtoul(text, 0, &address);

	if (!err)
		pr_info("read %lx\n", READ_ONCE(*(unsigned long *)address));
	return err;
}

static const struct kernel_param_ops read_ops = { .set = read_set };
module_param_cb(read, &read_ops, NULL, 0200);

#define SIGN(instruction, modifier) ({						\
	unsigned long pointer = 0x1234;						\
										\
	asm volatile(ARM64_ASM_PREAMBLE instruction " %0, %1"			\
		     : "+r" (pointer) : "r" ((unsigned long)(modifier)));	\
	pointer;								\
})

/* Shows which keys are in use, and that they are on, without showing a key. */
static int signatures_get(char *buf, const struct kernel_param *kp)
{
	int length = 0;

	for (int modifier = 0; modifier < 3; modifier++) {
		length += sysfs_emit_at(buf, length, "%lx\n", SIGN("pacia", modifier));
		if (!IS_ENABLED(CONFIG_XOMVISOR_ONE_KEY))
			length += sysfs_emit_at(buf, length, "%lx %lx\n", SIGN("pacib", modifier),
						SIGN("pacdb", modifier));
	}
	return length;
}

static const struct kernel_param_ops signatures_ops = { .get = signatures_get };
module_param_cb(signatures, &signatures_ops, NULL, 0400);

static DEFINE_STATIC_KEY_FALSE(own_key);

/* Flips a static key of this module's and one of the kernel's, which only network swap uses. */
static int branch_set(const char *text, const struct kernel_param *kp)
{
	if (*text == '1') {
		static_branch_enable(&own_key);
		static_branch_inc(&memalloc_socks_key);
	} else {
		static_branch_disable(&own_key);
		static_branch_dec(&memalloc_socks_key);
	}
	return 0;
}

/* Shows which way the code goes, not what the keys' counters say. */
static int branch_get(char *buf, const struct kernel_param *kp)
{
	return sysfs_emit(buf, "%s %s\n", static_branch_unlikely(&own_key) ? "on" : "off",
			  static_branch_unlikely(&memalloc_socks_key) ? "on" : "off");
}

static const struct kernel_param_ops branch_ops = { .set = branch_set, .get = branch_get };
module_param_cb(branch, &branch_ops, NULL, 0600);

MODULE_DESCRIPTION("xomvisor test probe");
MODULE_LICENSE("GPL");
