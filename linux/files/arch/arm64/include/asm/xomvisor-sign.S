/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Signing return addresses in assembly. <asm/assembler.h> includes this, for
 * frame_push and frame_pop. The macros clobber x16 and x17, and not the flags.
 */

#ifdef CONFIG_XOMVISOR

/* \op is pac or aut. Applies the key for returns to LR, with the modifier in x16. */
	.macro	xom_apply_to_lr, op
#ifdef CONFIG_XOMVISOR_HINT_SPACE
	mov	x17, lr
	\op\()ib1716
	mov	lr, x17
#elif defined(CONFIG_XOMVISOR_ONE_KEY)
	.arch_extension pauth
	\op\()ia lr, x16
#else
	.arch_extension pauth
	\op\()ib lr, x16
#endif
	.endm

/* Binds LR to 32 bits of SP and to the function at \place, as the compiler wrapper does. */
	.macro	xom_lr, op, place
#ifdef CONFIG_XOMVISOR_ONE_KEY
	adr	x16, \place
	mov	w17, wsp
	eor	x16, x16, x17, lsl #28
#elif !defined(CONFIG_XOMVISOR_MODIFIER_SP)
	adr	x16, \place
	mov	x17, sp
	bfi	x16, x17, #32, #32
#endif
	/* An address in the lower half would need only a 7-bit signature. */
	.ifc	\op, aut
	orr	lr, lr, #1 << 55
	.endif
#ifdef CONFIG_XOMVISOR_MODIFIER_SP
	\op\()ibsp
#else
	xom_apply_to_lr \op
#endif
	.endm

#else

	.macro	xom_lr, op, place
	.endm

#endif /* CONFIG_XOMVISOR */

	.macro	xom_frame_sign
9584:	xom_lr	pac, 9584b
	.endm

	.macro	xom_frame_authenticate
	xom_lr	aut, 9584b
#ifdef CONFIG_XOMVISOR
	ldr	wzr, [lr]	// A tail call may follow, so fail here.
#endif
	.endm
