// SPDX-License-Identifier: GPL-2.0
/*
 * Turns the hypervisor's answer about a module into a message and an error number.
 */
#define pr_fmt(fmt) "xomvisor: " fmt

#include <linux/errno.h>
#include <linux/module.h>
#include <linux/printk.h>

#include "module.h"

static const struct {
	int error;
	const char *text;
} causes[] = {
	[XOM_CAUSE_DAMAGED]	= { ENOEXEC, "its manifest is cut short or damaged" },
	[XOM_CAUSE_VERSION]	= { ENOEXEC, "its manifest is of a later version" },
	[XOM_CAUSE_KEY]		= { EKEYREJECTED, "the key that approved it is not trusted" },
	[XOM_CAUSE_KERNEL]	= { EKEYREJECTED, "it was approved for another kernel" },
	[XOM_CAUSE_REVOKED]	= { EKEYREVOKED, "the device tree revokes it" },
	[XOM_CAUSE_ALTERED]	= { EKEYREJECTED, "it has been altered since it was approved" },
	[XOM_CAUSE_OVERSIZED]	= { EFBIG, "it is too large" },
	[XOM_CAUSE_IMPORT]	= { EINVAL, "one of its imports is not the export of that name" },
	[XOM_CAUSE_REACH]	= { ERANGE, "it lies too far from something that it refers to" },
	[XOM_CAUSE_BUSY]	= { EBUSY, "another module is being linked" },
	[XOM_CAUSE_ADDRESS]	= { EADDRINUSE, "it was put at an address that it may not have" },
	[XOM_CAUSE_EPOCH]	= { EKEYEXPIRED,
				    "its approval is from an earlier epoch, and void" },
};

int xom_module_verdict(const char *name, long status, unsigned long detail)
{
	switch (status) {
	case XOM_OK:
		return 0;
	case XOM_NOT_SEALED:
		pr_err("%s: modules cannot be loaded until init runs\n", name);
		return -EAGAIN;
	case XOM_DENIED:
		pr_err("%s: the hypervisor is set to deny modules\n", name);
		return -EPERM;
	case XOM_NO_MEMORY:
		pr_err("%s: the hypervisor's pool is exhausted: raise extra-pool-kib\n", name);
		return -ENOMEM;
	case XOM_UNAPPROVED:
		if (detail && detail < ARRAY_SIZE(causes)) {
			pr_err("%s: refused: %s\n", name, causes[detail].text);
			return -causes[detail].error;
		}
		fallthrough;
	default:
		pr_err("%s: the hypervisor cannot seal it (%ld)\n", name, status);
		return -EINVAL;
	}
}

/* %pS cannot name a place in a module that is not formed yet. */
int xom_report_instruction(const struct module *mod, unsigned long address)
{
	const char *name = "";
	unsigned long start = 0;

#ifdef CONFIG_KALLSYMS
	const struct mod_kallsyms *table = rcu_dereference_raw(mod->kallsyms);

	for (unsigned int i = 0; i < table->num_symtab; i++) {
		const Elf_Sym *it = &table->symtab[i];

		if (ELF_ST_TYPE(it->st_info) == STT_FUNC && address - it->st_value < it->st_size) {
			name = table->strtab + it->st_name;
			start = it->st_value;
		}
	}
#endif
	pr_err("%s: forbidden instruction %08x at %s+%#lx: run xomvisor check on the module\n",
	       mod->name, *(u32 *)address, name, start ? address - start : address % PAGE_SIZE);
	return -EPERM;
}
