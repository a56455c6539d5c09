/* SPDX-License-Identifier: GPL-2.0 */
/*
 * For a kernel in which every function pointer is signed for its type. Ordinary C
 * needs none of this. <linux/compiler.h> includes it, so it can use almost nothing.
 *
 * A signed pointer keeps its signature through any cast, even to an integer. Code
 * that wants to know where the function is uses xom_address().
 */
#ifndef _LINUX_XOMVISOR_BRANCH_H
#define _LINUX_XOMVISOR_BRANCH_H

/* The compiler wrapper defines this for the code that it instruments so. */
#ifdef __XOMVISOR_BRANCHES__

#define xom_address(pointer)	((unsigned long)__builtin_ptrauth_strip((void *)(pointer), 0))

/* Every call has a type, and is checked. */
#undef __nocfi
#define __nocfi

#define __XOM_PTRAUTH_IA	0
#ifdef CONFIG_XOMVISOR_ONE_KEY
#define __XOM_PTRAUTH_DB	__XOM_PTRAUTH_IA
#else
#define __XOM_PTRAUTH_DB	3
#endif

/* Qualifies a pointer, so that it is signed for its own address and for a constant. */
#define __xom_bind(key, constant)	__ptrauth(__XOM_PTRAUTH_##key, 1, constant)

/*
 * Tells the wrapper which type a function pointer of this constant has, for when it
 * is read or written. Nothing in that section is emitted.
 */
#define __xom_declare_type(constant, pointer)					\
	extern typeof(*(pointer)) __PASTE(__xom_member_, constant);		\
	static const void *const __PASTE(__xom_used_, constant) __used		\
		__section("llvm.metadata") = __PASTE(__xom_member_, constant)

/* A function pointer that is bound where it is used, because its declaration cannot be. */
#define xom_bound(pointer, constant) (*({					\
	__xom_declare_type(constant, pointer);					\
										\
	(typeof(pointer) __xom_bind(IA, constant) *)&(pointer);			\
}))

/* The same for a data pointer that is not NULL, and is kept at @place as something else. */
#define xom_sign_at(pointer, place, constant)					\
	__builtin_ptrauth_sign_unauthenticated(pointer, __XOM_PTRAUTH_DB,	\
		__builtin_ptrauth_blend_discriminator(place, constant))
#define xom_check_at(pointer, place, constant)					\
	__builtin_ptrauth_auth(pointer, __XOM_PTRAUTH_DB,			\
		__builtin_ptrauth_blend_discriminator(place, constant))

/* What symbol_get() hands out is signed with the other constants, and never on demand. */
#define __xom_export(symbol, license)						\
	static const void *const __UNIQUE_ID(xom_export) __used			\
		__section(".xom.exports") = sizeof(license) > 1 ? (void *)&(symbol) : 0

#else

#define xom_address(pointer)			((unsigned long)(pointer))
#define __xom_bind(key, constant)
#define __xom_declare_type(constant, pointer)	struct xom_nothing
#define xom_bound(pointer, constant)		(pointer)
#define xom_sign_at(pointer, place, constant)	(pointer)
#define xom_check_at(pointer, place, constant)	(pointer)
#define __xom_export(symbol, license)		struct xom_nothing

#endif /* __XOMVISOR_BRANCHES__ */

/* Constants for those, in hexadecimal, from the start of the space for each kind of member. */
#define XOM_CONSTANT_RCU_CALLBACK	0x1000
#define XOM_CONSTANT_SRCU_CALLBACK	0x1001
#define XOM_CONSTANT_ALTERNATIVE	0x1002
#define XOM_CONSTANT_DEBUGFS_FOPS	0x4000

/* A module of another kind would fail at its first call, and that would be counted. */
#ifdef CONFIG_XOMVISOR_ONE_KEY
#define XOM_VERMAGIC	" signed-branches one-key"
#elif defined(CONFIG_XOMVISOR_BRANCHES)
#define XOM_VERMAGIC	" signed-branches"
#else
#define XOM_VERMAGIC	""
#endif

#endif /* _LINUX_XOMVISOR_BRANCH_H */
