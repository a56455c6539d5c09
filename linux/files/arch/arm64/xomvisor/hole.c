// SPDX-License-Identifier: GPL-2.0
/*
 * Keeps the kernel's own readers of text (oops dumps, /proc/kcore, probes) off
 * the setter's page. xomvisor would refuse them too, but as violations, which
 * can be configured to halt the machine.
 */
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
	return overlaps_page(addr, size, xom_set_keys) ||
	       overlaps_page(addr, size, lm_alias(xom_set_keys));
}

bool copy_from_kernel_nofault_allowed(const void *unsafe_src, size_t size)
{
	return !xom_is_hidden((unsigned long)unsafe_src, size);
}
