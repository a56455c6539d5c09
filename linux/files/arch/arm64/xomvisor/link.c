// SPDX-License-Identifier: GPL-2.0
/*
 * Has the hypervisor link an approved module. Nothing here is trusted: it only says where
 * things are, and asks for one step after another.
 */
#include <linux/cpumask.h>
#include <linux/mutex.h>
#include <linux/percpu.h>
#include <linux/sched.h>
#include <linux/slab.h>
#include <linux/unaligned.h>

#include "module.h"
#include "series.h"

struct xom_request {
	const struct xom_manifest *manifest;
	u64 size;
	const void *areas[XOM_AREAS];
	const struct kernel_symbol **imports;
	const void **copies;
	u64 copy_count;
};

static_assert(sizeof(struct xom_request) == XOM_REQUEST_SIZE);

/* x1 and x3, as link-step.S leaves them. */
struct xom_step {
	unsigned long value;
	u64 *place;
};

asmlinkage long xom_link_step(struct xom_step *step);

/* The hypervisor links one module at a time. */
static DEFINE_MUTEX(link_mutex);

/* An export that has appeared since Linux looked for it may go again. */
static bool is_held(const struct module *mod, const struct module *owner)
{
#ifdef CONFIG_MODULE_UNLOAD
	struct module_use *use;

	list_for_each_entry(use, &mod->target_list, target_list)
		if (use->target == owner)
			return true;
	return !owner;
#else
	return true;
#endif
}

/* The body has not been checked yet. If it is cut short or altered, the hypervisor says so. */
static void find_imports(const struct module *mod, struct xom_request *request)
{
	const char *next = request->manifest->body, *end = next + request->manifest->body_size;
	bool gplok = !test_bit(TAINT_PROPRIETARY_MODULE, &mod->taints);

	guard(mutex)(&module_mutex);
	for (u32 i = 0; i < request->manifest->imports && end - next > 1; i++) {
		/* The first byte says whether it is weak. */
		struct find_symbol_arg found = { .name = next + 1, .gplok = gplok };

		next = memchr(found.name, 0, end - found.name);
		if (!next)
			return;
		next++;
		if (find_symbol(&found) && is_held(mod, found.owner))
			request->imports[i] = found.sym;
	}
}

static int link(const struct module *mod, const struct xom_request *request)
{
	struct xom_step step = { };
	struct arm_smccc_res res;
	long status;

	guard(mutex)(&link_mutex);
	arm_smccc_1_1_hvc(XOM_CALL_LINK_MODULE, (unsigned long)request, &res);
	if (res.a0 != XOM_OK)
		return xom_module_verdict(mod->name, res.a0, res.a1);

	while ((status = xom_link_step(&step)) > XOM_OK) {
		if (status != XOM_MORE && step.place)
			put_unaligned(step.value, step.place);
		cond_resched();
	}
	if (status == XOM_REJECTED)
		return xom_report_instruction(mod, step.value);
	return xom_module_verdict(mod->name, status, step.value);
}

/* Stands in for module_finalize(). */
int xom_link_module(struct module *mod, const struct load_info *info)
{
	struct xom_request request = { info->xom_manifest, info->xom_manifest_size };
	const Elf_Shdr *tags = xom_allocation_tags(info);
	int cpu, error;

	for (int area = 0; area < XOM_AREA_PER_CPU; area++)
		request.areas[area] = mod->mem[xom_memory_types[area]].base;
	request.areas[XOM_AREA_PER_CPU] = (void __force *)mod->percpu;
	if (tags)
		request.areas[XOM_AREA_INIT_DATA] = (void *)tags->sh_addr;
	if (IS_ENABLED(CONFIG_XOMVISOR_BRANCHES))
		xom_find_exports(mod, info->hdr, info->sechdrs);

	/* Once their entries are pinned, these can only be set to what they are. */
	error = xom_protect_rodata(mod);
	if (error)
		return error;
	error = module_enable_text_rox(mod);
	if (error)
		return error;

	request.imports = kvcalloc(request.manifest->imports, sizeof(void *), GFP_KERNEL);
	request.copies = kcalloc(nr_cpu_ids, sizeof(void *), GFP_KERNEL);
	error = -ENOMEM;
	if (request.imports && request.copies) {
		for_each_possible_cpu(cpu)
			request.copies[request.copy_count++] = per_cpu_ptr(mod->percpu, cpu);
		find_imports(mod, &request);
		error = link(mod, &request);
	}
	kvfree(request.imports);
	kfree(request.copies);
	return error;
}
