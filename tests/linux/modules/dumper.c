// SPDX-License-Identifier: GPL-2.0
/*
 * Reads from every page of System RAM, as a memory dumper does. For tests only.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/ioport.h>
#include <linux/mm.h>
#include <linux/module.h>

/* For the control: the physical address of one more page to read. */
static unsigned long also;
module_param(also, ulong, 0);

static void read_page(phys_addr_t address)
{
	READ_ONCE(*(u64 *)page_address(pfn_to_page(PHYS_PFN(address))));
}

/* Linux 7.3 takes its own data out of the linear map, with or without a hypervisor. */
static bool is_kernel_data(const struct resource *ram, phys_addr_t address)
{
	for (const struct resource *it = ram->child; it; it = it->sibling) {
		if (!strcmp(it->name, "Kernel data") && address >= it->start && address <= it->end)
			return true;
	}
	return false;
}

static int __init dumper_init(void)
{
	unsigned long pages = 0;

	for (struct resource *it = iomem_resource.child; it; it = it->sibling) {
		if (strcmp(it->name, "System RAM"))
			continue;
		for (phys_addr_t address = it->start; address < it->end; address += PAGE_SIZE) {
			if (!is_kernel_data(it, address))
				read_page(address);
			pages++;
		}
	}
	if (also)
		read_page(also);
	pr_err("has read %lu pages\n", pages);
	return 0;
}
module_init(dumper_init);

static void __exit dumper_exit(void)
{
}
module_exit(dumper_exit);

MODULE_DESCRIPTION("xomvisor test: a memory dumper");
MODULE_LICENSE("GPL");
