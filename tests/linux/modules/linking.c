// SPDX-License-Identifier: GPL-2.0
/*
 * The awkward things that a module can ask of whatever links it. It loads only if each
 * has come out right. For tests only.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/module.h>
#include <linux/sched/task.h>
#include <linux/uaccess.h>
#include <asm/alternative.h>

#include "linking.h"

#define EXPECT(condition) ((condition) ? 0 : (pr_err("wrong: " #condition "\n"), 1))

static int variable;

static int seven(void)
{
	return 7;
}

/* Pointers at every misalignment, one of them across the end of a page. */
static const struct {
	char padding[PAGE_SIZE - 3];
	int *variable;
	char more;
	int (*function)(void);
	char again;
	int (*absent)(void);
	const void *import;
} __packed unaligned __aligned(PAGE_SIZE) = {
	.variable = &variable,
	.function = seven,
	.absent = linking_absent,
	.import = &init_task,
};

static int (*writable[])(void) = { seven, linking_absent };

/* An ADRP where one CPU cannot have it, and a branch there from another section. */
asm(".pushsection .text.linking, \"ax\"\n"
"	.balign	4096\n"
"	.skip	0xff8\n"
"linking_address:\n"
"	adrp	x0, linking_shared\n"
"	add	x0, x0, :lo12:linking_shared\n"
"	ret\n"
".popsection");
int linking_shared;

/* The replacement takes an address, and branches both within itself and out. */
static int *replaced(void)
{
	int *address;

	asm volatile(ALTERNATIVE("mov %0, #0\n nop\n nop\n nop\n nop\n",
				 "adrp %0, linking_shared\n cbnz %0, 1f\n mov %0, #1\n"
				 "1: add %0, %0, :lo12:linking_shared\n b 2f\n",
				 ARM64_ALWAYS_SYSTEM)
		     "mov %0, #2\n2:" : "=&r" (address));
	return address;
}

static __always_inline int read_null(void)
{
	long value;

	__get_kernel_nofault(&value, (long *)8, long, fault);
	return 0;
fault:
	return -EFAULT;
}

/* With the one in the init code, the exception table's order depends on both addresses. */
static noinline int read_null_later(void)
{
	return read_null();
}

static int __init linking_init(void)
{
	typeof(unaligned) *table = &unaligned;
	typeof(*writable) *variables = writable;
	int wrong = 0;

	OPTIMIZER_HIDE_VAR(table);
	OPTIMIZER_HIDE_VAR(variables);
	wrong += EXPECT(table->variable == &variable && table->import == &init_task);
	wrong += EXPECT(table->function() == 7 && !table->absent);
	wrong += EXPECT(variables[0]() == 7 && !variables[1]);
	wrong += EXPECT(linking_address() == &linking_shared);
	wrong += EXPECT(replaced() == &linking_shared);
	wrong += EXPECT(alternative_has_cap_likely(ARM64_ALWAYS_SYSTEM));
	wrong += EXPECT(!alternative_has_cap_unlikely(ARM64_WORKAROUND_CAVIUM_23154));
	wrong += EXPECT(read_null() == -EFAULT && read_null_later() == -EFAULT);
	if (READ_ONCE(variables[1]))
		linking_absent();
	return wrong ? -EINVAL : 0;
}
module_init(linking_init);

static void __exit linking_exit(void)
{
	WARN_ON(read_null_later() != -EFAULT);
}
module_exit(linking_exit);

MODULE_DESCRIPTION("xomvisor test: awkward things to link");
MODULE_LICENSE("GPL");
