/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Signs the state that a new task starts with, as cpu_switch_to would have.
 */
#include <linux/linkage.h>
#include <asm/asm-offsets.h>
#include <asm/assembler.h>
#include <asm/memory.h>
#include <asm/xomvisor-saved-state.S>

/* In struct cpu_context. */
#define SAVED_X19	0
#define SAVED_X21	16
#define SAVED_SP	88
#define SAVED_PC	96

	.text

/*
 * void xom_sign_new_task(struct task_struct *task, void *stack, void *fn, void *arg)
 *
 * The stack comes from an allocator whose state is writable. So it is first made a
 * whole one in the kernel's half, aligned as the test for overflow needs: all that the
 * adversary can choose is to use a stack again, as the allocator does with a freed one.
 */
SYM_FUNC_START(xom_sign_new_task)
	mrs	x10, daif
	msr	daifset, #0xf
	xom_fatal_begin
	mov	x11, lr
	orr	x1, x1, #~((1 << VA_BITS) - 1)
	and	x1, x1, #~(THREAD_ALIGN - 1)
	xom_sign_for x0, x1, XOM_CONSTANT_TASK_STACK, db
	str	x17, [x0, #THREAD_XOM_STACK]

	/* It starts below the registers that it will have in user space. */
	add	x1, x1, #THREAD_SIZE
	sub	x1, x1, #PT_REGS_SIZE
	mov	x15, #THREAD_CPU_CONTEXT
	add	x15, x0, x15
	xom_sign_for x0, x1, XOM_CONSTANT_TASK_SP, db
	str	x17, [x15, #SAVED_SP]
	adr_l	x4, ret_from_fork
	xom_sign_for x1, x4, XOM_CONSTANT_TASK_PC, ib
	str	x17, [x15, #SAVED_PC]

	stp	x2, x3, [x15, #SAVED_X19]
	xom_mac_of_new_task x0, x1, x2, x3
	str	x17, [x15, #SAVED_X21]
	mov	lr, x11
	xom_fatal_end
	msr	daif, x10
	ret
SYM_FUNC_END(xom_sign_new_task)
