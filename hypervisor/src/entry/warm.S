// How every CPU but the first starts at EL2, and how any resumes. mod.rs supplies the names in braces.

// Puts EL2 in a known state with its MMU off, as CPU \index.
.macro init_el2 index, tmp
	mov_32	\tmp, {SCTLR_MMU_OFF}
	msr	sctlr_el2, \tmp
	mov	\tmp, #{HCR_AT_RESET}
	msr	hcr_el2, \tmp
	adr_l	\tmp, vectors
	msr	vbar_el2, \tmp
	msr	tpidr_el2, \index
	isb
.endm

.text

// Where firmware starts or resumes a CPU. x0 is its index. The MMU is off.
.global warm_entry
warm_entry:
	msr	daifset, #0xf
	msr	spsel, #1
	init_el2 x0, x1
	reset_stack x0, x1
	bl	enable_mmu
	b	{warm_start}
