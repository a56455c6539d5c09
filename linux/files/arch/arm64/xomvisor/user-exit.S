/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The return to a task that has used PR_PAC_SET_ENABLED_KEYS.
 *
 * SCTLR_EL1.En* govern EL0 and EL1 alike, so the kernel may not clear them.
 * xomvisor does it in the same step as the return to EL0, and undoes it before
 * the kernel's next instruction.
 */
#include <linux/linkage.h>
#include <asm/alternative.h>
#include <asm/asm-offsets.h>
#include <asm/assembler.h>
#include <asm/sysreg.h>

	.macro	copy_bit, to, to_bit, from, from_bit, tmp
	lsr	\tmp, \from, #\from_bit
	bfi	\to, \tmp, #\to_bit, #1
	.endm

	.section ".entry.text", "ax"

/* x28 is the task and SP its pt_regs, as in kernel_exit. */
SYM_CODE_START(xom_ret_to_user_keys_off)
	/* Every register is the task's at the call, so NZCV names the keys. */
	ldr	x0, [x28, #THREAD_SCTLR_USER]
	mvn	x0, x0
	mov	x1, xzr
	copy_bit x1, 31, x0, 31, x2		// N: EnIA is clear
	copy_bit x1, 30, x0, 30, x2		// Z: EnIB is clear
	copy_bit x1, 29, x0, 27, x2		// C: EnDA is clear
	copy_bit x1, 28, x0, 13, x2		// V: EnDB is clear
	msr	nzcv, x1

	.irp	n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30
	ldr	x\n, [sp, #8 * \n]
	.endr
	add	sp, sp, #PT_REGS_SIZE
alternative_if ARM64_WORKAROUND_SPECULATIVE_UNPRIV_LOAD
	tlbi	vale1, xzr			// As kernel_exit, after the last load.
	dsb	nsh
alternative_else_nop_endif
	/* If EL2 refuses, x18 is the task's, or xom_triage faults on the setter: both are fatal. */
	b	xom_eret_keys_off
SYM_CODE_END(xom_ret_to_user_keys_off)
