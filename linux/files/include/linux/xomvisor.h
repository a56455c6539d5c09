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

struct jump_entry;
struct module;
struct task_struct;

#ifdef CONFIG_XOMVISOR

void xom_setup(void);
void xom_lockdown(void);
void xom_enabled_keys_changed(struct task_struct *tsk);
bool xom_is_hidden(unsigned long addr, size_t size);
int xom_may_load_module(const char *name);
int xom_seal_module(struct module *mod);
int xom_seal_module_after_init(struct module *mod);

/* Returns false if the code is not sealed, and the caller must write it. */
bool xom_set_branch(struct jump_entry *entry, bool taken);

#else

static inline void xom_setup(void) { }
static inline void xom_lockdown(void) { }
static inline void xom_enabled_keys_changed(struct task_struct *tsk) { }
static inline bool xom_is_hidden(unsigned long addr, size_t size) { return false; }
static inline int xom_may_load_module(const char *name) { return 0; }
static inline int xom_seal_module(struct module *mod) { return 0; }
static inline int xom_seal_module_after_init(struct module *mod) { return 0; }
static inline bool xom_set_branch(struct jump_entry *entry, bool taken) { return false; }

#endif /* CONFIG_XOMVISOR */

#ifdef CONFIG_XOMVISOR_CONTEXT
void xom_sign_first_stacks(void);
#else
static inline void xom_sign_first_stacks(void) { }
#endif

struct elf64_shdr;

#ifdef CONFIG_XOMVISOR_POINTERS
void xom_sign_per_cpu_statics(void);
void xom_sign_module_statics(struct module *mod, const struct elf64_shdr *table);
#else
static inline void xom_sign_per_cpu_statics(void) { }
static inline void xom_sign_module_statics(struct module *mod, const struct elf64_shdr *table) { }
#endif

#endif /* !__ASSEMBLY__ */
#endif /* _LINUX_XOMVISOR_H */
