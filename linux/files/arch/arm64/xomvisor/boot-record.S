/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the loader tells the kernel, and after it what the kernel says about its modules.
 */
#include <linux/linkage.h>
#include <asm/assembler.h>

#include "series.h"

	.section ".rodata", "a"
	.balign	8

/* The loader writes the XOM_BOOT_* flags here. */
SYM_DATA(xom_boot_flags, .quad 0)

SYM_DATA_START_LOCAL(xom_approver)
	/* The public key, and what stands for this kernel. */
	.incbin	"include/generated/xomvisor-approver.bin"
	.long	__start___ksymtab - .
	.long	XOM_EXPORTS_END - .
	.long	xom_capabilities - .
#ifdef CONFIG_HAVE_ARCH_PREL32_RELOCATIONS
	.long	4
#else
	.long	8
#endif
SYM_DATA_END(xom_approver)

/* What "xomvisor approve" must find in a module for this kernel. */
SYM_DATA_START(xom_terms)
	.incbin	"include/generated/xomvisor-terms.bin"
SYM_DATA_END(xom_terms)
