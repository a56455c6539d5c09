// SPDX-License-Identifier: GPL-2.0
/*
 * Finds an approved module's manifest, and lays the module out as that says.
 *
 * It also checks the parts of the file that the hypervisor never sees. That stops root
 * from altering them, though not an adversary who can write to them once they are loaded.
 */
#define pr_fmt(fmt) "xomvisor: " fmt

#include <linux/elf.h>
#include <linux/string.h>

#include "module.h"
#include "series.h"

#define FNV_BASIS	0xcbf29ce484222325
#define FNV_PRIME	0x100000001b3

const enum mod_mem_type xom_memory_types[XOM_AREA_PER_CPU] = {
	[XOM_AREA_TEXT]			= MOD_TEXT,
	[XOM_AREA_RODATA]		= MOD_RODATA,
	[XOM_AREA_INIT_TEXT]		= MOD_INIT_TEXT,
	[XOM_AREA_INIT_RODATA]		= MOD_INIT_RODATA,
	[XOM_AREA_DATA]			= MOD_DATA,
	[XOM_AREA_RO_AFTER_INIT]	= MOD_RO_AFTER_INIT,
	[XOM_AREA_INIT_DATA]		= MOD_INIT_DATA,
};

/* Until the layout is accepted, a section's sh_entsize is its place in the manifest's terms. */
#define PLACE_AREA(section)	((section)->sh_entsize >> XOM_PLACE_OFFSET_BITS)
#define PLACE_OFFSET(section)	((section)->sh_entsize & (BIT(XOM_PLACE_OFFSET_BITS) - 1))

static void *contents(const struct load_info *info, const Elf_Shdr *section)
{
	return (void *)info->hdr + section->sh_offset;
}

static u64 fold(u64 sum, u64 value)
{
	return (sum ^ value) * FNV_PRIME;
}

/* Puts a relocation in terms that stripping does not change. */
static bool describe(const struct load_info *info, const Elf_Rela *rela, u64 words[4])
{
	const Elf_Shdr *symbols = &info->sechdrs[info->index.sym];
	const Elf_Sym *symbol = contents(info, symbols);

	if (ELF64_R_SYM(rela->r_info) >= symbols->sh_size / sizeof(*symbol))
		return false;
	symbol += ELF64_R_SYM(rela->r_info);

	words[0] = rela->r_offset;
	words[1] = ELF64_R_TYPE(rela->r_info);
	words[2] = symbol->st_value + rela->r_addend;
	words[3] = symbol->st_shndx;
	if (symbol->st_shndx == SHN_UNDEF) {
		if (symbol->st_name >= info->sechdrs[info->index.str].sh_size)
			return false;
		words[3] = FNV_BASIS;
		for (const u8 *letter = info->strtab + symbol->st_name; *letter; letter++)
			words[3] = fold(words[3], *letter);
	} else if (symbol->st_shndx < info->hdr->e_shnum) {
		words[3] = info->sechdrs[symbol->st_shndx].sh_entsize;
	}
	return true;
}

/* Those of a sealed section are never used, so a cheap sum will do to notice damage. */
static bool hash_relocations(struct xom_sha256 *hash, const struct load_info *info,
			     const Elf_Shdr *table, bool is_sealed)
{
	const Elf_Rela *rela = contents(info, table);
	u64 words[4], sum = FNV_BASIS;

	if (table->sh_type != SHT_RELA || table->sh_flags & SHF_RELA_LIVEPATCH)
		return false;
	for (size_t left = table->sh_size / sizeof(*rela); left; left--, rela++) {
		if (!describe(info, rela, words))
			return false;
		if (!is_sealed)
			sha256_update(hash, (u8 *)words, sizeof(words));
		for (int i = 0; i < ARRAY_SIZE(words); i++)
			sum = fold(sum, words[i]);
	}
	sha256_update(hash, (u8 *)&sum, sizeof(sum));
	return true;
}

static bool hash_section(struct xom_sha256 *hash, const struct load_info *info,
			 const Elf_Shdr *section)
{
	const char *name = info->secstrings + section->sh_name;
	u64 words[] = { section->sh_size, section->sh_entsize };
	bool is_sealed = PLACE_AREA(section) < XOM_AREA_DATA;

	sha256_update(hash, name, strlen(name) + 1);
	sha256_update(hash, (u8 *)words, sizeof(words));
	if (!is_sealed && section->sh_type != SHT_NOBITS)
		sha256_update(hash, contents(info, section), section->sh_size);

	for_each_section(table, info) {
		if (table->sh_info != section - info->sechdrs)
			continue;
		if (table->sh_type != SHT_RELA && table->sh_type != SHT_REL &&
		    !(table->sh_flags & SHF_RELA_LIVEPATCH))
			continue;
		if (!hash_relocations(hash, info, table, is_sealed))
			return false;
	}
	return true;
}

/* Gives each section its place, and returns whether the file is then as it was approved. */
static bool is_intact(struct load_info *info, const u32 *places)
{
	const struct xom_manifest *manifest = info->xom_manifest;
	u8 digest[SHA256_DIGEST_SIZE];
	struct xom_sha256 hash;
	u32 count = 0;

	for_each_section(it, info) {
		it->sh_entsize = (u64)XOM_AREA_NOWHERE << XOM_PLACE_OFFSET_BITS;
		if (!(it->sh_flags & SHF_ALLOC))
			continue;
		if (count == manifest->sections || it->sh_type == SHT_NULL)
			return false;
		it->sh_entsize = places[count++];
	}

	sha256_init(&hash);
	for_each_section(it, info)
		if (it->sh_flags & SHF_ALLOC && !hash_section(&hash, info, it))
			return false;
	sha256_final(&hash, digest);
	return !memcmp(digest, manifest->contents, sizeof(digest));
}

const Elf_Shdr *xom_allocation_tags(const struct load_info *info)
{
	const Elf_Shdr *tags = find_section(info->hdr, info->sechdrs, ".codetag.alloc_tags");

	return tags && tags->sh_flags & SHF_ALLOC && tags->sh_size ? tags : NULL;
}

/* Unless Linux moves them, the tags follow the module's variables, and stay as long. */
static void place_allocation_tags(struct module *mod, Elf_Shdr *tags)
{
	u64 offset = PAGE_ALIGN(mod->mem[MOD_DATA].size);

	tags->sh_entsize = (u64)MOD_DATA << SH_ENTSIZE_TYPE_SHIFT | offset;
	mod->mem[MOD_DATA].size = offset + tags->sh_size;
	mod->mem[MOD_INIT_DATA].size = 0;
}

/* Stands in for layout_sections(). */
static void lay_out(struct load_info *info)
{
	const Elf_Shdr *tags = xom_allocation_tags(info);

	for (int area = 0; area < XOM_AREA_PER_CPU; area++)
		info->mod->mem[xom_memory_types[area]].size = info->xom_manifest->sizes[area];

	for_each_section(it, info) {
		u64 type;

		if (PLACE_AREA(it) >= XOM_AREA_PER_CPU) {
			it->sh_flags &= ~SHF_ALLOC;
			it->sh_entsize = ~0UL;
			continue;
		}
		if (it == tags) {
			place_allocation_tags(info->mod, it);
			continue;
		}
		type = xom_memory_types[PLACE_AREA(it)];
		it->sh_entsize = type << SH_ENTSIZE_TYPE_SHIFT | PLACE_OFFSET(it);
	}
}

int xom_read_manifest(struct load_info *info)
{
	const Elf_Shdr *section = find_section(info->hdr, info->sechdrs, ".xom.manifest");
	const struct xom_manifest *manifest;
	struct arm_smccc_res res;

	if (!section) {
		pr_err("%s: refused: it is not approved: build it for this kernel, or run xomvisor approve\n",
		       info->name);
		return -EKEYREJECTED;
	}
	if (section->sh_type != SHT_PROGBITS || !IS_ALIGNED(section->sh_offset, 8))
		return xom_module_verdict(info->name, XOM_UNAPPROVED, XOM_CAUSE_DAMAGED);

	manifest = contents(info, section);
	arm_smccc_1_1_hvc(XOM_CALL_CHECK_MODULE, (unsigned long)manifest, section->sh_size, &res);
	if (res.a0 != XOM_OK)
		return xom_module_verdict(info->name, res.a0, res.a1);

	info->xom_manifest = manifest;
	info->xom_manifest_size = section->sh_size;
	/* The table of places comes last. */
	if (!is_intact(info, (u32 *)((void *)manifest + section->sh_size) - manifest->sections))
		return xom_module_verdict(info->name, XOM_UNAPPROVED, XOM_CAUSE_ALTERED);
	lay_out(info);
	return 0;
}

bool xom_is_linked_at_el2(const struct load_info *info, unsigned int section)
{
	enum mod_mem_type type = info->sechdrs[section].sh_entsize >> SH_ENTSIZE_TYPE_SHIFT;

	if (!xom_is_approved(info))
		return false;

	for (int area = 0; area < XOM_AREA_DATA; area++)
		if (type == xom_memory_types[area])
			return true;
	return false;
}
