/* SPDX-License-Identifier: GPL-2.0 */
/*
 * One signature for six words. docs/integrity.md has the argument for its strength.
 */
#include <linux/linkage.h>
#include <asm/asm-offsets.h>
#include <asm/assembler.h>
#include <asm/memory.h>

#include "context.S"

/* The secret sum has this many parts, of 15 bits each. */
#define PARTS		7
/* Odd, and below every error value, so that nothing else ever signs these pointers. */
#define POINTER(n)	(-0x1001 - 2 * (n))

	.section ".entry.text", "ax"

/*
 * x17 = the signature of x4 to x9. DAIF must be masked, so that the sum is never
 * saved. Clobbers x12 to x14 and x16, and leaves nothing secret in them.
 */
SYM_CODE_START(xom_mac)
	.set	.Lnumber, 0
	.rept	PARTS
	mov	x12, xzr
	.irp	word, x4, x5, x6, x7, x8, x9
	mov	x17, #POINTER(.Lnumber)
	xom_sign_x17 ib, \word
	eor	x12, x12, x17
	.set	.Lnumber, .Lnumber + 1
	.endr
	/* Shift its top 16 bits, where signatures are, into x14:x13. */
	extr	x14, x14, x13, #48
	extr	x13, x13, x12, #48
	.endr

	/* Three parts make a kernel pointer, and four the modifier. */
	orr	x17, x14, #0xffff << 48
	xom_sign_x17 ib, x13
	lsr	x17, x17, #48
	.irp	secret, x12, x13, x14, x16
	mov	\secret, xzr
	.endr
	ret
SYM_CODE_END(xom_mac)
