/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The default targets of static calls. <linux/static_call.h> includes this after its
 * generic implementation.
 *
 * A function's address is signed for the type that its name is declared with. So each
 * static call gets a name of its own, and of its own type, for xom_return_zero().
 */
#ifndef _LINUX_XOMVISOR_STATIC_CALL_H
#define _LINUX_XOMVISOR_STATIC_CALL_H

#ifdef __XOMVISOR_BRANCHES__

long xom_return_zero(void);

#define __xom_zero(name)	__PASTE(__xom_zero_, name)

#define __xom_declare_zero(name, function)					\
	extern typeof(function) __xom_zero(name);				\
	asm(".set " __stringify(__xom_zero(name)) ", xom_return_zero")

/* A pointer of a static call's type, to a function that only returns zero. */
#define xom_typed_zero(name) ({							\
	__xom_declare_zero(name, STATIC_CALL_TRAMP(name));			\
	&__xom_zero(name);							\
})

#undef DEFINE_STATIC_CALL_RET0
#define DEFINE_STATIC_CALL_RET0(name, _func)					\
	__xom_declare_zero(name, _func);					\
	__DEFINE_STATIC_CALL(name, _func, __xom_zero(name))

#undef __static_call_cond
#define __static_call_cond(name)						\
	((typeof(&STATIC_CALL_TRAMP(name)))READ_ONCE(STATIC_CALL_KEY(name).func) ?:	\
	 xom_typed_zero(name))

/* Only by way of void * can __static_call_return0 pass for a function of another type. */
#define __xom_typed_target(name, func)						\
	__builtin_choose_expr(__same_type(func, void *), ({			\
		void *__target = (void *)(func);				\
										\
		xom_address(__target) == xom_address(__static_call_return0) ?	\
			(void *)xom_typed_zero(name) : __target;		\
	}), (func))

#undef static_call_update
#define static_call_update(name, func) ({					\
	typeof(&STATIC_CALL_TRAMP(name)) __typed = __xom_typed_target(name, func);	\
										\
	__static_call_update(&STATIC_CALL_KEY(name), NULL, __typed);		\
})

#endif /* __XOMVISOR_BRANCHES__ */
#endif /* _LINUX_XOMVISOR_STATIC_CALL_H */
