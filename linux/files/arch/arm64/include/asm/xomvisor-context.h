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

/* Signs where a new task starts, as cpu_switch_to would have. */
static __always_inline void xom_sign_new_task(struct task_struct *task, void *pc, void *sp)
{
#ifdef CONFIG_XOMVISOR_CONTEXT
	register unsigned long modifier asm("x16");
	register unsigned long pointer asm("x17");

	task->thread.cpu_context.sp = xom_pac_sign((unsigned long)sp, (unsigned long)task,
						   true, XOM_CONSTANT_TASK_SP);
	modifier = xom_pac_modifier((unsigned long)task, XOM_CONSTANT_TASK_PC);
	pointer = (unsigned long)pc;
	asm("hint #10" : "+r" (pointer) : "r" (modifier));	/* pacib1716 */
	task->thread.cpu_context.pc = pointer;
#endif
}

#endif /* __ASM_XOMVISOR_CONTEXT_H */
