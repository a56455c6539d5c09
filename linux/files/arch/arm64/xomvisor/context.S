/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Macros for entry.S: signing what a sleeping task or an exception leaves in
 * memory, and counting failures.
 *
 * Checks here sign again and compare. Unlike AUT*, that behaves the same with
 * and without FEAT_FPAC, in places that cannot take an exception. DAIF is masked
 * throughout, so the valid signature that this computes is never saved.
 */
#include <linux/version.h>
#include <asm/esr.h>
#include <asm/xomvisor-pac.h>

/* ldr wzr, [lr]: follows an authentication of LR that no RET follows. */
#define XOM_INSN_PROBE_LR	0xb94003df

/* EL1 exceptions have no system call to restart. */
#define S_XOM_MAC		(S_PSTATE + 8)

#ifdef CONFIG_XOMVISOR

/* Signs x17 with the modifier in x16. \key is ib or db. */
	.macro	xom_sign_x17, key
#ifdef CONFIG_XOMVISOR_HINT_SPACE
	pacib1716
#else
	.arch_extension pauth
	pac\key	x17, x16
#endif
	.endm

/*
 * After kernel_entry for a synchronous exception from EL1, with ELR in x22 and
 * LR unchanged. It decides from registers alone, which the adversary cannot
 * alter, and tells EL2 before any code runs that the adversary could stall.
 */
	.macro	xom_triage
	/* The entry code runs partly with a task's keys, and never faults by itself. */
	adr_l	x0, __entry_text_start
	adr_l	x1, __entry_text_end
	cmp	x22, x0
	ccmp	x22, x1, #2, hs
	b.hs	.Lnot_entry\@
	bl	xom_set_keys
	isb
	bl	xom_entry_faulted
.Lnot_entry\@:
	mrs	x0, esr_el1
	ubfx	x0, x0, #ESR_ELx_EC_SHIFT, #ESR_ELx_EC_WIDTH
	cmp	x0, #ESR_ELx_EC_FPAC
	b.eq	.Lfailed\@
	cmp	x0, #ESR_ELx_EC_DABT_CUR
	ccmp	x0, #ESR_ELx_EC_UNKNOWN, #4, ne
	b.ne	.Lfetch\@
	ldr	w0, [x22]
	mov	w1, #XOM_INSN_FAILED
	mov_q	x2, XOM_INSN_PROBE_LR
	cmp	w0, w1
	ccmp	w0, w2, #4, ne
	b.ne	.Ldone\@
	b	.Lfailed\@
.Lfetch\@:
	/* A return to a spoilt address. A call through a bad pointer leaves another LR. */
	sub	x0, x0, #ESR_ELx_EC_IABT_CUR
	cmp	x0, #ESR_ELx_EC_PC_ALIGN - ESR_ELx_EC_IABT_CUR
	b.hi	.Ldone\@
	eor	x0, x22, lr
	tst	x0, #(1 << VA_BITS) - 1
	b.ne	.Ldone\@
	asr	x0, x22, #VA_BITS
	add	x0, x0, #1
	cmp	x0, #1
	b.ls	.Ldone\@
.Lfailed\@:
	mov_q	x0, XOM_CALL_AUTH_FAILURE
	mov	x1, x22
	hvc	#0
	mov	x0, sp
	bl	xom_auth_failed
.Ldone\@:
	.endm

/* Whatever the saved SPSR says, the return is to EL0. */
	.macro	xom_force_el0, spsr
	and	\spsr, \spsr, #~PSR_MODE_MASK
	.endm

#else /* !CONFIG_XOMVISOR */

	.irp	hook, xom_triage, xom_force_el0
	.macro	\hook, args:vararg
	.endm
	.endr

#endif /* CONFIG_XOMVISOR */

#ifdef CONFIG_XOMVISOR_CONTEXT

/* x17 = a signature of \values, for the frame at \frame. Clobbers x16. */
	.macro	xom_frame_mac, frame, values:vararg
	mov	x17, xzr
	.irp	value, \values
	eor	x16, x17, \value
	mov	x17, \frame
	xom_sign_x17 ib
	.endr
	.endm

/*
 * After kernel_entry from EL1, with ELR in x22 and SPSR in x23. x16 and x17 are
 * covered too, because return addresses are signed in them.
 */
	.macro	xom_seal_frame
	mov	x24, x16
	mov	x25, x17
	xom_frame_mac sp, x22, x23, lr, x24, x25
	str	x17, [sp, #S_XOM_MAC]
	.endm

	.macro	xom_return_to_kernel
	b	xom_ret_to_kernel
	.endm

/* x17 = \value signed as a member of the task at \task. Clobbers x16. */
	.macro	xom_sign_for_task, task, value, constant, key
	mov	x16, \task
	movk	x16, #\constant, lsl #48
	mov	x17, \value
	xom_sign_x17 \key
	.endm

/* Before Linux 6.12.41, cpu_switch_to does not mask DAIF by itself. */
#define XOM_SWITCH_IS_UNMASKED	(LINUX_VERSION_SUBLEVEL < 41)

/* In cpu_switch_to, with the old task in x0 and its SP in x9. */
	.macro	xom_switch_out
#if XOM_SWITCH_IS_UNMASKED
	mrs	x11, daif
	msr	daifset, #0xf
#endif
	xom_sign_for_task x0, x9, XOM_CONSTANT_TASK_SP, db
	mov	x9, x17
	xom_sign_for_task x0, lr, XOM_CONSTANT_TASK_PC, ib
	mov	lr, x17
	.endm

	.macro	xom_check_for_task, task, reg, constant, key
	orr	x12, \reg, #~((1 << VA_BITS) - 1)
	xom_sign_for_task \task, x12, \constant, \key
	cmp	x17, \reg
	mov	\reg, x12
	b.ne	.Lxom_bad_task
	.endm

/* In cpu_switch_to, with the new task in x1, its SP in x9 and the saved DAIF in x11. */
	.macro	xom_switch_in
	xom_check_for_task x1, x9, XOM_CONSTANT_TASK_SP, db
	xom_check_for_task x1, lr, XOM_CONSTANT_TASK_PC, ib
#if XOM_SWITCH_IS_UNMASKED
	mov	sp, x9
	msr	sp_el0, x1
	msr	daif, x11
	ret
#endif
	.subsection 1
.Lxom_bad_task:
	b	xom_switch_failed
	.previous
	.endm

#else /* !CONFIG_XOMVISOR_CONTEXT */

	.irp	hook, xom_seal_frame, xom_return_to_kernel, xom_switch_out, xom_switch_in
	.macro	\hook
	.endm
	.endr

#endif /* CONFIG_XOMVISOR_CONTEXT */

/* For every exception from EL1. */
	.macro	xom_el1_exception, label
	.ifc	\label, sync
	xom_triage
	.endif
	xom_seal_frame
	.endm
