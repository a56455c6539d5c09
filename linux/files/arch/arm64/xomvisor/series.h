/* SPDX-License-Identifier: GPL-2.0 */
/*
 * All that differs, for the files in this folder, from one series of Linux to another.
 */
#ifndef XOMVISOR_SERIES_H
#define XOMVISOR_SERIES_H

#include <linux/version.h>

#if LINUX_VERSION_MAJOR < 7
/* The two tables of exports lie end to end. */
#define XOM_EXPORTS_END			__stop___ksymtab_gpl
#define xom_bin_attribute		struct bin_attribute
#define xom_sha256			sha256_state
#define xom_protect_rodata(mod)		module_enable_rodata_ro(mod, false)
#else
#define XOM_EXPORTS_END			__stop___ksymtab
#define xom_bin_attribute		const struct bin_attribute
#define xom_sha256			sha256_ctx
#define xom_protect_rodata(mod)		module_enable_rodata_ro(mod)
#ifndef __ASSEMBLY__
extern int modules_disabled;
#endif
#endif

#endif
