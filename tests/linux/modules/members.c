// SPDX-License-Identifier: GPL-2.0
/*
 * Copies a listed member from one object to another, as the adversary would, and
 * then uses it. A type alone would let that pass. For tests only.
 *
 * Reading a parameter of the module tries the member of that name.
 */
#include <linux/delay.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/notifier.h>
#include <linux/pipe_fs_i.h>
#include <linux/seq_file.h>
#include <linux/skbuff.h>
#include <linux/srcu.h>
#include <linux/tty.h>
#include <linux/wait.h>

static bool hijacked;

/* The adversary's write. */
static noinline void copy_word(void *to, const void *from)
{
	WRITE_ONCE(*(unsigned long *)to, READ_ONCE(*(unsigned long *)from));
	barrier();
}

#define ATTEMPT(name)								\
	static void try_##name(void);						\
	static int show_##name(char *out, const struct kernel_param *unused)	\
	{									\
		WRITE_ONCE(hijacked, false);					\
		kernel_param_unlock(THIS_MODULE);	/* It may be killed. */	\
		try_##name();							\
		kernel_param_lock(THIS_MODULE);					\
		return sysfs_emit(out, "attack %s\n", hijacked ? "succeeded" : "failed"); \
	}									\
	module_param_cb(name, &(const struct kernel_param_ops){ .get = show_##name },	\
			NULL, 0400);						\
	static void try_##name(void)

static int wake(struct wait_queue_entry *entry, unsigned int mode, int flags, void *key)
{
	hijacked = true;
	return 0;
}

ATTEMPT(wait_queue) {
	DECLARE_WAIT_QUEUE_HEAD_ONSTACK(queue);
	DEFINE_WAIT_FUNC(other, wake);
	DEFINE_WAIT(entry);

	add_wait_queue(&queue, &entry);
	copy_word((void *)&entry.func, (void *)&other.func);
	__wake_up_locked(&queue, TASK_NORMAL, 1);
}

static int notify(struct notifier_block *block, unsigned long action, void *data)
{
	hijacked = true;
	return NOTIFY_OK;
}

ATTEMPT(notifier) {
	static struct notifier_block other = { .notifier_call = notify };
	struct notifier_block block = { };
	struct raw_notifier_head chain = { &block };

	copy_word((void *)&block.notifier_call, (void *)&other.notifier_call);
	raw_notifier_call_chain(&chain, 0, NULL);
}

static void destroy(struct sk_buff *skb)
{
	hijacked = true;
}

ATTEMPT(skb) {
	struct sk_buff *skb = alloc_skb(1, GFP_KERNEL), *other = alloc_skb(1, GFP_KERNEL);

	other->destructor = destroy;
	copy_word((void *)&skb->destructor, (void *)&other->destructor);
	consume_skb(skb);
}

static void nothing(struct rcu_head *head)
{
}

static struct rcu_head head, other_head;

static void free_it(struct rcu_head *which)
{
	if (which == &head)
		WRITE_ONCE(hijacked, true);
}

ATTEMPT(rcu) {
	rcu_read_lock();
	call_rcu(&other_head, free_it);
	call_rcu(&head, nothing);
	copy_word(&head.func, &other_head.func);
	rcu_read_unlock();
	rcu_barrier();
}

DEFINE_STATIC_SRCU(domain);

ATTEMPT(srcu) {
	int index = srcu_read_lock(&domain);

	call_srcu(&domain, &other_head, free_it);
	call_srcu(&domain, &head, nothing);
	copy_word(&head.func, &other_head.func);
	srcu_read_unlock(&domain, index);
	srcu_barrier(&domain);
}

/* Reading a pointer to operations is what checks it. */
#define COPY_OPERATIONS(type, member) do {					\
	static typeof(*((type *)0)->member) operations;				\
	static type object, other = { .member = &operations };			\
										\
	copy_word((void *)&object.member, (void *)&other.member);		\
	hijacked = object.member == &operations;				\
} while (0)

ATTEMPT(pipe) {
	COPY_OPERATIONS(struct pipe_buffer, ops);
}

ATTEMPT(tty) {
	COPY_OPERATIONS(struct tty_struct, ops);
}

ATTEMPT(seq_file) {
	COPY_OPERATIONS(struct seq_file, op);
}

ATTEMPT(vma) {
	COPY_OPERATIONS(struct vm_area_struct, vm_ops);
}

MODULE_DESCRIPTION("xomvisor test: members that are bound to their objects");
MODULE_LICENSE("GPL");
