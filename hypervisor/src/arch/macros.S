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

.endif
