/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Where modules go under xomvisor.
 */
#ifndef _LINUX_XOMVISOR_MODULE_H
#define _LINUX_XOMVISOR_MODULE_H

struct execmem_info;
struct module;

/* Keeps all that execmem allocates out of the window for modules' code, and within reach of it. */
#if defined(CONFIG_XOMVISOR) && defined(CONFIG_MODULES)
struct execmem_info *xom_divide_module_space(struct execmem_info *info);
#else
#define xom_divide_module_space(info)	(info)
#endif

/* Whether this type of a module's memory comes from that window. */
#define xom_is_module_code(type)	(IS_ENABLED(CONFIG_XOMVISOR) && mod_mem_type_is_text(type))

void *xom_alloc_module_code(const struct module *mod, unsigned long size);

#endif /* _LINUX_XOMVISOR_MODULE_H */
