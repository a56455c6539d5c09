/* SPDX-License-Identifier: GPL-2.0 */
/*
 * For kernel/workqueue.c alone.
 *
 * It reads a work item's function under its pool's lock, where a failed check
 * would stop the CPU and not just the worker, and it calls the function through
 * a copy in writable memory. So its reads only strip the signature, and the one
 * call checks it.
 */
#ifndef _LINUX_XOMVISOR_WORKQUEUE_H
#define _LINUX_XOMVISOR_WORKQUEUE_H

#include <linux/workqueue.h>

/* The function as it is stored. */
static inline work_func_t xom_stored_func(const struct work_struct *work)
{
	return *(const work_func_t *)&work->func;
}

static __always_inline void xom_call_work(work_func_t stored, struct work_struct *work)
{
#ifdef CONFIG_XOMVISOR_POINTERS
	stored = (work_func_t)xom_authenticate(stored, work, __xom_tag(work, func));
#endif
	stored(work);
}

#ifdef CONFIG_XOMVISOR_POINTERS
#undef xom_get
#define xom_get(object, member)	xom_peek(*(__xom_type(object, member) *)&(object)->member)
#endif

#endif /* _LINUX_XOMVISOR_WORKQUEUE_H */
