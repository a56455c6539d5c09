/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Signing return addresses in assembly. <asm/assembler.h> includes this, for
 * frame_push and frame_pop. The macros clobber x16 and x17, and not the flags.
 */

#ifdef CONFIG_XOMVISOR

#include <asm/xomvisor-pac.h>

/* Stops if \op was aut, and has failed. The entry code knows these instructions. */
	.macro	xom_check_result, op, pointer
	.ifc	\op, aut
	mvn	x16, \pointer, asr #48
	cbz	x16, .+8
	.inst	XOM_INSN_FAILED
	.endif
	.endm

/* \op is pac or aut. Applies the key for returns to LR, with the modifier in x16. */
	.macro	xom_apply_to_lr, op
#ifdef CONFIG_XOMVISOR_HINT_SPACE
	mov	x17, lr
	\op\()ib1716
	xom_check_result \op, x17
	mov	lr, x17
#elif defined(CONFIG_XOMVISOR_ONE_KEY)
	.arch_extension pauth
	\op\()ia lr, x16
	xom_check_result \op, lr
#else
	.arch_extension pauth
	\op\()ib lr, x16
	xom_check_result \op, lr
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
	xom_check_result \op, lr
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
	.endm
