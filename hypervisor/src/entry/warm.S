// How every CPU but the first starts at EL2, and how any resumes. mod.rs supplies the names in braces.

.set NO_E2H0_BIT, 27
.set E2H_BIT, 34

// Puts EL2 in a known state with its MMU off, as the CPU whose `Local` is at \local.
.macro init_el2 local, vectors, vhe_vectors, tmp
	mov_32	\tmp, {SCTLR_MMU_OFF}
	msr	sctlr_el2, \tmp
	isb
	// HCR_EL2.E2H is set if ID_AA64MMFR4_EL1.E2H0 is negative. A CPU that predates that field may have it stuck at
	// one all the same, so all else goes by what HCR_EL2 then holds.
	mrs	\tmp, s3_0_c0_c7_4
	ubfx	\tmp, \tmp, #NO_E2H0_BIT, #1
	lsl	\tmp, \tmp, #E2H_BIT
	orr	\tmp, \tmp, #{HCR_AT_RESET}
	msr	hcr_el2, \tmp
	isb
	// Under another hypervisor it may even read as zero. FAR_EL1 is then a name for FAR_EL2.
	msr	far_el1, xzr
	isb
	mov	\tmp, #1
	msr	far_el2, \tmp
	isb
	mrs	\tmp, far_el1
	cbz	\tmp, 6f
	mrs	\tmp, hcr_el2
	orr	\tmp, \tmp, #1 << E2H_BIT
	msr	hcr_el2, \tmp
	isb
6:	mrs	\tmp, hcr_el2
	tbnz	\tmp, #E2H_BIT, 7f
	adr_l	\tmp, \vectors
	b	8f
7:	adr_l	\tmp, \vhe_vectors
8:	msr	vbar_el2, \tmp
	msr	tpidr_el2, \local
	isb
.endm

.text

// Where firmware starts or resumes a CPU. x0 is its `Local`. The MMU is off.
.global warm_entry
warm_entry:
	msr	daifset, #0xf
	msr	spsel, #1
	init_el2 x0, vectors, vhe_vectors, x1
	mov	sp, x0
	bl	enable_mmu
	b	{warm_start}
