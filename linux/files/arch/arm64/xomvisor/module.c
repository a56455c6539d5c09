// SPDX-License-Identifier: GPL-2.0
/*
 * Has the hypervisor seal and verify each module. Skipping the sealing gains an
 * adversary nothing: code that is not sealed does not execute.
 */
#define pr_fmt(fmt) "xomvisor: " fmt

#include <linux/jump_label.h>
#include <linux/module.h>
#include <linux/moduleloader.h>

#include "internal.h"

static int refuse(const char *name)
{
	pr_err("%s: the hypervisor is set to deny modules\n", name);
	return -EPERM;
}

/* Loading signs values from the file and calls what it names, all before any of it is sealed. */
int xom_may_load_module(const char *name)
{
	return xom_query(XOM_QUERY_MODULES_DENIED) ? refuse(name) : 0;
}

static int to_errno(struct module *mod, const struct arm_smccc_res *res)
{
	switch ((long)res->a0) {
	case XOM_OK:
		return 0;
	case XOM_NOT_SEALED:
		/* Lockdown is over by now, unless the hypervisor is told to skip it. */
		if (system_state >= SYSTEM_RUNNING)
			return 0;
		pr_err("%s: modules cannot be loaded until init runs\n", mod->name);
		return -EAGAIN;
	case XOM_REJECTED:
		pr_err("%s: forbidden instruction %08x at %pS: run xomvisor check on the module\n",
		       mod->name, *(u32 *)res->a1, (void *)res->a1);
		return -EPERM;
	case XOM_DENIED:
		return refuse(mod->name);
	case XOM_NO_MEMORY:
		pr_err("%s: the hypervisor's pool is exhausted: raise extra-pool-kib\n", mod->name);
		return -ENOMEM;
	default:
		pr_err("%s: the hypervisor cannot seal it (%ld)\n", mod->name, (long)res->a0);
		return -EINVAL;
	}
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
int xom_seal_module(struct module *mod)
{
	return seal_code(mod, MOD_TEXT) ?: seal_data(mod, MOD_RODATA, MOD_TEXT) ?:
	       seal_code(mod, MOD_INIT_TEXT) ?: seal_data(mod, MOD_INIT_RODATA, MOD_INIT_TEXT);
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
