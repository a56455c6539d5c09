/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Accessors for signed members. Each takes a pointer to the object and the
 * member's name, and also works on a member that is not signed.
 *
 *   xom_get(file, f_op)		xom_get_once(), as READ_ONCE()
 *   xom_set(file, f_op, &ops)		xom_set_once(), as WRITE_ONCE()
 *   xom_is_set(file, f_op)		whether it is not NULL
 *   .func = xom_static(struct work_struct, func, handler)
 *
 * With CONFIG_XOMVISOR_BRANCHES the compiler signs the members, and these are
 * plain accesses. Code that uses them builds either way.
 *
 * The signature covers the object's address, so an object that memcpy() has moved
 * fails until the member is set again. NULL is stored as zero, so that zeroed
 * memory is valid; the adversary can therefore clear a member. Any other value
 * must be a kernel address.
 */
#ifndef _LINUX_XOMVISOR_POINTER_H
#define _LINUX_XOMVISOR_POINTER_H

#include <linux/xomvisor-branch.h>

#define XOM_KEY_IA	0
#define XOM_KEY_DB	1

#if defined(CONFIG_XOMVISOR) && defined(__aarch64__)
#include <asm/xomvisor-pac.h>

/* Strips a signature without checking it: for showing to people, and never for use. */
#define xom_peek(pointer)	((typeof(pointer))xom_pac_strip((unsigned long)(pointer)))
#else
#define xom_peek(pointer)	(pointer)
#endif

#if defined(CONFIG_XOMVISOR_ACCESSORS) && defined(__aarch64__)

/*
 * Being a struct, it cannot be used as a pointer, and with the empty array first
 * it cannot be initialised as one. That array's type holds the constant and the key.
 */
#define XOM_SIGNED(member, key, constant, declaration)				\
	struct {								\
		char xom_tag[0][(constant) << 1 | XOM_KEY_##key];		\
		declaration;							\
	} __designated_init member

#define __XOM_RECORD_TYPE	12
#define __xom_is_signed(lvalue)	(__builtin_classify_type(lvalue) == __XOM_RECORD_TYPE)

/* For its type only: the member if it is signed, and a stand-in of that shape if not. */
#define __xom_shape(o, member)							\
	__builtin_choose_expr(__xom_is_signed((o)->member), (o)->member,	\
			      *(struct { typeof((o)->member) member; char xom_tag[0][1]; } *)0)
#define __xom_tag(o, member)	sizeof(__xom_shape(o, member).xom_tag[0])
#define __xom_type(o, member)	typeof(((void)0, __xom_shape(o, member).member))

#define __xom_get(object, member, load) ({					\
	__auto_type __from = (object);						\
										\
	__builtin_choose_expr(__xom_is_signed(__from->member),			\
		(__xom_type(__from, member))xom_authenticate(			\
			load(*(unsigned long *)&__from->member),		\
			__from, __xom_tag(__from, member)),			\
		load(__from->member));						\
})

#define xom_authenticate(pointer, object, tag)					\
	xom_pac_check((unsigned long)(pointer), (unsigned long)(object), (tag) & 1, (tag) >> 1)

#define xom_set(object, member, value) ({					\
	__auto_type __to = (object);						\
	__xom_type(__to, member) __plain = (value), __stored = __plain;		\
										\
	if (__xom_is_signed(__to->member))					\
		__stored = (typeof(__plain))xom_pac_sign((unsigned long)__plain,	\
			(unsigned long)__to, __xom_tag(__to, member) & 1,	\
			__xom_tag(__to, member) >> 1);				\
	WRITE_ONCE(*(typeof(__plain) *)&__to->member, __stored);		\
	__plain;								\
})

#define __xom_as_it_is(lvalue)			(lvalue)
#define xom_get(object, member)			__xom_get(object, member, __xom_as_it_is)
#define xom_get_once(object, member)		__xom_get(object, member, READ_ONCE)
#define xom_set_once(object, member, value)	xom_set(object, member, value)
#define xom_is_set(object, member)						\
	(!!*(__xom_type(object, member) *)&(object)->member)

/* The compiler wrapper turns this tag into an entry of .xom.statics. */
#define __xom_static_tag(type, member)						\
	(0x584dUL << 48 | __xom_tag((type *)0, member) << 31 | offsetof(type, member) << 16)

#define xom_static(type, member, value) {					\
	.member = (__xom_type((type *)0, member))((char *)(value) +		\
		(__same_type(value, (void *)0) ? 0 : __xom_static_tag(type, member))) \
}

#else

#ifndef __XOMVISOR_BRANCHES__
#define XOM_SIGNED(member, key, constant, declaration)	declaration
#endif
#define xom_get(object, member)			((object)->member)
#define xom_get_once(object, member)		READ_ONCE((object)->member)
#define xom_set(object, member, value)		((object)->member = (value))
#define xom_set_once(object, member, value)	WRITE_ONCE((object)->member, value)
#define xom_is_set(object, member)		(!!(object)->member)
#define xom_static(type, member, value)		(value)

#endif /* CONFIG_XOMVISOR_ACCESSORS */
#endif /* _LINUX_XOMVISOR_POINTER_H */
