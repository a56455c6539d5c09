/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Resuming the kernel from an exception frame that xom_seal_frame has signed.
 */
#include <linux/linkage.h>
#include <asm/alternative.h>
#include <asm/asm-offsets.h>
#include <asm/assembler.h>
#include <asm/memory.h>

#include "context.S"

/*
 * Loads each signed word of a frame once: ELR, SPSR, LR, x16 and x17 into x5 to x9.
 * Sets Z if the signature is right. Clobbers x4, LR and what xom_mac does.
 */
	.macro	load_and_check, frame
	mov	x4, \frame
	ldp	x5, x6, [x4, #S_PC]
	ldr	x7, [x4, #S_LR]
	ldp	x8, x9, [x4, #8 * 16]
	bl	xom_mac
	ldr	x12, [x4, #S_XOM_MAC]
	cmp	x17, x12
	.endm

	.section ".entry.text", "ax"

/* The end of kernel_exit for EL1. */
SYM_CODE_START(xom_ret_to_kernel)
	load_and_check sp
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
	.inst	XOM_INSN_FAILED
SYM_CODE_END(xom_frame_failed)

/*
 * void xom_frame_replace(struct pt_regs *regs, u64 *word, u64 old, u64 new)
 *
 * Changes a signed word of a frame, if it holds @old. Nothing that was read from
 * memory is signed unchecked, and a frame that is not sound is a failure.
 */
SYM_FUNC_START(xom_frame_replace)
	mrs	x10, daif
	msr	daifset, #0xf
	mov	x11, lr
	load_and_check x0
	b.ne	xom_frame_failed
	sub	x1, x1, x0
	.macro	replace_if_at, offset, reg
	cmp	x1, #\offset
	ccmp	\reg, x2, #0, eq
	csel	\reg, x3, \reg, eq
	str	\reg, [x0, #\offset]
	.endm
	replace_if_at S_PC, x5
	replace_if_at S_PSTATE, x6
	replace_if_at S_LR, x7
	replace_if_at 128, x8
	replace_if_at 136, x9
	bl	xom_mac
	str	x17, [x0, #S_XOM_MAC]
	mov	lr, x11
	msr	daif, x10
	ret
SYM_FUNC_END(xom_frame_replace)
