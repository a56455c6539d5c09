/* SPDX-License-Identifier: GPL-2.0 */
/*
 * For fs/debugfs/file.c alone.
 *
 * It allocates a table of operations for each open file. The allocator's state is
 * writable, so f_op would be signed for a table of the adversary's choosing. There
 * are only 32 such tables, and here they all are, as constants.
 */
#ifndef _LINUX_XOMVISOR_DEBUGFS_H
#define _LINUX_XOMVISOR_DEBUGFS_H

#ifdef CONFIG_XOMVISOR_POINTERS

#define XOM_PROXY(set) {							\
	.release	= full_proxy_release,					\
	.llseek		= (set) & BIT(0) ? full_proxy_llseek : NULL,		\
	.read		= (set) & BIT(1) ? full_proxy_read : NULL,		\
	.write		= (set) & BIT(2) ? full_proxy_write : NULL,		\
	.poll		= (set) & BIT(3) ? full_proxy_poll : NULL,		\
	.unlocked_ioctl	= (set) & BIT(4) ? full_proxy_unlocked_ioctl : NULL,	\
}

static const struct file_operations xom_proxies[32] = {
	XOM_PROXY(0), XOM_PROXY(1), XOM_PROXY(2), XOM_PROXY(3),
	XOM_PROXY(4), XOM_PROXY(5), XOM_PROXY(6), XOM_PROXY(7),
	XOM_PROXY(8), XOM_PROXY(9), XOM_PROXY(10), XOM_PROXY(11),
	XOM_PROXY(12), XOM_PROXY(13), XOM_PROXY(14), XOM_PROXY(15),
	XOM_PROXY(16), XOM_PROXY(17), XOM_PROXY(18), XOM_PROXY(19),
	XOM_PROXY(20), XOM_PROXY(21), XOM_PROXY(22), XOM_PROXY(23),
	XOM_PROXY(24), XOM_PROXY(25), XOM_PROXY(26), XOM_PROXY(27),
	XOM_PROXY(28), XOM_PROXY(29), XOM_PROXY(30), XOM_PROXY(31),
};

/* Frees a table, and returns the constant one that is the same. */
static inline void *xom_constant_proxy(const struct file_operations *table)
{
	unsigned int set = !!table->llseek | !!table->read << 1 | !!table->write << 2 |
			   !!table->poll << 3 | !!table->unlocked_ioctl << 4;

	kfree(table);
	/* The call may have saved it in memory. */
	OPTIMIZER_HIDE_VAR(set);
	return (void *)&xom_proxies[set % ARRAY_SIZE(xom_proxies)];
}

#else

#define xom_constant_proxy(table)	(table)

#endif /* CONFIG_XOMVISOR_POINTERS */
#endif /* _LINUX_XOMVISOR_DEBUGFS_H */
