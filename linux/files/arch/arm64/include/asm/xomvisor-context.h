/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The kernel's own changes to signed state: a new task's, and a frame's.
 */
#ifndef __ASM_XOMVISOR_CONTEXT_H
#define __ASM_XOMVISOR_CONTEXT_H

#include <linux/sched.h>
#include <asm/ptrace.h>
#include <asm/xomvisor-pac.h>

void xom_frame_replace(struct pt_regs *regs, u64 *word, u64 old, u64 new);
u64 xom_new_task_mac(struct task_struct *task, void *sp, void *fn, void *arg);

/* Sets a word of an EL1 frame that the caller believes to hold @old. */
static inline void xom_frame_set(struct pt_regs *regs, u64 *word, u64 old, u64 new)
{
	if (IS_ENABLED(CONFIG_XOMVISOR_CONTEXT))
		xom_frame_replace(regs, word, old, new);
	else
		*word = new;
}

static inline void xom_frame_write_reg(struct pt_regs *regs, int reg, unsigned long value)
{
	if (reg == 16 || reg == 17 || reg == 30)
		xom_frame_set(regs, &regs->regs[reg], regs->regs[reg], value);
	else
		pt_regs_write_reg(regs, reg, value);
}

/* Returns false for a frame that is not signed, which the caller must move on itself. */
static inline bool xom_frame_skip(struct pt_regs *regs, unsigned long size)
{
	u64 pc = READ_ONCE(regs->pc), pstate = READ_ONCE(regs->pstate);

	if (!IS_ENABLED(CONFIG_XOMVISOR_CONTEXT) || user_mode(regs))
		return false;
	xom_frame_set(regs, &regs->pc, pc, pc + size);
	xom_frame_set(regs, &regs->pstate, pstate, pstate & ~PSR_BTYPE_MASK);
	return true;
}

/* Signs the lowest address of a task's stack, for code that must start afresh on it. */
static __always_inline void xom_sign_stack(struct task_struct *task, void *stack)
{
#ifdef CONFIG_XOMVISOR_CONTEXT
	task->thread.xom_stack = xom_pac_sign((unsigned long)stack, (unsigned long)task,
					      true, XOM_CONSTANT_TASK_STACK);
#endif
}

/* Signs where a new task starts, as cpu_switch_to would have, and what it calls there. */
static __always_inline void
xom_sign_new_task(struct task_struct *task, void *pc, struct pt_regs *sp, void *fn, void *arg)
{
#ifdef CONFIG_XOMVISOR_CONTEXT
	register unsigned long modifier asm("x16");
	register unsigned long pointer asm("x17");
	struct cpu_context *context = &task->thread.cpu_context;

	xom_sign_stack(task, (void *)(sp + 1) - THREAD_SIZE);
	context->sp = xom_pac_sign((unsigned long)sp, (unsigned long)task,
				   true, XOM_CONSTANT_TASK_SP);
	modifier = xom_pac_modifier((unsigned long)sp, XOM_CONSTANT_TASK_PC);
	pointer = (unsigned long)pc;
	asm("hint #10" : "+r" (pointer) : "r" (modifier));	/* pacib1716 */
	context->pc = pointer;

	context->x19 = (unsigned long)fn;
	context->x20 = (unsigned long)arg;
	context->x21 = xom_new_task_mac(task, sp, fn, arg);
#endif
}

#endif /* __ASM_XOMVISOR_CONTEXT_H */
