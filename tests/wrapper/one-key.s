// Functions for the audit of code with one key. It must find each bad one, and nothing in the good ones.
	.macro	sign_for, top, pointer=x16, modifier=x17
	mov	\modifier, x1
	movk	\modifier, #\top, lsl #48
	pacia	\pointer, \modifier
	.endm

	.macro	move, from, to
	mov	x17, x0
	movk	x17, #\from, lsl #48
	autia	x16, x17
	mvn	x17, x16, asr #48
	cbz	x17, .+8
	udf	#0x584d
	sign_for \to
	.endm

	.text
bad_task_key:
	mov	x17, #7
	pacdb	x16, x17
bad_compilers_return:
	paciasp
bad_papers_return:
	adr	x16, .
	mov	x17, sp
	bfi	x16, x17, #32, #32
	pacia	x30, x16
bad_return_as_member:
	sign_for 0x4000, x30, x16
bad_member_as_return:
	sign_for 0x8000
bad_no_space:
	sign_for 0x0200
bad_uncovered_register:
	sign_for 0x4000, x16, x9
bad_changed_afterwards:
	movk	x17, #0x4000, lsl #48
	add	x17, x17, x0
	pacia	x16, x17
bad_entered_halfway:
	cbz	x0, 1f
	movk	x17, #0x4000, lsl #48
1:	pacia	x16, x17
bad_data_made_function:
	move	0x4000, 0x1000
bad_branch_to_data:
	orr	x16, x8, #1 << 55
	mov	x17, x0
	movk	x17, #0x4000, lsl #48
	braa	x16, x17
bad_signs_argument:
	mov	x16, x0
	sign_for 0x1000
good_numbered_return:
	add	x16, sp, #1
	movk	x16, #0x8000, lsl #48
	pacia	x30, x16
good_addressed_return:
	adr	x16, .
	mov	w17, wsp
	eor	x16, x16, x17, lsl #28
	pacia	x30, x16
good_data:
	mov	x16, x0
	sign_for 0x4000
good_move:
	move	0x1000, 0x3fff
good_sum:
	and	x16, x13, #(1 << 60) - 1
	orr	x16, x16, #7 << 60
	orr	x17, x14, #0xffff << 48
	pacia	x17, x16
	ret

	.ident "xomvisor: every indirect branch authenticates"
	.ident "xomvisor: one key"
	.section .modinfo, "a"
