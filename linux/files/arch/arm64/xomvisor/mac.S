/* SPDX-License-Identifier: GPL-2.0 */
/*
 * One signature for six words. docs/integrity.md has the argument for its strength.
 */
#include <linux/linkage.h>
#include <asm/asm-offsets.h>
#include <asm/assembler.h>
#include <asm/memory.h>
#include <asm/xomvisor-saved-state.S>

/*
 * Adds one of the seven terms of a word to 16 bits of \sum. The word's high half is in
 * the modifier, and its low half in x12. The pointer has as many zeros above that as
 * there are terms before this one.
 */
	.macro	add_term, number, sum, shift
	orr	x17, x12, #~0 << (32 + \number)
	xom_sign_x17 ib
	eor	\sum, \sum, x17, lsr #\shift
	.endm

	.macro	add_word, number
	lsr	x16, x\number, #32
	movk	x16, #XOM_CONSTANT_FRAME_WORD + \number - 4, lsl #48
	mov	w12, w\number
	add_term 0, x13, 0
	add_term 1, x13, 16
	add_term 2, x13, 32
	add_term 3, x13, 48
	add_term 4, x14, 16
	add_term 5, x14, 32
	add_term 6, x14, 48
	.endm

	.section ".entry.text", "ax"

/*
 * x17 = the signature of x4 to x9. An exception must be fatal, so that the sum is never
 * saved. Clobbers x12 to x14 and x16, and leaves nothing secret in them.
 */
SYM_CODE_START(xom_mac)
	mov	x13, xzr
	mov	x14, xzr
	.irp	number, 4, 5, 6, 7, 8, 9
	add_word \number
	.endr

	/* Bit 7 of each part is no signature. The top four bits move there, and make room. */
	.irp	part, 0, 1, 2, 3
	lsr	x12, x13, #60 + \part
	bfi	x13, x12, #16 * \part + 7, #1
	.endr

	/* Four parts make the modifier, and three a kernel pointer. */
	and	x16, x13, #(1 << 60) - 1
	orr	x16, x16, #XOM_SPACE_FRAME_SUM << 60
	orr	x17, x14, #~((1 << VA_BITS) - 1)
	xom_sign_x17 ib
	lsr	x17, x17, #48
	.irp	secret, x12, x13, x14, x16
	mov	\secret, xzr
	.endr
	ret
SYM_CODE_END(xom_mac)
