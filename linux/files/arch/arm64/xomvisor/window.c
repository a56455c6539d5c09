// SPDX-License-Identifier: GPL-2.0
/*
 * Gives each module's code addresses that no code has had since boot, so that a signed
 * pointer into a module that has gone leads nowhere. The hypervisor refuses any others.
 *
 * Everything must be within 2 GiB, which is the reach of a relocation:
 *
 *	_end - 2 GiB	modules' data, whose addresses are used again
 *	_text - 1 GiB	modules' code, from the top down, so that the first need no veneers
 *	_text		the Image
 */
#define pr_fmt(fmt) "xomvisor: " fmt

#include <linux/execmem.h>
#include <linux/kasan.h>
#include <linux/random.h>
#include <linux/sizes.h>
#include <linux/spinlock.h>
#include <linux/vmalloc.h>
#include <linux/xomvisor-module.h>
#include <asm/sections.h>

#include "module.h"

/* How many bytes have been handed out, from the top of the window. */
static unsigned long xom_window_used;
static DEFINE_SPINLOCK(window_lock);

/*
 * With KASLR, a module's address is as hard to guess as the kernel's. But one who knows it
 * nearly knows the kernel's too.
 */
static unsigned long __init random_gap(unsigned long limit)
{
	return kaslr_enabled() ? get_random_u32_below(limit / PAGE_SIZE) * PAGE_SIZE : 0;
}

struct execmem_info * __init xom_divide_module_space(struct execmem_info *info)
{
	struct execmem_range *data = &info->ranges[EXECMEM_DEFAULT];

	data->start = PAGE_ALIGN((unsigned long)_end) - SZ_2G + random_gap(SZ_128M);
	data->end = (unsigned long)_text - XOM_WINDOW_SIZE;
	data->fallback_start = 0;
	data->fallback_end = 0;
	xom_window_used = random_gap(SZ_16M);
	return info;
}

/* Returns the first of @size addresses, or 0 if there are not that many left. */
static unsigned long take_addresses(unsigned long size)
{
	guard(spinlock)(&window_lock);
	if (size > XOM_WINDOW_SIZE - xom_window_used)
		return 0;
	xom_window_used += size;
	return (unsigned long)_text - xom_window_used;
}

/* Linux frees the result as it would any of execmem's. */
void *xom_alloc_module_code(const struct module *mod, unsigned long size)
{
	/* Both vmalloc and the hypervisor want a page free after it. */
	unsigned long start = take_addresses(size + PAGE_SIZE);
	void *code;

	if (!start) {
		pr_err("%s: refused: the addresses for modules' code have run out, since none is used twice: reboot\n",
		       mod->name);
		return NULL;
	}
	code = __vmalloc_node_range(size, PAGE_SIZE, start, start + size + PAGE_SIZE, GFP_KERNEL,
				    PAGE_KERNEL, VM_FLUSH_RESET_PERMS, NUMA_NO_NODE,
				    __builtin_return_address(0));
	return kasan_reset_tag(code);
}
