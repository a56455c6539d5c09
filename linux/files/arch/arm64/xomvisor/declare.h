/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Makes a C file declare its writes to system registers in the site table.
 * Makefile.objects includes this in the files that may do so.
 */
#include <asm/sysreg.h>

#define XOM_DECLARE_NEXT						\
	".pushsection .xom.sites, \"a\"\n"				\
	".balign 4\n"							\
	".long 991f - .\n"						\
	".popsection\n"							\
	"991:\n"

#undef write_sysreg
#define write_sysreg(v, r) do {						\
	u64 __value = (u64)(v);						\
									\
	asm volatile(XOM_DECLARE_NEXT "msr " __stringify(r) ", %x0"	\
		     : : "rZ" (__value));				\
} while (0)

#undef write_sysreg_s
#define write_sysreg_s(v, r) do {					\
	u64 __value = (u64)(v);						\
									\
	asm volatile(XOM_DECLARE_NEXT __msr_s(r, "%x0")			\
		     : : "rZ" (__value));				\
} while (0)
