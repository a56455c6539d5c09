// x0 = PAR_EL1 after a walk of the guest's tables for a read of x0 at EL1. PAR_EL1 itself is kept.
//
// At EL2, a fault of either stage shows only in PAR_EL1. But the guest can put a table in a device's
// memory where nothing answers, and that abort is taken as an exception. vectors.S then comes to
// walk_aborted, with x4 and x5 changed.
.text
.global walk_guest_tables, walk_instruction, walk_aborted
walk_guest_tables:
	mrs	x1, par_el1
	mrs	x2, elr_el2
	mrs	x3, spsr_el2
walk_instruction:
	at	s1e1r, x0
	isb
	mrs	x0, par_el1
	msr	par_el1, x1
	ret
walk_aborted:
	msr	par_el1, x1
	msr	elr_el2, x2
	msr	spsr_el2, x3
	mov	x0, #{FAULTED}
	ret
