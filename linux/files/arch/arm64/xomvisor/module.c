// SPDX-License-Identifier: GPL-2.0
/*
 * Which modules load, and how one is sealed if it need not be approved. Skipping any of
 * this gains an adversary nothing: code that is not sealed does not execute.
 */
#include <linux/jump_label.h>
#include <linux/moduleloader.h>
#include <linux/sysctl.h>

#include "module.h"
#include "series.h"

/* The compiler takes a table of signed pointers for writable, since it needs relocating. */
static void make_tables_constant(struct load_info *info)
{
	static const char *const names[] = {
		".data.rel.ro", ".rodata", ".init.rodata", ".ref.rodata", ".xom.exports",
	};

	for_each_section(it, info)
		for (int i = 0; i < ARRAY_SIZE(names); i++)
			if (strstarts(info->secstrings + it->sh_name, names[i]))
				it->sh_flags &= ~SHF_WRITE;
}

/* Runs before the kernel acts on anything in the file. */
int xom_may_load_module(struct load_info *info)
{
	switch (xom_query(XOM_QUERY_MODULES)) {
	case XOM_MODULES_APPROVED:
		return xom_read_manifest(info);
	case XOM_MODULES_VERIFY:
		make_tables_constant(info);
		return 0;
	default:
		return xom_module_verdict(info->name, XOM_DENIED, 0);
	}
}

/* Linux's own switch is in writable memory. It can also be set on the command line. */
static int close_if_disabled(void)
{
	if (modules_disabled)
		arm_smccc_1_1_hvc(XOM_CALL_CLOSE_MODULES, NULL);
	return 0;
}
late_initcall(close_if_disabled);

int xom_proc_modules_disabled(const struct ctl_table *table, int write, void *buffer,
			      size_t *length, loff_t *position)
{
	int error = proc_dointvec_minmax(table, write, buffer, length, position);

	if (error)
		return error;
	return close_if_disabled();
}

static int to_errno(struct module *mod, const struct arm_smccc_res *res)
{
	/* Lockdown is over by now, unless the hypervisor is told to skip it. */
	if (res->a0 == XOM_NOT_SEALED && system_state >= SYSTEM_RUNNING)
		return 0;
	if (res->a0 == XOM_REJECTED)
		return xom_report_instruction(mod, res->a1);
	return xom_module_verdict(mod->name, res->a0, res->a1);
}

static int seal_data(struct module *mod, enum mod_mem_type data, enum mod_mem_type owner)
{
	struct arm_smccc_res res;

	if (!mod->mem[data].size)
		return 0;
	arm_smccc_1_1_hvc(XOM_CALL_SEAL_DATA, (unsigned long)mod->mem[data].base,
			  mod->mem[data].size, (unsigned long)mod->mem[owner].base, &res);
	return to_errno(mod, &res);
}

static int seal_code(struct module *mod, enum mod_mem_type code)
{
	struct arm_smccc_res res;

	if (!mod->mem[code].size)
		return 0;

	/* No static key may be halfway through a direct write. */
	jump_label_lock();
	arm_smccc_1_1_hvc(XOM_CALL_SEAL_CODE, (unsigned long)mod->mem[code].base,
			  mod->mem[code].size, (unsigned long)mod->jump_entries,
			  mod->num_jump_entries, &res);
	jump_label_unlock();
	return to_errno(mod, &res);
}

/* Runs once the jump table is sorted, and before any of the module's code. */
int xom_seal_module(struct module *mod, const struct load_info *info)
{
	int error;

	if (xom_is_approved(info))
		return 0;

	error = seal_code(mod, MOD_TEXT);
	if (error)
		return error;
	error = seal_data(mod, MOD_RODATA, MOD_TEXT);
	if (error)
		return error;
	error = seal_code(mod, MOD_INIT_TEXT);
	if (error)
		return error;
	return seal_data(mod, MOD_INIT_RODATA, MOD_INIT_TEXT);
}

int xom_seal_module_after_init(struct module *mod)
{
	return seal_data(mod, MOD_RO_AFTER_INIT, MOD_TEXT);
}

static void unseal(struct module *mod, enum mod_mem_type code)
{
	/* A load that failed early has sealed nothing, so an error is no news. */
	if (mod->mem[code].size)
		arm_smccc_1_1_hvc(XOM_CALL_UNSEAL, (unsigned long)mod->mem[code].base, NULL);
}

void module_arch_freeing_init(struct module *mod)
{
	unseal(mod, MOD_INIT_TEXT);
}

void module_arch_cleanup(struct module *mod)
{
	unseal(mod, MOD_TEXT);
}
