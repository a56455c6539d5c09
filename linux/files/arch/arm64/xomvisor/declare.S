/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Makes an assembly file declare its writes to guarded registers in the site
 * table. Makefile.objects includes this in the files that may do so.
 */
#include <asm/xomvisor-abi.h>

	.macro	xom_declare, place, kind
	.pushsection ".xom.sites", "a"
	.balign	4
	.long	\place - . + \kind
	.popsection
	.endm

	.macro	xom_msr, register, value:vararg
	.irp	guarded, sctlr_el1, vbar_el1, mdscr_el1, osdlr_el1, oslar_el1
	.ifc	\register, \guarded
	xom_declare .Lmsr\@, XOM_SITE_INSTRUCTION
	.endif
	.endr
.Lmsr\@:
	msr	\register, \value
	.endm

#define msr xom_msr
