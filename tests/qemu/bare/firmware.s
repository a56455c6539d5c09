// Firmware that has two of SMCCC's workarounds, and leaves the last other call that it got in RAM.
// As SMCCC 1.0 allows, it spoils x4 to x17. With MODERN defined it is for QEMU's newest CPU, and has
// the workaround for erratum 4193714.
.set HYPERVISOR, 0x4fc00000
.set TREE, 0x40000000
.set RECORD, 0x70000000

	mov	x0, #0x531			// SCR_EL3: the lower levels are Non-secure and 64-bit, with HVC.
.ifdef MODERN
	orr	x0, x0, #3 << 16		// APK and API.
	orr	x0, x0, #1 << 27		// FGTEn.
	orr	x0, x0, #1 << 38		// HXEn.
	orr	x0, x0, #1 << 41		// EnTP2.
	mov	x1, #0x1100			// CPTR_EL3: ESM and EZ.
	msr	cptr_el3, x1
.endif
	msr	scr_el3, x0
	adr	x0, vectors
	msr	vbar_el3, x0
	mov	x0, #0x3c9			// EL2h, with everything masked.
	msr	spsr_el3, x0
	mov	x0, #HYPERVISOR
	msr	elr_el3, x0
	mov	x0, #TREE
	eret

// Returns \result if \register holds \value. Clobbers x2.
.macro answer register, value, result
	ldr	w2, =\value
	cmp	\register, w2
	b.ne	1f
	mov	x0, #\result
	eret
1:
.endm

.balign 2048
vectors:
.skip 0x400
.irp n, 4,5,6,7,8,9,10,11,12,13,14,15,16,17
	mov	x\n, #-1
.endr
	answer	w0, 0x8400000a, 0		// PSCI_FEATURES
	ldr	w2, =0x80000001			// ARCH_FEATURES
	cmp	w0, w2
	b.ne	record
	answer	w1, 0x80008000, 1		// Only other CPUs need it.
	answer	w1, 0x80007fff, 0
	answer	w1, 0x80000002, 0		// ARCH_SOC_ID, which is no workaround.
	b	unknown
record:
	mov	x2, #RECORD
	stp	w0, w1, [x2]
.ifdef MODERN
	answer	w0, 0x81000010, 0
.endif
unknown:
	mov	x0, #-1
	eret
