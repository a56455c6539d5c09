// Functions for the audit of indirect branches. It must find each bad one, and nothing in the good ones.
	.text
bad_call:
	blr	x8
bad_jump:
	ldr	x16, [x0]
	br	x16
bad_unbounded_switch:
	adrp	x17, bad_call
	add	x17, x17, :lo12:bad_call
	ldrsw	x16, [x17, x16, lsl #2]
	adr	x17, .
	add	x16, x17, x16
	br	x16
bad_no_type:
	orr	x16, x8, #1 << 55
	braaz	x16
bad_other_key:
	orr	x16, x8, #1 << 55
	mov	x17, #7
	brab	x16, x17
bad_lower_half:
	mov	x16, x8
	mov	x17, #7
	braa	x16, x17
bad_uncovered_register:
	orr	x8, x8, #1 << 55
	mov	x17, #7
	braa	x8, x17
bad_loaded_modifier:
	orr	x16, x8, #1 << 55
	ldr	x17, [sp]
	braa	x16, x17
bad_entered_halfway:
	cbz	x0, 1f
	orr	x16, x8, #1 << 55
	mov	x17, #7
1:	braa	x16, x17
bad_signs_argument:
	mov	x16, x0
	mov	x17, #7
	pacia	x16, x17
	ret
bad_signs_in_the_open:
	adr	x8, bad_call
	mov	x17, #7
	pacia	x8, x17
	ret
good_call:
	orr	x16, x8, #1 << 55
	mov	x17, #7
	blraa	x16, x17
	udf	#0
good_member:
	orr	x17, x17, #1 << 55
	mov	x16, x0
	movk	x16, #0x1234, lsl #48
	braa	x17, x16
good_switch:
	cmp	x16, #4
	csel	x16, x16, xzr, ls
	adrp	x17, bad_call
	add	x17, x17, :lo12:bad_call
	ldrsw	x16, [x17, x16, lsl #2]
	adr	x17, .
	add	x16, x17, x16
	br	x16
good_veneer:
	adrp	x16, bad_call
	add	x16, x16, :lo12:bad_call
	br	x16
good_move:
	ldr	x16, [x0]
	mov	x17, #7
	autia	x16, x17
	mvn	x17, x16, asr #48
	cbz	x17, .+8
	udf	#0x584d
	mov	x17, x1
	movk	x17, #0x1234, lsl #48
	pacia	x16, x17
	ret

	.ident "xomvisor: every indirect branch authenticates"
	.section .modinfo, "a"
