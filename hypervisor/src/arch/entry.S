// How a CPU starts at EL2, and first enters the guest. entry.rs supplies the names in braces.

.macro adr_l reg, symbol
	adrp	\reg, \symbol
	add	\reg, \reg, :lo12:\symbol
.endm

.macro mov_32 reg, value
	movz	\reg, #(\value) & 0xffff
	movk	\reg, #(\value) >> 16, lsl #16
.endm

// Empties the stack of the CPU whose index is in \index.
.macro reset_stack index, tmp
	adr_l	\tmp, __stacks + {STACK_TOP}
	add	\tmp, \tmp, \index, lsl #{STACK_SHIFT}
	mov	sp, \tmp
.endm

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

// Applies a data cache operation to all of the hypervisor's memory. Clobbers x9 to x12.
.macro maintain_image op
	mrs	x11, ctr_el0
	ubfx	x11, x11, #16, #4		// DminLine
	mov	x12, #4
	lsl	x12, x12, x11
	adr_l	x9, __start
	adr_l	x10, __end
9:	dc	\op, x9
	add	x9, x9, x12
	cmp	x9, x10
	b.lo	9b
	dsb	sy
.endm

// Linux's arm64 Image header.
.section .head, "ax"
.global __start
__start:
	b	cold_entry
	.long	0
	.quad	{LOAD_OFFSET}
	.long	__end - __start, 0
	.quad	{HEADER_FLAGS}
	.quad	0, 0, 0
	.ascii	"ARM\x64"
	.long	0

// x0 is the device tree. The MMU is off.
cold_entry:
	msr	daifset, #0xf
	msr	spsel, #1
	mov	x1, xzr
	mrs	x2, currentel
	cmp	x2, #(2 << 2)
	b.ne	1f				// Rust reports this, and needs none of EL2 to do so.
	init_el2 x1, x2
1:	reset_stack x1, x2
	maintain_image civac			// No dirty line may land on what we write.

	// Every relocation is R_AARCH64_RELATIVE: a place, a type and an addend.
	adr	x1, __start
	adr_l	x2, __relocations
	adr_l	x3, __relocations_end
2:	cmp	x2, x3
	b.hs	3f
	ldr	x5, [x2, #16]
	ldr	x4, [x2], #24
	add	x5, x5, x1
	str	x5, [x1, x4]
	b	2b

3:	adr_l	x2, __zeroed
	adr_l	x3, __pool
4:	stp	xzr, xzr, [x2], #16
	cmp	x2, x3
	b.lo	4b
	b	{cold_start}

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

// The boot CPU wrote its tables and stack past the cache, which may hold stale copies.
.global enable_mmu_first
enable_mmu_first:
	dsb	sy
	maintain_image ivac
enable_mmu:
	adr_l	x9, {MMU_REGISTERS}
	ldp	x10, x11, [x9]
	msr	ttbr0_el2, x10
	msr	tcr_el2, x11
	mov	x10, #{MAIR}
	msr	mair_el2, x10
	isb
	tlbi	alle2
	ic	iallu
	dsb	nsh
	isb
	mov_32	x10, {SCTLR_MMU_ON}
	msr	sctlr_el2, x10
	isb
	ret

// Enters the guest at ELR_EL2 with x0, and nothing of ours in any other register.
// If x1 is not zero, first wipes this CPU's stack, in memory as well as in the cache.
.global enter_guest
enter_guest:
	mrs	x2, tpidr_el2
	reset_stack x2, x3
	cbz	x1, 2f
	mov	x2, #{STACK_SIZE}
	sub	x2, x3, x2
1:	stp	xzr, xzr, [x2]
	dc	cvac, x2
	add	x2, x2, #16
	cmp	x2, x3
	b.lo	1b
	dsb	sy
2:
.irp n, 1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30
	mov	x\n, xzr
.endr
	eret
	dsb	nsh				// Stops straight-line speculation.
	isb

.section .stacks, "aw", @nobits
	.skip	{STACK_STRIDE} * {MAX_CPUS}
