/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Resuming the kernel from an exception frame that xom_seal_frame has signed.
 */
#include <linux/linkage.h>
#include <asm/alternative.h>
#include <asm/asm-offsets.h>
#include <asm/assembler.h>
#include <asm/memory.h>
#include <asm/xomvisor-saved-state.S>

	.section ".entry.text", "ax"

/* The end of kernel_exit for EL1. */
SYM_CODE_START(xom_ret_to_kernel)
	msr	daifset, #0xf
	xom_load_frame sp
	b.ne	1f
	msr	elr_el1, x5
	msr	spsr_el1, x6
	mov	lr, x7
	mov	x16, x8
	mov	x17, x9
	ldp	x0, x1, [sp, #8 * 0]
	ldp	x2, x3, [sp, #8 * 2]
	ldp	x4, x5, [sp, #8 * 4]
	ldp	x6, x7, [sp, #8 * 6]
	ldp	x8, x9, [sp, #8 * 8]
	ldp	x10, x11, [sp, #8 * 10]
	ldp	x12, x13, [sp, #8 * 12]
	ldp	x14, x15, [sp, #8 * 14]
	ldp	x19, x20, [sp, #8 * 19]
	ldp	x21, x22, [sp, #8 * 21]
	ldp	x23, x24, [sp, #8 * 23]
	ldp	x25, x26, [sp, #8 * 25]
	ldp	x27, x28, [sp, #8 * 27]
	ldr	x29, [sp, #8 * 29]
	add	sp, sp, #PT_REGS_SIZE
	alternative_insn nop, "dmb sy", ARM64_WORKAROUND_1508412
	eret
	sb
1:	b	xom_frame_failed
SYM_CODE_END(xom_ret_to_kernel)

	.text

/* x16 and x17 hold what would have passed, and must not be saved. */
SYM_CODE_START(xom_frame_failed)
	mov	x16, xzr
	mov	x17, xzr
	xom_fatal_end
	.inst	XOM_INSN_FAILED
SYM_CODE_END(xom_frame_failed)
