// How the first CPU starts. mod.rs supplies the names in braces.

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
