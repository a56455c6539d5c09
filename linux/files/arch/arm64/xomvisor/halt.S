/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Where a fatal exception ends. The hypervisor reports it, since the kernel cannot.
 */
#include <linux/linkage.h>
#include <asm/assembler.h>
#include <asm/xomvisor-abi.h>

	.section ".entry.text", "ax"

/* x1 is one of XOM_HALT_*. */
SYM_CODE_START(xom_halt)
	mov	x18, xzr			// It may hold part of a key.
	mov_q	x0, XOM_CALL_HALT
	hvc	#0
1:	wfe
	b	1b
SYM_CODE_END(xom_halt)
