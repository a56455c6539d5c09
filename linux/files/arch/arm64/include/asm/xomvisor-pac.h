/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Signing a pointer with the modifier (16-bit constant, 48-bit object address).
 * <linux/compiler.h> includes this, so it can use almost nothing.
 */
#ifndef __ASM_XOMVISOR_PAC_H
#define __ASM_XOMVISOR_PAC_H

/* udf #0x584d: a check has failed. The exception handler counts it and kills the task. */
#define XOM_INSN_FAILED		0x0000584d

/* Constants below 0x100 are not given to members. */
#define XOM_CONSTANT_TASK_SP	1
#define XOM_CONSTANT_TASK_PC	2

#ifndef __ASSEMBLY__

#ifdef CONFIG_XOMVISOR_HINT_SPACE

/* The HINT space has no data keys, so IB signs everything. */
#define __XOM_HINT_pac		"hint #10"	/* pacib1716 */
#define __XOM_HINT_aut		"hint #14"	/* autib1716 */

#define __xom_pac(op, pointer, modifier, is_data) do {				\
	register unsigned long __x16 asm("x16") = (modifier);			\
	register unsigned long __x17 asm("x17") = (pointer);			\
										\
	asm volatile(__XOM_HINT_##op : "+r" (__x17) : "r" (__x16));		\
	(pointer) = __x17;							\
} while (0)

#else

/* Volatile, so that none is moved above the test for NULL. */
#define __xom_pac(op, pointer, modifier, is_data) do {				\
	if (is_data)								\
		asm volatile(".arch_extension pauth\n" #op "db %0, %1"		\
			     : "+r" (pointer) : "r" (modifier));		\
	else									\
		asm volatile(".arch_extension pauth\n" #op "ia %0, %1"		\
			     : "+r" (pointer) : "r" (modifier));		\
} while (0)

#endif /* CONFIG_XOMVISOR_HINT_SPACE */

static __always_inline unsigned long xom_pac_modifier(unsigned long object, unsigned long constant)
{
	return (object & ((1UL << 48) - 1)) | constant << 48;
}

static __always_inline unsigned long
xom_pac_sign(unsigned long pointer, unsigned long object, int is_data, unsigned long constant)
{
	if (pointer)
		__xom_pac(pac, pointer, xom_pac_modifier(object, constant), is_data);
	return pointer;
}

/*
 * Without FEAT_FPAC a failure only spoils the pointer, and the fault could come
 * where an exception table hides it. So the result is checked at once.
 */
static __always_inline unsigned long
xom_pac_check(unsigned long pointer, unsigned long object, int is_data, unsigned long constant)
{
	if (__builtin_expect(!pointer, 0))
		return 0;
	__xom_pac(aut, pointer, xom_pac_modifier(object, constant), is_data);
	if (__builtin_expect(pointer < ~0UL << CONFIG_ARM64_VA_BITS, 0)) {
		asm volatile(".inst %c0" : : "i" (XOM_INSN_FAILED));
		__builtin_unreachable();
	}
	return pointer;
}

static __always_inline unsigned long xom_pac_strip(unsigned long pointer)
{
	return pointer ? pointer | ~0UL << CONFIG_ARM64_VA_BITS : 0;
}

#endif /* !__ASSEMBLY__ */
#endif /* __ASM_XOMVISOR_PAC_H */
