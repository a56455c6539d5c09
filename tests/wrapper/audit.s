// Functions for the audit. It must find each bad one, and nothing in the good ones.
	.text
bad_one_path:
	cbz	x1, 1f
	ldr	x0, [x2]
1:	pacia	x0, x1
	ret
bad_via_copy:
	ldp	x3, x4, [sp]
	add	x5, x4, #8
	csel	x0, xzr, x5, eq
	pacdb	x0, x1
	ret
bad_stripped:
	ldr	x0, [x0]
	xpaci	x0
	paciza	x0
	ret
bad_hint_space:
	ldar	x2, [x0]
	mov	x17, x2
	pacib1716
	ret
bad_plain_frame:
	stp	x29, x30, [sp, #-16]!
	ldp	x29, x30, [sp], #16
	ret
bad_shrink_wrapped:
	tbz	x0, #0, 1f
	pacibsp
1:	str	x30, [sp, #-16]!
	ret
bad_never_authenticates:
	pacibsp
	stp	x29, x30, [sp, #-16]!
	ldp	x29, x30, [sp], #16
	ret
bad_strips_its_return:
	pacibsp
	str	x30, [sp, #-16]!
	ldr	x30, [sp], #16
	xpaclri
	ret
bad_tail_call:
	pacibsp
	stp	x29, x30, [sp, #-16]!
	ldp	x29, x30, [sp], #16
	b	elsewhere
bad_call_result:
	bl	elsewhere
	mov	x2, x0
	pacia	x2, x19
	udf	#0
bad_signs_again:
	ldr	x0, [x0]
	autdb	x0, x1
	pacdb	x0, x2
	ret
bad_callee_signs_again:
	ldp	x29, x30, [sp], #16
	autibsp
	br	x16
bad_frame_pointer:
	bl	elsewhere
	mov	sp, x29
	udf	#0
bad_saved_sp:
	ldr	x1, [x0]
	add	sp, x1, #16
	ret
good_argument:
	ldr	x1, [x1]
	pacia	x0, x1
	ret
good_checked_by_a_test:
	ldr	x0, [x0]
	autdb	x0, x1
	mvn	x1, x0, asr #48
	cbz	x1, 1f
	udf	#0
1:	pacdb	x0, x2
	ret
good_tail_call:
	ldp	x29, x30, [sp], #16
	autibsp
	ldr	wzr, [x30]
	b	elsewhere
good_checked_by_a_load:
	ldr	x0, [x0]
	autdb	x0, x1
	ldr	xzr, [x0]
	pacdb	x0, x2
	ret
good_overwritten:
	ldr	x0, [x0]
	adr	x0, good_argument
	pacia	x0, x1
	ret
good_other_path:
	cbz	x1, 1f
	ldr	x0, [x2]
	ret
1:	pacia	x0, x1
	ret
good_fills_the_predictor:
	mov	x0, x30
	bl	. + 4
	mov	x30, x0
	ret
good_hint_space_frame:
	mov	x17, x30
	pacib1716
	mov	x30, x17
	stp	x29, x30, [sp, #-16]!
	ret

// It is held to the rules for a module.
	.section .modinfo, "a"
