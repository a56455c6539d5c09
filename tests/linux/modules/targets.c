// SPDX-License-Identifier: GPL-2.0
/*
 * Function pointers that are on no list, and places to send them. For tests only.
 *
 * The attacker finds the target_* variables by their symbols. Each parameter of
 * the module makes one kind of indirect branch when it is read.
 */
#include <linux/file.h>
#include <linux/filter.h>
#include <linux/fs.h>
#include <linux/module.h>
#include <linux/statfs.h>
#include <linux/sysctl.h>
#include <linux/workqueue.h>
#include <net/sock.h>

#define VARIABLE(name) static unsigned long target_##name __used

VARIABLE(reached);
VARIABLE(argument);
VARIABLE(result);

#define HANDLER(name) \
	int name(const struct ctl_table *table, int write, void *buffer, size_t *size, loff_t *at)

/* It has a handler's type, and no pointer to it exists. */
static __used noinline HANDLER(target_unused)
{
	WRITE_ONCE(target_reached, 1);
	return -EIO;
}

static HANDLER(target_handler)
{
	WRITE_ONCE(target_reached, 2);
	return -EIO;
}

static __used noinline long target_unrelated(void)
{
	WRITE_ONCE(target_reached, 3);
	return -EIO;
}

/* A handler that returns at once, but for one who enters it at its third instruction. */
proc_handler target_guarded;
asm(".pushsection .text\n"
".global target_guarded\n"
"target_guarded:\n"
"	mov	w0, #-1\n"
"	ret\n"
"	b	target_unrelated\n"
".popsection");

/* Pointers that the adversary finds lying in memory. */
static proc_handler *target_same_type __used = target_handler;
static proc_handler *target_guarded_pointer __used = target_guarded;
static long (*target_other_type)(void) __used = target_unrelated;

static int number;
static struct ctl_table table[] = {
	{
		.procname = "target", .mode = 0444, .proc_handler = proc_dointvec,
		.data = &number, .maxlen = sizeof(number),
	},
};

static const void *target_sysctl __used = &table[0].proc_handler;

/* Room for a file system's operations, and where the real ones are pointed to. */
static struct super_operations target_spare_table __used;
static const void *target_spare_statfs __used = &target_spare_table.statfs;
VARIABLE(s_op);
VARIABLE(filter);	/* The instructions of a socket's filter. */

static noinline void locate(void)
{
	struct file *file = fget(READ_ONCE(target_argument));

	if (!file)
		return;
	target_s_op = (unsigned long)&file_inode(file)->i_sb->s_op;
	if (S_ISSOCK(file_inode(file)->i_mode)) {
		struct socket *socket = file->private_data;

		target_filter = (unsigned long)rcu_access_pointer(socket->sk->sk_filter)->prog->insnsi;
	}
	fput(file);
}

static noinline void call(void)
{
	WRITE_ONCE(target_result, READ_ONCE(target_other_type)());
}

static noinline long last_act(void)
{
	return READ_ONCE(target_other_type)();
}

static noinline void tail_call(void)
{
	WRITE_ONCE(target_result, last_act());
}

static void *target_label __used;

static noinline void jump(void)
{
	static void *const labels[] = { &&first, &&second };

	if (!READ_ONCE(target_label)) {
		WRITE_ONCE(target_label, labels[READ_ONCE(target_argument) & 1]);
		return;
	}
	goto *READ_ONCE(target_label);
first:
	WRITE_ONCE(target_reached, 4);
	return;
second:
	WRITE_ONCE(target_reached, 5);
}

static void work_function(struct work_struct *work)
{
	WRITE_ONCE(target_reached, 6);
}

static work_func_t target_work_pointer __used = work_function;
static DECLARE_WORK(work, work_function);
static const void *target_work_member __used = (void *)&work.func;

/* These two would sign the adversary's value, if they did not check it first. */
static noinline void store(void)
{
	xom_set(&work, func, READ_ONCE(target_work_pointer));
	WRITE_ONCE(target_reached, 7);
}

static noinline void load(void)
{
	WRITE_ONCE(target_work_pointer, xom_get_once(&work, func));
	WRITE_ONCE(target_reached, 8);
}

static unsigned long sign(unsigned long pointer, unsigned long modifier)
{
	asm(ARM64_ASM_PREAMBLE "pacia %0, %1" : "+r" (pointer) : "r" (modifier));
	return pointer;
}

/* Stands for a lucky guess: signs the argument as a handler. */
static noinline void guess(void)
{
	unsigned long samples[] = { (unsigned long)target_same_type, (unsigned long)target_guarded_pointer,
				    (unsigned long)proc_dointvec };

	for (unsigned long type = 1; type <= U16_MAX; type++) {
		bool fits = true;

		for (int i = 0; i < ARRAY_SIZE(samples); i++)
			fits = fits && sign(xom_address(samples[i]), type) == samples[i];
		if (fits)
			WRITE_ONCE(target_result, sign(READ_ONCE(target_argument), type));
	}
}

/* An action that is killed must not take the module's lock with it. */
#define ACTION(name)									\
	static int get_##name(char *out, const struct kernel_param *unused)		\
	{										\
		kernel_param_unlock(THIS_MODULE);					\
		name();									\
		kernel_param_lock(THIS_MODULE);						\
		return 0;								\
	}										\
	module_param_cb(name, &(const struct kernel_param_ops){ .get = get_##name },	\
			NULL, 0400)

ACTION(locate);
ACTION(call);
ACTION(tail_call);
ACTION(jump);
ACTION(store);
ACTION(load);
ACTION(guess);

static int __init targets_init(void)
{
	return register_sysctl("debug", table) ? 0 : -ENOMEM;
}
module_init(targets_init);

MODULE_DESCRIPTION("xomvisor test: indirect branches to attack");
MODULE_LICENSE("GPL");
