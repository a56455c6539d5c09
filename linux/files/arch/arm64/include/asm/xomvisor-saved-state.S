/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Macros for the kernel's assembly: signing what a sleeping task, a sleeping CPU
 * or an exception leaves in memory.
 *
 * Checks here sign again and compare. Unlike AUT*, that behaves the same with and
 * without FEAT_FPAC. But it computes the valid signature of whatever the adversary has
 * left in memory, so each check is in code where an exception is fatal.
 */
#ifndef __ASM_XOMVISOR_SAVED_STATE_S
#define __ASM_XOMVISOR_SAVED_STATE_S

#include <linux/version.h>
#include <asm/xomvisor-abi.h>
#include <asm/xomvisor-fatal.S>
#include <asm/xomvisor-pac.h>
#include <asm/xomvisor-triage.S>

/* EL1 exceptions have no system call to restart. */
#define S_XOM_MAC		(S_PSTATE + 8)

#ifdef CONFIG_XOMVISOR

/* Signs x17 for x16. \key is the one to use if there are three: ib or db. */
	.macro	xom_sign_x17, key
#ifdef CONFIG_XOMVISOR_HINT_SPACE
	pacib1716
#elif defined(CONFIG_XOMVISOR_ONE_KEY)
	.arch_extension pauth
	pacia	x17, x16
#else
	.arch_extension pauth
	pac\key	x17, x16
#endif
	.endm

/*
 * Whatever the saved SPSR says, the return is to EL0. The C before this has masked
 * DAIF too, but C also restores DAIF from writable memory.
 */
	.macro	xom_force_el0, spsr
	msr	daifset, #0xf
	and	\spsr, \spsr, #~PSR_MODE_MASK
	.endm

/*
 * For a saved SPSR that names AArch32. On a CPU without that, the return would be
 * illegal, and would stay at EL1 with the task's keys. CPUs of one system may differ.
 */
	.macro	xom_require_aarch32, spsr, tmp
	mrs	\tmp, id_aa64pfr0_el1
	tbnz	\tmp, #ID_AA64PFR0_EL1_EL0_SHIFT + 1, .Lhas_aarch32\@
	bic	\spsr, \spsr, #PSR_MODE32_BIT
.Lhas_aarch32\@:
	.endm

#else /* !CONFIG_XOMVISOR */

	.irp	hook, xom_force_el0, xom_require_aarch32
	.macro	\hook, args:vararg
	.endm
	.endr

#endif /* CONFIG_XOMVISOR */

#ifdef CONFIG_XOMVISOR_CONTEXT

/*
 * After kernel_entry from EL1, with ELR in x22 and SPSR in x23. x16 and x17 are
 * covered too, because return addresses are signed in them.
 */
	.macro	xom_seal_frame
	mov	x4, sp
	mov	x5, x22
	mov	x6, x23
	mov	x7, lr
	mov	x8, x16
	mov	x9, x17
	bl	xom_mac
	str	x17, [sp, #S_XOM_MAC]
	.endm

/*
 * Loads each signed word of a frame once: ELR, SPSR, LR, x16 and x17 into x5 to x9.
 * Sets Z if the signature is right. Clobbers x4, LR and what xom_mac does.
 */
	.macro	xom_load_frame, frame
	mov	x4, \frame
	ldp	x5, x6, [x4, #S_PC]
	ldr	x7, [x4, #S_LR]
	ldp	x8, x9, [x4, #8 * 16]
	bl	xom_mac
	ldr	x12, [x4, #S_XOM_MAC]
	cmp	x17, x12
	.endm

/* x17 = \value, signed for the 48 bits of \owner and for \constant. Clobbers x16. */
	.macro	xom_sign_for, owner, value, constant, key
	mov	x16, \owner
	movk	x16, #\constant, lsl #48
	mov	x17, \value
	xom_sign_x17 \key
	.endm

/*
 * Strips \reg, and goes to \failed unless it was signed so. Clobbers x12, x16 and
 * x17. After a failure x17 holds what would have passed, and must not be saved.
 */
	.macro	xom_check_for, owner, reg, constant, key, failed
	orr	x12, \reg, #~((1 << VA_BITS) - 1)
	xom_sign_for \owner, x12, \constant, \key
	cmp	x17, \reg
	mov	\reg, x12
	b.ne	.Lwrong\@
	/* A large kernel's text is beyond the reach of a conditional branch. */
	.subsection 1
.Lwrong\@:
	b	\failed
	.previous
	.endm

/* The lowest address of \task's stack. Only the first CPU, which has no keys yet, trusts it. */
	.macro	xom_load_stack, to, task, signed
	.if	\signed
	ldr	\to, [\task, #THREAD_XOM_STACK]
	xom_check_for \task, \to, XOM_CONSTANT_TASK_STACK, db, xom_no_stack
	.else
	ldr	\to, [\task, #TSK_STACK]
	.endif
	.endm

/* \reg = SP, signed. The SP that a CPU resumes with is good for that CPU alone. */
	.macro	xom_sign_suspended_sp, reg
	mrs	x16, mpidr_el1
	xom_sign_for x16, sp, XOM_CONSTANT_SUSPENDED_SP, db
	mov	\reg, x17
	.endm

	.macro	xom_check_suspended_sp, reg
	mrs	x13, mpidr_el1
	xom_check_for x13, \reg, XOM_CONSTANT_SUSPENDED_SP, db, xom_no_stack
	.endm

/* Before Linux 6.12.41, cpu_switch_to does not mask DAIF by itself. */
#define XOM_SWITCH_IS_UNMASKED	(LINUX_VERSION_MAJOR < 7 && LINUX_VERSION_SUBLEVEL < 41)

/* In cpu_switch_to, with the old task in x0. Signs its PC for its SP, in x9, and that for it. */
	.macro	xom_switch_out
#if XOM_SWITCH_IS_UNMASKED
	mrs	x11, daif
	msr	daifset, #0xf
	mov	x9, sp
#endif
	xom_fatal_begin
	xom_sign_for x9, lr, XOM_CONSTANT_TASK_PC, ib
	mov	lr, x17
	xom_sign_for x0, x9, XOM_CONSTANT_TASK_SP, db
	mov	x9, x17
	.endm

/* In cpu_switch_to, with the new task in x1, its SP in x9 and the saved DAIF in x11. */
	.macro	xom_switch_in
	xom_check_for x1, x9, XOM_CONSTANT_TASK_SP, db, xom_switch_failed
	xom_check_for x9, lr, XOM_CONSTANT_TASK_PC, ib, xom_switch_failed
	xom_fatal_end
#if XOM_SWITCH_IS_UNMASKED
	mov	sp, x9
	msr	sp_el0, x1
	msr	daif, x11
	ret
#endif
	.endm

/* x17 = the signature of a new task, with its SP and what it calls. Clobbers as xom_mac does. */
	.macro	xom_mac_of_new_task, task, stack, function, argument
	mov	x4, \task
	movk	x4, #XOM_CONSTANT_NEW_TASK, lsl #48
	mov	x5, \stack
	mov	x6, \function
	mov	x7, \argument
	mov	x8, xzr
	mov	x9, xzr
	bl	xom_mac
	.endm

/*
 * In ret_from_fork. Calls x19 with x20, if x21 is their signature and x19 is not
 * NULL. The check comes after schedule_tail, which saves them on the stack.
 */
	.macro	xom_start_task
	mrs	x10, daif
	msr	daifset, #0xf
	xom_fatal_begin
	mrs	x0, sp_el0
	xom_mac_of_new_task x0, sp, x19, x20
	cmp	x17, x21
	b.eq	.Lgenuine\@
	b	xom_frame_failed
.Lgenuine\@:
	mov	x0, x20
	mov	x17, x19	// An interrupt's signature covers this register.
	xom_fatal_end
	msr	daif, x10
	cbz	x17, .Luser_task\@
#ifdef CONFIG_XOMVISOR_BRANCHES
	mov	x1, x17
	bl	xom_call_thread
#else
	blr	x17
#endif
.Luser_task\@:
	.endm

#else /* !CONFIG_XOMVISOR_CONTEXT */

	.irp	hook, xom_seal_frame, xom_switch_out, xom_switch_in,	\
		      xom_sign_suspended_sp, xom_check_suspended_sp
	.macro	\hook, args:vararg
	.endm
	.endr

	.macro	xom_load_stack, to, task, signed
	ldr	\to, [\task, #TSK_STACK]
	.endm

#endif /* CONFIG_XOMVISOR_CONTEXT */
#endif /* __ASM_XOMVISOR_SAVED_STATE_S */
