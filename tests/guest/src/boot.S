// The header, the page tables, CPU start, and catching exceptions.

.arch armv8.3-a

.macro adr_l reg, symbol
	adrp	\reg, \symbol
	add	\reg, \reg, :lo12:\symbol
.endm

.macro mov_64 reg, value
	movz	\reg, #:abs_g3:\value
	movk	\reg, #:abs_g2_nc:\value
	movk	\reg, #:abs_g1_nc:\value
	movk	\reg, #:abs_g0_nc:\value
.endm

.macro export name
	.global	\name
\name:
.endm

.macro declare place, kind
	.pushsection .sites, "a"
	.long	\place - . + \kind
	.popsection
.endm

// An instruction that the verifier would reject if it were not declared.
.macro declared instruction:vararg
	declare	.Lsite\@, {SITE_INSTRUCTION}
.Lsite\@:
	\instruction
.endm

declare vectors, {SITE_VECTORS}
declare secondary_entry, {SITE_CPU_START}
declare resume_entry, {SITE_CPU_RESUME}

.set TABLE, 0x3
.set PAGE, 0x703			// Accessed, inner shareable, attribute 0.
.set RAM_BLOCK, 0x701
.set DEVICE_BLOCK, 0x705		// Attribute 1.
.set MAIR, 0x04ff
.set TCR, 0x4b5503510			// Two 48-bit halves, 4 KiB pages, the ASID in TTBR1.
.set STACK_SHIFT, 14

.section .head, "ax"
export image_start
	b	primary_entry
	.long	0
	.quad	0
	.long	image_end - image_start, 0
	.quad	0xa, 0, 0, {MARK}
	.ascii	"ARM\x64"
	.long	0

	.quad	{MAGIC}
	.long	{VERSION}, {SIZE}, {FLAGS}
.irp symbol, image_end, boot_flags, {set_keys}, text_start, text_end, rodata_start, rodata_end, init_start, init_end, idmap_start, idmap_end, jump_table, jump_table_end, sites, sites_end
	.long	\symbol - image_start
.endr
	// The extension asks for nothing, unless a test fills it in.
	.org	image_start + 64 + {SIZE}

.macro link parent, index, child
	adrp	x2, \parent
	adrp	x3, \child
	orr	x3, x3, #TABLE
	str	x3, [x2, #8 * \index]
.endm

.section .init, "ax"
primary_entry:
	// The image, in pages.
	link	kernel_root, 256, kernel_level1
	link	kernel_level1, 0, kernel_level2
	link	kernel_level2, 0, kernel_level3
	adrp	x1, image_start
	adrp	x2, kernel_level3
	adrp	x3, image_end
	add	x4, x1, #PAGE
1:	str	x4, [x2], #8
	add	x4, x4, #4096
	cmp	x4, x3
	b.lo	1b

	// Physical memory, at its own address and in the linear map. Devices lie below the image's
	// gigabyte and above the first 16.
	link	user_root, 0, physical_level1
	link	kernel_root, 0, physical_level1
	adrp	x2, physical_level1
	mov	x3, #0
2:	mov	x4, #RAM_BLOCK
	mov	x5, #DEVICE_BLOCK
	cmp	x3, x1, lsr #30
	ccmp	x3, #16, #2, hs
	csel	x4, x4, x5, lo
	orr	x4, x4, x3, lsl #30
	str	x4, [x2, x3, lsl #3]
	add	x3, x3, #1
	tbz	x3, #9, 2b

	mov	x19, #0
	mov_64	x20, {primary}
	b	enable_mmu

export init_code
	ret

.section .idmap, "ax"
// x0 is the CPU's number.
export resume_entry
	nop
export secondary_entry
	mov	x19, x0
	adrp	x1, image_start
	mov_64	x20, {secondary}
enable_mmu:
	mov	x2, #MAIR
	msr	mair_el1, x2
	mov_64	x2, TCR
	msr	tcr_el1, x2
	adrp	x2, user_root
	msr	ttbr0_el1, x2
	adrp	x2, kernel_root
	msr	ttbr1_el1, x2
	mov_64	x2, {SCTLR_ON}
	isb
	declared msr sctlr_el1, x2
	isb
	mov_64	x2, enter_rust
	br	x2

.section .stubs, "ax"
enter_rust:
	adr_l	x2, vectors
	declared msr vbar_el1, x2
	adr_l	x2, stacks + (1 << STACK_SHIFT)
	mov_64	x3, {FAR_STACKS}
	add	x3, x3, x1
	cmp	x19, #{STACKS}
	csel	x2, x2, x3, lo
	add	x2, x2, x19, lsl #STACK_SHIFT
	mov	sp, x2
	isb
	br	x20

// x0 is the mailbox's words. Returns here even if the call takes an exception.
export guarded_call
	stp	x0, x30, [sp, #-16]!
	mov	x9, sp
	msr	tpidr_el1, x9
	ldp	x3, x4, [x0, #32]
	ldp	x1, x2, [x0, #16]
	ldp	x9, x0, [x0]
	blr	x9
	mov	x10, xzr
	mov	x11, xzr
	mov	x12, xzr
	mov	x13, xzr
	b	1f
caught:
	mrs	x13, sctlr_el1
	mrs	x10, esr_el1
	mrs	x11, far_el1
	mrs	x12, elr_el1
	mrs	x9, tpidr_el1
	mov	sp, x9
1:	ldp	x9, x30, [sp], #16
	stp	x10, x11, [x9]
	stp	x12, x13, [x9, #16]
	stp	x0, x1, [x9, #32]
	stp	x2, x3, [x9, #48]
	ret

// Like Linux, takes the kernel's keys on every entry from EL0.
from_el0:
	adrp	x9, boot_flags
	ldr	x9, [x9, :lo12:boot_flags]
	cbz	x9, caught			// No hypervisor, so perhaps no PAuth either.
	bl	{set_keys}
	isb
	b	caught

.balign 2048
export vectors
.rept 8
	b	caught
	.balign	128
.endr
.rept 8
	b	from_el0
	.balign	128
.endr

.section .pages, "a"
.balign 4096
export constant_page
	.skip	4096
export boot_flags
	.quad	0
// A test that sets the descriptor's flag for this also fills in a key.
export approver
	.skip	64
	.long	exports - ., exports_end - ., constant_page - ., 8
export exports
	.quad	load, 1f, 0
exports_end:
1:	.asciz	"load"

.section .data.pages, "aw"
.balign 4096
.irp table, user_root, physical_level1, kernel_root, kernel_level1, kernel_level2, kernel_level3
export \table
	.skip	4096
.endr
// For tests to fill as they like.
export scratch
	.skip	4096 * 32
stacks:
	.skip	{STACKS} << STACK_SHIFT
