// A leaf, and a function that signs at its boundaries.
	.type	leaf,@function
leaf:
	ret
	.size	leaf, .-leaf
	.type	plain,@function
plain:
	hint #27
	stp x29, x30, [sp, #-16]!
	bl callee
	ldp x29, x30, [sp], #16
	hint #31
	ret
	.size	plain, .-plain

// A landing pad, a combined return and tail calls.
	.type	tails,@function
tails:
	bti c
	paciasp
	mov x16, x0
	stp x29, x30, [sp, #-16]!
	bl callee
	ldp x29, x30, [sp], #16
	cbz x0, .L1
	retab
.L1:
	cbz x1, .L2
	autibsp
	b other
.L2:
	autiasp
	br x16
	.size	tails, .-tails

// Shrink-wrapped, with x16 and x17 free, in use, and perhaps used by inline assembly.
	.type	free,@function
free:
	cbz x0, .L3
	pacibsp
	stp x29, x30, [sp, #-16]!
	bl callee
	ldp x29, x30, [sp], #16
	autibsp
	b .L3
.L3:
	ret
	.size	free, .-free
	.type	busy,@function
busy:
	mov w17, w0
	hint #25
	stp x29, x30, [sp, #-16]!
	bl callee
	ldp x29, x30, [sp], #16
	hint #29
	add w0, w17, #1
	ret
	.size	busy, .-busy
	.type	inline,@function
inline:
//APP
	.inst 0
	paciasp
//NO_APP
	pacibsp
	stp x29, x30, [sp, #-16]!
	bl callee
	ldp x29, x30, [sp], #16
	autibsp
//APP
	nop
//NO_APP
	ret
	.size	inline, .-inline

// Realigned stacks: a small one, a large one with x16 in use, an empty one, and one with alloca.
	.type	small,@function
small:
	pacibsp
	stp x29, x30, [sp, #-16]!
	mov x29, sp
	sub x9, sp, #112
	and sp, x9, #0xffffffffffffffc0
	bl callee
	mov sp, x29
	ldp x29, x30, [sp], #16
	autibsp
	ret
	.size	small, .-small
	.type	large,@function
large:
	pacibsp
	stp x29, x30, [sp, #-16]!
	mov x29, sp
	sub x9, sp, #1, lsl #12
	sub x9, x9, #48
	and sp, x9, #0xffffffffffffffc0
	mov x16, x0
	sub sp, x29, #16
	ldp x29, x30, [sp], #16
	autibsp
	ret
	.size	large, .-large
	.type	empty,@function
empty:
	pacibsp
	stp x29, x30, [sp, #-16]!
	mov x29, sp
	mov x9, sp
	and sp, x9, #0xffffffffffffffc0
	mov sp, x29
	ldp x29, x30, [sp], #16
	autibsp
	ret
	.size	empty, .-empty
	.type	growing,@function
growing:
	pacibsp
	stp x29, x30, [sp, #-16]!
	mov x29, sp
	sub x9, sp, #112
	and sp, x9, #0xffffffffffffffc0
	mov sp, x8
	mov sp, x29
	ldp x29, x30, [sp], #16
	autibsp
	ret
	.size	growing, .-growing

// A copy of a function that may save LR unsigned.
	.type	allowed.isra.0,@function
allowed.isra.0:
	stp x29, x30, [sp, #-16]!
	bl callee
	ldp x29, x30, [sp], #16
	ret
	.size	allowed.isra.0, .-allowed.isra.0

// Static initialisers: an IA member, a DB member with an addend, and a plain pointer.
	.data
	.xword	handler+6362761863093551104
	.section	.init.data,"aw"
	.xword	table+6362930747651129360
	.xword	table+8

// Refused: LR is saved unsigned.
	.type	unsigned,@function
unsigned:
	str x30, [sp, #-16]!
	ret
	.size	unsigned, .-unsigned

// Refused: another part has signed.
	.type	split.cold,@function
split.cold:
	autibsp
	ret
	.size	split.cold, .-split.cold

// Refused: outside any function.
	pacibsp

// Refused: a function with no end.
	.type	endless,@function
endless:
	ret

// Refused: a constant with a static initialiser.
	.section	.rodata
	.xword	handler+6362761863093551104

// Refused: the same, in a relocated constant.
	.section	.data.rel.ro
	.xword	handler+6362761863093551104

// Functions that could run on: past a trap, a call, inline assembly and an empty block.
	.type	trap,@function
trap:
	cbz x0, .L20
	brk #1
.L20:
	brk #1
	.size	trap, .-trap
	.type	dies,@function
dies:
	pacibsp
	stp x29, x30, [sp, #-16]!
	bl panic
.Lfunc_end0:
	.size	dies, .Lfunc_end0-dies
	.type	bug,@function
bug:
//APP
	brk 0x800
//NO_APP
	.cfi_endproc
	.size	bug, .-bug
	.type	unreachable,@function
unreachable:
	cbz x0, .L21
	ret
.L21:
	.size	unreachable, .-unreachable
