/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the files that load modules share. The crate xomvisor-abi defines the formats.
 */
#ifndef __XOMVISOR_MODULE_H
#define __XOMVISOR_MODULE_H

#include <crypto/sha2.h>
#include <linux/module.h>

#include "../../../kernel/module/internal.h"
#include "internal.h"

#define XOM_AREAS	XOM_AREA_NOWHERE

#define for_each_section(it, info) \
	for (struct elf64_shdr *it = (info)->sechdrs;		\
	     it < (info)->sechdrs + (info)->hdr->e_shnum; it++)

/* The head of a manifest. */
struct xom_manifest {
	u8 for_hypervisor[12];
	u32 body_size;
	u8 approval[64];
	u32 sizes[XOM_AREAS];
	u32 tables[4];
	u32 imports, patches, pointers, sections;
	u8 contents[SHA256_DIGEST_SIZE];
	u8 body_and_signature[96];
	char body[];
};

static_assert(sizeof(struct xom_manifest) == XOM_HEAD_SIZE);

/* verdict.c */

/* Says why the hypervisor has refused a module, if it has, and returns an error number. */
int xom_module_verdict(const char *name, long status, unsigned long detail);
int xom_report_instruction(const struct module *mod, unsigned long address);

/* manifest.c */

/* Linux's name for each area but the per-CPU one. */
extern const enum mod_mem_type xom_memory_types[XOM_AREA_PER_CPU];

int xom_read_manifest(struct load_info *info);

/*
 * The section of a module's allocation tags, if it has any. Linux may put it apart from all
 * others, so it needs an area of its own. In such a module's manifest it is all that is in
 * XOM_AREA_INIT_DATA, and the variables for init are among the rest.
 */
const Elf_Shdr *xom_allocation_tags(const struct load_info *info);

#endif /* __XOMVISOR_MODULE_H */
