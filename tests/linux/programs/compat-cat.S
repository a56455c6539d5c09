/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/* A 32-bit task that copies one read of its input to its output. */
	.arm
	.global	_start
_start:
	sub	sp, sp, #1024
	mov	r0, #0
	mov	r1, sp
	mov	r2, #1024
	mov	r7, #3		@ read
	svc	#0
	mov	r2, r0
	mov	r0, #1
	mov	r7, #4		@ write
	svc	#0
	mov	r0, #0
	mov	r7, #1		@ exit
	svc	#0
