/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Code that no exception may interrupt.
 *
 * Masking DAIF is not enough. The adversary can take any writable page away, Linux
 * resumes the fault once the page is back, and meanwhile the frame shows every
 * register and signs only x16, x17 and LR. So code that trusts another register
 * across a load or a store, or has a secret in any, makes exceptions fatal: it masks
 * DAIF, and then either lies in .entry.text or keeps x18 from being zero.
 *
 * A fatal exception stores nothing and calls nothing. The CPU may have a task's keys,
 * and no stack.
 */
#ifndef __ASM_XOMVISOR_FATAL_S
#define __ASM_XOMVISOR_FATAL_S

#include <asm/xomvisor-abi.h>

#ifdef CONFIG_XOMVISOR

/* DAIF must be masked. No other kernel code uses x18, but for the setter's keys. */
	.macro	xom_fatal_begin
	mov	x18, #1
	.endm

	.macro	xom_fatal_end
	mov	x18, xzr
	.endm

/*
 * A slot of a vector table, in place of Linux's. `xomvisor check` knows these
 * instructions. For an exception from EL1 it leaves x18 for xom_triage to clear.
 */
	.macro	xom_vector, el, label, handler
	.if	\el == 0
	/* The stack is empty. If its page has gone, the first store is fatal. */
	sub	sp, sp, #PT_REGS_SIZE
	b	\handler
	.else
	cbnz	x18, .Lmarked\@

	.ifc	\label, sync
	/* Only x18 is free, so it and ELR_EL1 change places with x0 for a moment. */
	mrs	x18, elr_el1
	msr	elr_el1, x0
	adr	x0, __entry_text_start
	cmp	x18, x0
	adr	x0, __entry_text_end
	ccmp	x18, x0, #2, hs
	mrs	x0, elr_el1
	msr	elr_el1, x18
	b.lo	.Lentry\@
	.endif

	sub	sp, sp, #PT_REGS_SIZE
	mov	x18, sp
#ifdef CONFIG_VMAP_STACK
	/* Stacks are aligned to twice their size, so this bit is set only outside one. */
	tbnz	x18, #THREAD_SHIFT, .Loverflow\@
#endif
	b	\handler

.Lmarked\@:
	mov	x1, #XOM_HALT_MARKED
	b	xom_halt
.Lentry\@:
	mov	x1, #XOM_HALT_ENTRY
	b	xom_halt
.Loverflow\@:
	mov	x1, #XOM_HALT_OVERFLOW
	b	xom_halt
	.endif
	.endm

#else /* !CONFIG_XOMVISOR */

	.irp	hook, xom_fatal_begin, xom_fatal_end
	.macro	\hook
	.endm
	.endr

#endif /* CONFIG_XOMVISOR */
#endif /* __ASM_XOMVISOR_FATAL_S */
