/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Moving a CPU to the vectors that guard against Spectre-BHB.
 *
 * Without FEAT_FGT the hypervisor does not see a write to VBAR_EL1. So the value is
 * one of three constants, and is only ever in registers that a frame's signature covers.
 */
#include <linux/linkage.h>
#include <linux/sizes.h>
#include <asm/assembler.h>

#include "declare.S"

	.text

/* void xom_set_vectors(int slot) */
SYM_FUNC_START(xom_set_vectors)
#ifdef CONFIG_MITIGATE_SPECTRE_BRANCH_HISTORY
	adr_l	x16, __bp_harden_el1_vectors
	.irp	slot, 1, 2
	adr_l	x17, (__bp_harden_el1_vectors + \slot * SZ_2K)
	cmp	w0, #\slot
	csel	x16, x17, x16, eq
	.endr
	msr	vbar_el1, x16
#endif
	ret
SYM_FUNC_END(xom_set_vectors)
