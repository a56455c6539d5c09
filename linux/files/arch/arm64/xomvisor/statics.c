// SPDX-License-Identifier: GPL-2.0
/*
 * Signs the protected pointers that have static initialisers, in place.
 */
#include <linux/cpumask.h>
#include <linux/module.h>
#include <linux/percpu.h>
#include <asm/module.h>
#include <asm/sections.h>

#include "internal.h"

static noinline void xom_sign_static(const struct xom_static *entry, unsigned long *location)
{
	*location = xom_pac_sign(*location, (unsigned long)location - entry->offset,
				 entry->key == XOM_KEY_DB, entry->constant);
}

static bool __init is_per_cpu(const struct xom_static *entry)
{
	return memory_contains(__per_cpu_start, __per_cpu_end, entry->location, 1);
}

#define for_each_static(entry, start, stop) \
	for (const struct xom_static *entry = start; entry < stop; entry++)

void __init xom_sign_statics(void)
{
	for_each_static(entry, __start_xom_statics, __stop_xom_statics)
		if (!is_per_cpu(entry))
			xom_sign_static(entry, entry->location);
}

/* Each CPU's copy has its own address, and so its own signature. */
void __init xom_sign_per_cpu_statics(void)
{
	int cpu;

	for_each_static(entry, __start_xom_statics, __stop_xom_statics)
		if (is_per_cpu(entry))
			for_each_possible_cpu(cpu)
				xom_sign_static(entry, SHIFT_PERCPU_PTR(entry->location,
									per_cpu_offset(cpu)));
}

#ifdef CONFIG_MODULES
void xom_sign_module_statics(struct module *mod, const Elf64_Shdr *table)
{
	const struct xom_static *start;

	if (!table)
		return;

	/* Linux does not relocate a module's per-CPU data, so no pointer there is set. */
	start = (void *)table->sh_addr;
	for_each_static(entry, start, start + table->sh_size / sizeof(*start))
		if (within_module((unsigned long)entry->location, mod))
			xom_sign_static(entry, entry->location);
}
#endif
