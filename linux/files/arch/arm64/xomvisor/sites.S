/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The only places where a CPU may enter the kernel after lockdown.
 */
#include <linux/sizes.h>

#include "declare.S"

	xom_declare vectors, XOM_SITE_VECTORS
#ifdef CONFIG_MITIGATE_SPECTRE_BRANCH_HISTORY
	.irp	slot, 0, 1, 2
	xom_declare (__bp_harden_el1_vectors + \slot * SZ_2K), XOM_SITE_VECTORS
	.endr
#endif

	xom_declare secondary_entry, XOM_SITE_CPU_START
#ifdef CONFIG_CPU_PM
	xom_declare cpu_resume, XOM_SITE_CPU_RESUME
#endif
