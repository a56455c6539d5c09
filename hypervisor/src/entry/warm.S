// How every CPU but the first starts at EL2, and how any resumes. mod.rs supplies the names in braces.

// Puts EL2 in a known state with its MMU off, as the CPU whose `Local` is at \local.
.macro init_el2 local, vectors, tmp
	mov_32	\tmp, {SCTLR_MMU_OFF}
	msr	sctlr_el2, \tmp
	mov	\tmp, #{HCR_AT_RESET}
	msr	hcr_el2, \tmp
	adr_l	\tmp, \vectors
	msr	vbar_el2, \tmp
	msr	tpidr_el2, \local
	isb
.endm

.text

// Where firmware starts or resumes a CPU. x0 is its `Local`. The MMU is off.
.global warm_entry
warm_entry:
	msr	daifset, #0xf
	msr	spsel, #1
	init_el2 x0, vectors, x1
	mov	sp, x0
	bl	enable_mmu
	b	{warm_start}
