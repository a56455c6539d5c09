// SPDX-License-Identifier: GPL-2.0
/*
 * Ordinary uses of function pointers, which must go on working when they are all
 * signed. It prints the ones that do not. For tests only.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/module.h>
#include <linux/notifier.h>
#include <linux/timekeeping.h>

static int failures;

#define EXPECT(condition) do {							\
	if (!(condition) && ++failures)						\
		pr_err("wrong: %s\n", #condition);				\
} while (0)

int ordinary_answer(struct notifier_block *block, unsigned long action, void *data);

int ordinary_answer(struct notifier_block *block, unsigned long action, void *data)
{
	return 42;
}
EXPORT_SYMBOL_GPL(ordinary_answer);

/* Nothing defines it. */
#pragma weak ordinary_absent
int ordinary_absent(void);

static int (*absent)(void) = ordinary_absent;
static DEFINE_PER_CPU(struct notifier_block, blocks) = { .notifier_call = ordinary_answer };

static const struct __packed {
	char first;
	notifier_fn_t function;
} unaligned = { 0, ordinary_answer };

static noinline int use(const struct notifier_block *block)
{
	return READ_ONCE(block->notifier_call)(NULL, 0, NULL);
}

static noinline void copy(struct notifier_block *to, const struct notifier_block *from)
{
	*to = *from;
}

static void members(void)
{
	struct notifier_block block, garbage;
	int cpu;

	for_each_possible_cpu(cpu) {
		copy(&block, per_cpu_ptr(&blocks, cpu));
		EXPECT(use(&block) == 42 && block.notifier_call == ordinary_answer);
	}

	/* Neither a copy nor a comparison cares whether the member has been set. */
	memset((void *)&garbage, 0x5a, sizeof(garbage));
	copy(&block, &garbage);
	EXPECT(block.notifier_call && block.notifier_call != ordinary_answer);
}

static void symbols(void)
{
	typeof(ktime_get) *in_kernel = symbol_get(ktime_get);
	notifier_fn_t in_module = symbol_get(ordinary_answer);
	char name[64];

	EXPECT(in_kernel == ktime_get && in_kernel() > 0);
	EXPECT(in_module(NULL, 0, NULL) == 42);
	symbol_put_addr(in_module);
	symbol_put(ktime_get);

	snprintf(name, sizeof(name), "%ps %ps", in_kernel, in_module);
	EXPECT(!strcmp(name, "ktime_get ordinary_answer [ordinary]"));
	snprintf(name, sizeof(name), "%pS", in_kernel);
	EXPECT(strstarts(name, "ktime_get+0x0/"));
	snprintf(name, sizeof(name), "%pS", (void *)_THIS_IP_);
	EXPECT(strstr(name, "[ordinary]"));
}

static int run(char *out, const struct kernel_param *unused)
{
	const typeof(unaligned) *table = &unaligned;

	OPTIMIZER_HIDE_VAR(table);
	EXPECT(table->function(NULL, 0, NULL) == 42);
	EXPECT(!READ_ONCE(absent) && !ordinary_absent);
	members();
	symbols();
	return sysfs_emit(out, "%d wrong\n", failures);
}

module_param_cb(run, &(const struct kernel_param_ops){ .get = run }, NULL, 0400);

MODULE_DESCRIPTION("xomvisor test: ordinary uses of function pointers");
MODULE_LICENSE("GPL");
