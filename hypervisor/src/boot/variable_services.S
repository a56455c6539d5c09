// UEFI's GetVariable and GetNextVariableName, over the copy of the variables. EL2 never runs this. Boot copies it
// into the RAM of a stock kernel, which calls it in place of firmware. guest_firmware.rs supplies the name in braces.

// The fields of a variable, after its size.
.set ATTRIBUTES, 4
.set NAME_SIZE, 8
.set VENDOR, 16
.set NAME, 32

// Returns one of UEFI's errors. Each entry keeps its return address in x15.
.macro fail code
	mov	x0, #\code
	orr	x0, x0, #1 << 63
	ret	x15
.endm

.section .boot, "ax"
.balign 4
.global variable_services, variable_services_end
variable_services:
	b	.Lunsupported
	b	.Lget_variable
	b	.Lget_next_variable_name

.Lunsupported:
	mov	x15, x30
	fail	3				// EFI_UNSUPPORTED

// x0 is the name and x1 the vendor. x2 gets the attributes, and x4 the data, whose room and size is at x3.
.Lget_variable:
	mov	x15, x30
	mov	x5, x0
	mov	x6, x1
	bl	.Lfind
	cbz	w10, .Lnot_found
	ldr	w11, [x9, #ATTRIBUTES]
	cbz	x2, 1f
	str	w11, [x2]
1:	ldp	w11, w12, [x9, #NAME_SIZE]
	add	x11, x9, x11
	add	x11, x11, #NAME
	bl	.Lgive
	ret	x15

// x1 is the name, whose room and size is at x0, and x2 the vendor. Both are replaced by those of the next variable.
.Lget_next_variable_name:
	mov	x15, x30
	ldr	x11, [x0]			// Linux tests for this service with one letter, which it has not set.
	cmp	x11, #2
	b.ls	.Ltoo_small
	adr	x9, variable_services
	add	x9, x9, #{VARIABLES_OFFSET}
	ldrh	w11, [x1]
	cbz	w11, 1f
	mov	x5, x1
	mov	x6, x2
	bl	.Lfind
	cbz	w10, .Linvalid
	add	x9, x9, x10
1:	ldr	w10, [x9]
	cbz	w10, .Lnot_found
	mov	x3, x0
	mov	x4, x1
	add	x11, x9, #NAME
	ldr	w12, [x9, #NAME_SIZE]
	bl	.Lgive
	ldp	x11, x12, [x9, #VENDOR]
	stp	x11, x12, [x2]
	ret	x15

// Finds the variable with the name at x5 and the vendor at x6. x9 is its address, and w10 its size or else zero.
.Lfind:
	adr	x9, variable_services
	add	x9, x9, #{VARIABLES_OFFSET}
1:	ldr	w10, [x9]
	cbz	w10, 3f
	ldp	x11, x12, [x9, #VENDOR]
	ldp	x13, x14, [x6]
	cmp	x11, x13
	ccmp	x12, x14, #0, eq
	b.ne	4f
	add	x11, x9, #NAME
	mov	x12, x5
2:	ldrh	w13, [x11], #2
	ldrh	w14, [x12], #2
	cmp	w13, w14
	b.ne	4f
	cbnz	w13, 2b
3:	ret
4:	add	x9, x9, x10
	b	1b

// Copies x12 bytes from x11 to x4, if the room at x3 is enough, and puts their count there in either case.
// It returns only on success, with zero in x0.
.Lgive:
	ldr	x13, [x3]
	str	x12, [x3]
	cmp	x13, x12
	b.lo	.Ltoo_small
	cbz	x4, .Linvalid
	mov	x0, #0
1:	cbz	x12, 2f
	ldrb	w13, [x11], #1
	strb	w13, [x4], #1
	sub	x12, x12, #1
	b	1b
2:	ret

.Linvalid:
	fail	2				// EFI_INVALID_PARAMETER
.Ltoo_small:
	fail	5				// EFI_BUFFER_TOO_SMALL
.Lnot_found:
	fail	14				// EFI_NOT_FOUND
variable_services_end:
