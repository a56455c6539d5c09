// SPDX-License-Identifier: MIT OR Apache-2.0
// A seed: a module with one of each thing that a manifest describes.
	.section .modinfo, "a"
	.section .gnu.linkonce.this_module, "aw"
	.quad	start@AUTH(ia, 7)

	.text
start:	bl	function
	adrp	x0, key
	add	x0, x0, :lo12:key
site:	nop
other:	b	start

	.section .init.text, "ax"
	.balign	4
first:	b	start

	.section .rodata, "a"
	.byte	0
	.quad	first, start@AUTH(ia, 8, addr)

	.section .altinstructions, "a"
	.long	site - ., other - .
	.hword	70
	.byte	4, 4

	.section __ex_table, "a"
	.balign	4
	.long	first - ., first - ., 0, start - ., other - ., 0

	.section __jump_table, "aw"
	.long	site - ., other - .
	.quad	key - .
