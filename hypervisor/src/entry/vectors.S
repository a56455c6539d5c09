// Exceptions. mod.rs supplies the names in braces. SP is at the top of the stack when one comes
// from the guest, and nothing interrupts EL2, so memory below SP is safe to use.

.macro each_pair op
	\op	x2, x3, [sp, #8 * 2]
	\op	x4, x5, [sp, #8 * 4]
	\op	x6, x7, [sp, #8 * 6]
	\op	x8, x9, [sp, #8 * 8]
	\op	x10, x11, [sp, #8 * 10]
	\op	x12, x13, [sp, #8 * 12]
	\op	x14, x15, [sp, #8 * 14]
	\op	x16, x17, [sp, #8 * 16]
	\op	x18, x19, [sp, #8 * 18]
	\op	x20, x21, [sp, #8 * 20]
	\op	x22, x23, [sp, #8 * 22]
	\op	x24, x25, [sp, #8 * 24]
	\op	x26, x27, [sp, #8 * 26]
.endm

// The place of x29 and x30 in the frame, before SP has moved.
.set LAST_PAIR, 8 * 29 - {FRAME_SIZE}
// The syndrome's Rt field, and the bit of op2 that tells TTBR1_EL1 from TTBR0_EL1.
.set RT, 31 << 5
.set TTBR1_BIT, 17

.macro resume_guest
	eret
	dsb	nsh				// Stops straight-line speculation.
	isb
.endm

// An entry of \size bytes for each source register. The last three are ours, or XZR.
.macro for_each_source entry, register, size
.irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28
	\entry	\register, x\n
	.balign	\size
.endr
.rept 3
	b	guest_trap
	.balign	\size
.endr
.endm

.macro ttbr0_from register, source
	msr	\register, \source
	b	written
.endm

.macro ttbr1_from register, source
	eor	x30, x30, \source
	tst	x30, #{TTBR_TABLE}
	b.ne	guest_trap
	msr	\register, \source
	b	written
.endm

// Interrupts and SErrors are routed to EL1, so only one slot is ever taken from the guest.
// \ttbr0 and \ttbr1 are what the guest's two registers are called.
.macro vector_table name, ttbr0, ttbr1
.balign 2048
.global \name
\name:
.rept 4
	b	own_fault
	.balign	128
.endr

// A synchronous exception at EL2. Only a walk of the guest's tables may take one.
	adr	x4, walk_instruction
	mrs	x5, elr_el2
	cmp	x4, x5
	b.eq	walk_aborted
.rept 4
	b	own_fault
	.balign	128
.endr

// A context switch's writes are made here, with two registers and no lock: any to TTBR0_EL1, and one
// to TTBR1_EL1 that keeps its table. All else goes to Rust.
	stp	x29, x30, [sp, #LAST_PAIR]
	mrs	x30, esr_el2
.ifdef KEY_CALL
	key_call
.endif
	ldr	w29, {TTBR0_SYNDROME}
	eor	w30, w30, w29
	tbnz	w30, #TTBR1_BIT, 1f
	tst	w30, #~RT
	b.ne	guest_trap
	adr	x29, \name\()_write_ttbr0
	add	x29, x29, x30, lsr #2
	br	x29
1:	eor	w30, w30, #1 << TTBR1_BIT
	tst	w30, #~RT
	b.ne	guest_trap
	adr	x29, \name\()_write_ttbr1
	add	x29, x29, x30
	mrs	x30, \ttbr1
	br	x29
.org \name + 9 * 128
.rept 7
	b	own_fault
	.balign	128
.endr

\name\()_write_ttbr1:
	for_each_source ttbr1_from, \ttbr1, 32
\name\()_write_ttbr0:
	for_each_source ttbr0_from, \ttbr0, 8
.endm

.text
	vector_table vectors, ttbr0_el1, ttbr1_el1
	vector_table vhe_vectors, s3_5_c2_c0_0, s3_5_c2_c0_1	// TTBR0_EL12 and TTBR1_EL12

// SPSR_EL2 stays as it is. BTYPE cannot be set at an MSR in a guarded page, and SS only makes a stock
// kernel's debugger step one instruction more.
written:
	mrs	x29, elr_el2
	add	x29, x29, #4
	msr	elr_el2, x29
	ldr	x29, [sp]			// This CPU's count of these exits.
	add	x29, x29, #1
	str	x29, [sp]
	ldp	x29, x30, [sp, #LAST_PAIR]
	resume_guest

guest_trap:
	stp	x0, x1, [sp, #-{FRAME_SIZE}]!
	each_pair stp
	str	x28, [sp, #8 * 28]
	mov	x0, sp
	bl	{handle_trap}
	each_pair ldp
	ldr	x28, [sp, #8 * 28]
	ldp	x29, x30, [sp, #8 * 29]
	str	xzr, [sp, #8 * 18]		// The setter builds keys in x18.
	ldp	x0, x1, [sp], #{FRAME_SIZE}
	resume_guest

// A fault in the hypervisor, perhaps on a guard page: report it from an empty stack.
own_fault:
	mrs	x0, tpidr_el2
	mov	sp, x0
	b	{report_own_fault}
