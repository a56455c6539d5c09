// For the benchmark only: `hvc #3` sets the kernel's keys, as fast as EL2 can. vectors.S uses this
// with the syndrome in x30 and x29 free.
.set KEY_CALL, 0x5a000003

.macro key_call
	mov_32	w29, KEY_CALL
	cmp	w30, w29
	b.eq	set_keys
.endm

.text
.arch_extension pauth
set_keys:
	adr	x30, bench_keys
.irp key, ia, ib, db
	ldr	x29, [x30], #8
	msr	ap\key\()keylo_el1, x29
	ldr	x29, [x30], #8
	msr	ap\key\()keyhi_el1, x29
.endr
	ldp	x29, x30, [sp, #8 * 29 - {FRAME_SIZE}]
	eret

// Copies the keys that are in force.
.global remember_keys
remember_keys:
	adr	x0, bench_keys
.irp key, ia, ib, db
	mrs	x1, ap\key\()keylo_el1
	mrs	x2, ap\key\()keyhi_el1
	stp	x1, x2, [x0], #16
.endr
	ret

.bss
.balign 16
bench_keys:
	.skip	48
