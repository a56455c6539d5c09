// SPDX-License-Identifier: GPL-2.0
/*
 * Signs the pointers that have static initialisers, from the relocations that the
 * PAuth ABI for ELF defines.
 */
#include <linux/bitfield.h>
#include <linux/cpumask.h>
#include <linux/elf.h>
#include <linux/module.h>
#include <linux/percpu.h>
#include <linux/unaligned.h>
#include <asm/memory.h>
#include <asm/sections.h>

#include "internal.h"

#define R_AUTH_RELATIVE		0x411

/* Until a place is signed, it says how. */
#define SCHEMA_BOUND		BIT(63)
#define SCHEMA_KEY		GENMASK(61, 60)
#define SCHEMA_CONSTANT		GENMASK(47, 32)

static u64 modifier_for(const void *place, u64 schema)
{
	u64 constant = FIELD_GET(SCHEMA_CONSTANT, schema);

	return schema & SCHEMA_BOUND ? xom_pac_modifier((unsigned long)place, constant) : constant;
}

static bool is_data(u64 schema)
{
	return FIELD_GET(SCHEMA_KEY, schema) == __XOM_PTRAUTH_DB;
}

static void __init sign_in_kernel(void *place, u64 schema, const Elf64_Rela *rela)
{
	void *pointer = (void *)(rela->r_addend + kaslr_offset());
	u64 modifier = modifier_for(place, schema);

	/* The only symbols that the link leaves open are weak ones that nothing defines. */
	if (ELF64_R_TYPE(rela->r_info) != R_AUTH_RELATIVE)
		pointer = NULL;
	else if (is_data(schema))
		pointer = __builtin_ptrauth_sign_unauthenticated(pointer, __XOM_PTRAUTH_DB,
								 modifier);
	else
		pointer = __builtin_ptrauth_sign_unauthenticated(pointer, __XOM_PTRAUTH_IA,
								 modifier);
	put_unaligned(pointer, (void **)place);
}

static void __init sign_kernel(bool per_cpu)
{
	for (const Elf64_Rela *rela = __pi_rela_start; rela < __pi_rela_end; rela++) {
		void *place = (void *)(rela->r_offset + kaslr_offset());
		u32 type = ELF64_R_TYPE(rela->r_info);
		u64 schema;
		int cpu;

		if (type != R_AUTH_RELATIVE && type != XOM_R_AUTH_ABS64)
			continue;
		if (memory_contains(__per_cpu_start, __per_cpu_end, place, 1) != per_cpu)
			continue;

		schema = get_unaligned((u64 *)place);
		if (!per_cpu)
			sign_in_kernel(place, schema, rela);
		else
			for_each_possible_cpu(cpu)
				sign_in_kernel(SHIFT_PERCPU_PTR(place, per_cpu_offset(cpu)), schema,
					       rela);
	}
}

/* Runs as soon as there are keys, and before anything calls through a pointer. */
asmlinkage void __init xom_sign_relocations(void)
{
	sign_kernel(false);
}

/* Each CPU's copy has its own address, and so its own signature. */
void __init xom_sign_per_cpu_statics(void)
{
	sign_kernel(true);
}

#ifdef CONFIG_MODULES
static void sign_in_module(void *place, u64 schema, u64 address)
{
	if (address)
		address = xom_sign_for_module(address, modifier_for(place, schema),
					      is_data(schema));
	put_unaligned(address, (u64 *)place);
}

static int sign_section(struct module *mod, const Elf64_Shdr *sections, const Elf64_Shdr *table,
			bool per_cpu)
{
	const Elf64_Sym *symbols = (void *)sections[table->sh_link].sh_addr;
	const Elf64_Shdr *section = &sections[table->sh_info];
	const Elf64_Rela *rela = (void *)table->sh_addr;

	for (size_t left = table->sh_size / sizeof(*rela); left; left--, rela++) {
		void *place = (void *)section->sh_addr + rela->r_offset;
		u64 schema, address;
		int cpu;

		if (ELF64_R_TYPE(rela->r_info) != XOM_R_AUTH_ABS64)
			continue;
		if (section->sh_size < sizeof(u64) ||
		    rela->r_offset > section->sh_size - sizeof(u64))
			return -ENOEXEC;

		schema = get_unaligned((u64 *)place);
		address = symbols[ELF64_R_SYM(rela->r_info)].st_value + rela->r_addend;
		if (!per_cpu)
			sign_in_module(place, schema, address);
		else
			for_each_possible_cpu(cpu)
				sign_in_module(per_cpu_ptr(mod->percpu, cpu) + rela->r_offset,
					       schema, address);
	}
	return 0;
}

/* Runs after the other relocations, and after each CPU has its copy of the per-CPU data. */
int xom_sign_module(struct module *mod, const Elf64_Ehdr *header, const Elf64_Shdr *sections)
{
	const char *names = (void *)header + sections[header->e_shstrndx].sh_offset;

	xom_find_exports(mod, header, sections);
	for (const Elf64_Shdr *it = sections; it < sections + header->e_shnum; it++) {
		bool per_cpu;
		int error;

		if (it->sh_type != SHT_RELA || it->sh_info >= header->e_shnum ||
		    it->sh_link >= header->e_shnum)
			continue;

		per_cpu = !strcmp(names + sections[it->sh_info].sh_name, ".data..percpu");
		if (!per_cpu && !(sections[it->sh_info].sh_flags & SHF_ALLOC))
			continue;

		error = sign_section(mod, sections, it, per_cpu);
		if (error)
			return error;
	}
	return 0;
}
#endif
