// SPDX-License-Identifier: GPL-2.0
/*
 * Keeps honest readers of memory (oops dumps, /proc/kcore, probes, dumpers) off
 * the setter's page. xomvisor would refuse them too, but as violations, which
 * can be configured to halt the machine.
 */
#include <linux/ioport.h>
#include <linux/memblock.h>
#include <linux/mm.h>
#include <linux/uaccess.h>

#include "internal.h"

static bool overlaps_page(unsigned long addr, size_t size, const void *page)
{
	unsigned long start = (unsigned long)page;

	return addr < start ? start - addr < size : addr - start < PAGE_SIZE;
}

bool xom_is_hidden(unsigned long addr, size_t size)
{
	/* With MTE the top byte is ignored, so any value there reaches the same page. */
	addr = __untagged_addr(addr);
	return overlaps_page(addr, size, xom_set_keys) ||
	       overlaps_page(addr, size, lm_alias(xom_set_keys));
}

bool copy_from_kernel_nofault_allowed(const void *unsafe_src, size_t size)
{
	return !xom_is_hidden((unsigned long)unsafe_src, size);
}

/*
 * Takes the page out of System RAM. No resource may span that gap, so @code keeps only what
 * comes before it. The linear map has been made by now, and keeps its alias of the page.
 */
void __init xom_reserve_setter(struct resource *code)
{
	/* /dev/mem offers whatever is not RAM, unless it is claimed like this. */
	static struct resource setter = {
		.name = "xomvisor key setter",
		.flags = IORESOURCE_MEM | IORESOURCE_BUSY | IORESOURCE_EXCLUSIVE,
	};
	static struct resource rest;

	setter.start = __pa_symbol(xom_set_keys);
	setter.end = setter.start + PAGE_SIZE - 1;
	rest = *code;
	rest.start = setter.end + 1;
	code->end = setter.start - 1;

	memblock_mark_nomap(setter.start, PAGE_SIZE);
	insert_resource(&iomem_resource, &setter);
	insert_resource(&iomem_resource, &rest);
}
