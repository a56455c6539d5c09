/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Hints for the hottest paths, which change nothing without CONFIG_XOMVISOR_FEWER_FRAMES.
 */
#ifndef _LINUX_XOMVISOR_FRAMES_H
#define _LINUX_XOMVISOR_FRAMES_H

#ifdef CONFIG_XOMVISOR_FEWER_FRAMES
/* Makes a function part of its callers. The argument is what Linux has in this place. */
#define xom_frameless(...)		__always_inline
/* Has a switch test for one case before it goes to its table. */
#define xom_expect(value, usual)	__builtin_expect(value, usual)
#else
#define xom_frameless(...)		__VA_ARGS__
#define xom_expect(value, usual)	(value)
#endif

/* Clang inlines no ordinary function into one that has this, as all that are noinstr do. */
#if defined(CONFIG_XOMVISOR_FEWER_FRAMES) && !defined(CONFIG_GCOV_KERNEL)
#undef __no_profile
#define __no_profile
#endif

#endif /* _LINUX_XOMVISOR_FRAMES_H */
