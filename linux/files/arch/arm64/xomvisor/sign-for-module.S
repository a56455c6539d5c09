/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The one place after lockdown that signs an address from writable memory.
 *
 * It asks the hypervisor first, with exceptions masked so that the answer cannot be
 * altered. So it signs only under modules = "verify", where an adversary could bring
 * code of its own to sign with.
 */
#include <linux/linkage.h>
#include <asm/assembler.h>
#include <asm/xomvisor-abi.h>

	.arch_extension pauth
	.text

/* u64 xom_sign_for_module(u64 address, u64 modifier, bool is_data): 0 if it may not. */
SYM_FUNC_START(xom_sign_for_module)
	mrs	x9, daif
	msr	daifset, #0xf
	mov	x10, x0
	mov	x11, x1
	mov	w12, w2
	mov_q	x0, XOM_CALL_QUERY
	mov	x1, #XOM_QUERY_MODULES
	hvc	#0
	/* XOM_OK and XOM_MODULES_VERIFY are both zero. */
	orr	x1, x0, x1
	mov	x0, xzr
	cbnz	x1, 2f
	mov	x0, x10
#ifdef CONFIG_XOMVISOR_B_KEYS
	tbz	w12, #0, 1f
	pacdb	x0, x11
	b	2f
#endif
1:	pacia	x0, x11
2:	msr	daif, x9
	ret
SYM_FUNC_END(xom_sign_for_module)
