/* SPDX-License-Identifier: GPL-2.0 */
/*
 * One step of linking an approved module, and the signature that it may ask for.
 *
 * The pointer and its modifier come from the hypervisor, in registers and with
 * exceptions masked. So nothing that the adversary can write is ever signed.
 */
#include <linux/linkage.h>
#include <asm/assembler.h>
#include <asm/xomvisor-abi.h>

	.arch_extension pauth
	.text

/* long xom_link_step(struct xom_step *step) */
SYM_FUNC_START(xom_link_step)
	mov	x10, x0
	mrs	x9, daif
	msr	daifset, #0xf
	ldr	x1, [x10]
	mov_q	x0, XOM_CALL_LINK_STEP
	hvc	#0
	cmp	x0, #XOM_SIGN_CODE
	b.lt	2f
	cbz	x1, 2f				// A weak symbol is missing.
#ifdef CONFIG_XOMVISOR_HINT_SPACE
	mov	x17, x1
	mov	x16, x2
	pacib1716
	mov	x1, x17
#elif defined(CONFIG_XOMVISOR_ONE_KEY)
	pacia	x1, x2
#else
	b.gt	1f
	pacia	x1, x2
	b	2f
1:	pacdb	x1, x2
#endif
2:	msr	daif, x9
	stp	x1, x3, [x10]
	ret
SYM_FUNC_END(xom_link_step)
