/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the rest of the kernel calls to work under xomvisor.
 */
#ifndef _LINUX_XOMVISOR_H
#define _LINUX_XOMVISOR_H

/* The task has turned a key off. Far above the bits that mainline assigns. */
#define TIF_XOM_KEYS_OFF	48

#ifndef __ASSEMBLY__

#include <linux/types.h>

struct ctl_table;
struct jump_entry;
struct load_info;
struct module;
struct resource;
struct task_struct;

#ifdef CONFIG_XOMVISOR

void xom_setup(void);
void xom_lockdown(void);
void xom_set_vectors(int slot);
void xom_enabled_keys_changed(struct task_struct *tsk);
bool xom_is_hidden(unsigned long addr, size_t size);
void xom_reserve_setter(struct resource *code);
int xom_may_load_module(struct load_info *info);
int xom_seal_module(struct module *mod, const struct load_info *info);
int xom_seal_module_after_init(struct module *mod);
int xom_proc_modules_disabled(const struct ctl_table *table, int write, void *buffer,
			      size_t *length, loff_t *position);

/* An approved module is laid out by its manifest, and its sealed parts are linked at EL2. */
#define xom_is_approved(info)	((info)->xom_manifest != NULL)
bool xom_is_linked_at_el2(const struct load_info *info, unsigned int section);
int xom_link_module(struct module *mod, const struct load_info *info);

/* Returns false if the code is not sealed, and the caller must write it. */
bool xom_set_branch(struct jump_entry *entry, bool taken);

#else

static inline void xom_setup(void) { }
static inline void xom_lockdown(void) { }
static inline void xom_set_vectors(int slot) { }
static inline void xom_enabled_keys_changed(struct task_struct *tsk) { }
static inline bool xom_is_hidden(unsigned long addr, size_t size) { return false; }
static inline void xom_reserve_setter(struct resource *code) { }
static inline int xom_may_load_module(struct load_info *info) { return 0; }
static inline int xom_seal_module(struct module *mod, const struct load_info *info) { return 0; }
static inline int xom_seal_module_after_init(struct module *mod) { return 0; }
static inline int xom_link_module(struct module *mod, const struct load_info *info) { return 0; }
static inline bool xom_set_branch(struct jump_entry *entry, bool taken) { return false; }

#define xom_proc_modules_disabled		proc_dointvec_minmax
#define xom_is_approved(info)			false
#define xom_is_linked_at_el2(info, section)	false

#endif /* CONFIG_XOMVISOR */

#ifdef CONFIG_XOMVISOR_CONTEXT
void xom_sign_first_stacks(void);
#else
static inline void xom_sign_first_stacks(void) { }
#endif

struct elf64_hdr;
struct elf64_shdr;

#ifdef CONFIG_XOMVISOR_POINTERS
void xom_sign_per_cpu_statics(void);
#else
static inline void xom_sign_per_cpu_statics(void) { }
#endif

#ifdef CONFIG_XOMVISOR_ACCESSORS
void xom_sign_module_statics(struct module *mod, const struct elf64_shdr *table);
#else
static inline void xom_sign_module_statics(struct module *mod, const struct elf64_shdr *table) { }
#endif

/* What a relocation of a signed pointer is called in a module. */
#define XOM_R_AUTH_ABS64	0x244

#ifdef CONFIG_XOMVISOR_BRANCHES

int xom_sign_module(struct module *mod, const struct elf64_hdr *header,
		    const struct elf64_shdr *sections);

/* These return a function's pointer as it was signed, given its address. */
void *xom_signed_export(const struct module *owner, unsigned long address);
void *xom_alternative_callback(void *address, bool is_module);

#else

static inline int xom_sign_module(struct module *mod, const struct elf64_hdr *header,
				  const struct elf64_shdr *sections)
{
	return 0;
}

#define xom_signed_export(owner, address)		((void *)(address))
#define xom_alternative_callback(address, is_module)	(address)

#endif /* CONFIG_XOMVISOR_BRANCHES */

#endif /* !__ASSEMBLY__ */
#endif /* _LINUX_XOMVISOR_H */
