// Functions for the audit's rules about exceptions. It must find each bad one, and nothing in the good ones.
	.macro	function, name
	.type	\name, @function
\name:
	.endm

	.macro	end_of, name
	.size	\name, . - \name
	.endm

	.macro	mask
	mrs	x9, daif
	msr	daifset, #0xf
	.endm

	.macro	check, pointer, scratch
	mvn	\scratch, \pointer, asr #48
	cbz	\scratch, .+8
	udf	#0x584d
	.endm

	.text
bad_lr_across_a_store:
	mask
	mov	x11, x30
	str	xzr, [x0]
	mov	x30, x11
	ret
bad_lr_across_a_vector_load:
	mask
	mov	x11, x30
	ld1	{v0.16b}, [x0]
	ret	x11
bad_lr_across_cache_maintenance:
	mask
	mov	x11, x30
	dc	zva, x0
	ret	x11
bad_lr_with_interrupts_on:
	mov	x11, x30
	ret	x11
bad_lr_in_a_vector_register:
	fmov	d0, x30
	fmov	x30, d0
	ret
bad_sp_from_a_system_register:
	mask
	mrs	x0, tpidr_el1
	mov	sp, x0
	ret
bad_signs_an_argument:
	pacia	x0, x1
	ret
bad_loads_the_signature_late:
	mask
	ldr	x17, [x0]
	pacia	x17, x16
	ldr	x1, [x0, #8]
	cmp	x17, x1
	ret
bad_returns_the_signature:
	mask
	mov	x18, #1
	ldr	x0, [x0]
	pacia	x0, x16
	mov	x18, xzr
	ret
bad_ignores_the_comparison:
	mask
	mov	x18, #1
	ldp	x1, x2, [x0]
	mov	x17, x1
	pacia	x17, x16
	cmp	x17, x2
	mov	x17, xzr
	mov	sp, x1
	mov	x18, xzr
	ret
bad_goes_on_after_a_failure:
	mask
	mov	x18, #1
	ldp	x17, x2, [x0]
	pacia	x17, x16
	cmp	x17, x2
	b.eq	1f
	mov	x17, xzr
1:	mov	x18, xzr
	ret
bad_tail_call:
	mov	x11, x30
	mov	x30, x11
	b	elsewhere
bad_conditional_tail_call:
	ldr	x30, [sp]
	cbz	x0, good_has_a_barrier
	udf	#0
bad_modifier_of_a_return:
	autia	x30, x1
	ret
bad_probes_by_a_load:
	mov	x16, sp
	autia	x30, x16
	ldr	wzr, [x30]
	ret
bad_authenticates_elsewhere:
	autia	x8, x16
	check	x8, x17
	ret
	function bad_ends_in_a_trap
	brk	#0x800
	end_of	bad_ends_in_a_trap
	function bad_ends_in_a_call
	bl	panic
	end_of	bad_ends_in_a_call
	function bad_ends_in_padding
	cbz	x0, 1f
	ret
1:	nop
	end_of	bad_ends_in_padding
	udf	#0
good_lr_without_an_access:
	mask
	mov	x11, x30
	add	x0, x0, #1
	mov	x30, x11
	msr	daif, x9
	ret
good_lr_in_a_signed_register:
	mov	x16, x30
	str	xzr, [x0]
	mov	x30, x16
	ret
good_lr_while_marked:
	mask
	mov	x18, #1
	mov	x11, x30
	str	xzr, [x0]
	mov	x30, x11
	mov	x18, xzr
	ret
good_checks_by_signing:
	mask
	mov	x18, #1
	ldp	x1, x2, [x0]
	mov	x17, x1
	pacia	x17, x16
	cmp	x17, x2
	b.ne	1f
	mov	sp, x1
	mov	x18, xzr
	ret
1:	udf	#0x584d
good_checked_return:
	mov	x16, sp
	autia	x30, x16
	check	x30, x16
	b	elsewhere
	function good_stops_after_a_trap
	brk	#0x800
	udf	#0
	end_of	good_stops_after_a_trap
	function good_has_a_barrier
	ret
	dsb	nsh
	isb
	end_of	good_has_a_barrier

	.ident "xomvisor: return addresses are signed, by rules 2"
	.section .modinfo, "a"
