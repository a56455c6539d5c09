// What the assembly files share. The compiler may assemble two users of this as one file.
.ifndef SHARED_MACROS
.set SHARED_MACROS, 1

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

.endif
