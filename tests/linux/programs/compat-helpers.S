/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * A 32-bit task that asks of the kernel what old programs do: a helper at a fixed address,
 * as on armel, and a load of two words that is not aligned. Its status is 0 if both work.
 */
	.arm
	.global	_start
_start:
	ldr	r0, =0x1234
	ldr	r7, =0xf0005	@ set_tls
	svc	#0
	ldr	r1, =0xffff0fe0	@ __kuser_get_tls
	mov	lr, pc
	mov	pc, r1
	sub	r1, sp, #15
	ldm	r1, {r2, r3}
	ldr	r1, =0x1234
	subs	r0, r0, r1
	movne	r0, #1
	mov	r7, #1		@ exit
	svc	#0
