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

static __always_inline void xom_call_work(struct worker *worker, work_func_t stored,
					  struct work_struct *work)
{
#if defined(CONFIG_XOMVISOR_BRANCHES)
	/* It is compared with signed pointers once the work is done. */
	worker->current_func = work->func;
	work->func(work);
#elif defined(CONFIG_XOMVISOR_ACCESSORS)
	((work_func_t)xom_authenticate(stored, work, __xom_tag(work, func)))(work);
#else
	stored(work);
#endif
}

#if defined(CONFIG_XOMVISOR_BRANCHES)
#undef xom_get
#define xom_get(work, func)	xom_peek(xom_stored_func(work))
#elif defined(CONFIG_XOMVISOR_ACCESSORS)
#undef xom_get
#define xom_get(object, member)	xom_peek(*(__xom_type(object, member) *)&(object)->member)
#endif

#endif /* _LINUX_XOMVISOR_WORKQUEUE_H */
