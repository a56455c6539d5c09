/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Resuming the kernel from state that was signed by the macros in context.S.
 */
#include <linux/linkage.h>
#include <asm/alternative.h>
#include <asm/asm-offsets.h>
#include <asm/assembler.h>
#include <asm/memory.h>
#include <asm/xomvisor-abi.h>

#include "context.S"

/* Loads each signed word of a frame once, and sets Z if the signature is right. */
	.macro	load_and_check, frame, elr, spsr, saved_lr, ip0, ip1, mac
	ldp	\elr, \spsr, [\frame, #S_PC]
	ldr	\saved_lr, [\frame, #S_LR]
	ldp	\ip0, \ip1, [\frame, #8 * 16]
	ldr	\mac, [\frame, #S_XOM_MAC]
	xom_frame_mac \frame, \elr, \spsr, \saved_lr, \ip0, \ip1
	cmp	x17, \mac
	.endm

	.section ".entry.text", "ax"

/* The end of kernel_exit for EL1. */
SYM_CODE_START(xom_ret_to_kernel)
	load_and_check sp, x21, x22, lr, x23, x24, x25
	b.ne	1f
	msr	elr_el1, x21
	msr	spsr_el1, x22
	mov	x16, x23
	mov	x17, x24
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
SYM_CODE_START_LOCAL(xom_frame_failed)
	mov	x16, xzr
	mov	x17, xzr
	.inst	XOM_INSN_FAILED
SYM_CODE_END(xom_frame_failed)

/*
 * The task in x1 cannot be resumed. Finish the switch on an unused part of its
 * stack, so that it is the one to die and the run queue is unlocked.
 */
SYM_CODE_START(xom_switch_failed)
	mov	x17, xzr
	ldr	x9, [x1, #TSK_STACK]
	add	sp, x9, #THREAD_SIZE / 2
	mov	x29, xzr
	msr	sp_el0, x1
	msr	daif, x11
	bl	schedule_tail
	.inst	XOM_INSN_FAILED
SYM_CODE_END(xom_switch_failed)

/*
 * void xom_frame_replace(struct pt_regs *regs, u64 *word, u64 old, u64 new)
 *
 * Changes a signed word of a frame, if the frame is sound and the word holds
 * @old. Nothing that was read from memory is signed unchecked.
 */
SYM_FUNC_START(xom_frame_replace)
	mrs	x10, daif
	msr	daifset, #0xf
	load_and_check x0, x4, x5, x6, x7, x8, x9
	b.ne	1f
	sub	x11, x1, x0
	.macro	replace_if_at, offset, reg
	cmp	x11, #\offset
	ccmp	\reg, x2, #0, eq
	csel	\reg, x3, \reg, eq
	str	\reg, [x0, #\offset]
	.endm
	replace_if_at S_PC, x4
	replace_if_at S_PSTATE, x5
	replace_if_at S_LR, x6
	replace_if_at 128, x7
	replace_if_at 136, x8
	xom_frame_mac x0, x4, x5, x6, x7, x8
	str	x17, [x0, #S_XOM_MAC]
1:	mov	x16, xzr
	mov	x17, xzr
	msr	daif, x10
	ret
SYM_FUNC_END(xom_frame_replace)
