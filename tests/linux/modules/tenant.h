/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The body of two small modules that are laid out alike. For tests only.
 *
 * Reading the parameter "answer" calls through tenant_hook, if that is set.
 */
#include <linux/module.h>

int tenant_answer(void);
extern int (*tenant_hook)(void);

int tenant_answer(void)
{
	return TENANT_ANSWER;
}

int (*tenant_hook)(void) = TENANT_HOOK;

static int show_answer(char *text, const struct kernel_param *unused)
{
	return sysfs_emit(text, "%d\n", tenant_hook ? tenant_hook() : 0);
}

static const struct kernel_param_ops answer_ops = { .get = show_answer };
module_param_cb(answer, &answer_ops, &tenant_hook, 0400);

static int __init tenant_init(void)
{
	return 0;
}
module_init(tenant_init);

static void __exit tenant_exit(void)
{
}
module_exit(tenant_exit);

MODULE_LICENSE("GPL");
