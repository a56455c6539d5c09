/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The kernel's own changes to signed state: a new task's, and a frame's.
 */
#ifndef __ASM_XOMVISOR_CONTEXT_H
#define __ASM_XOMVISOR_CONTEXT_H

#include <linux/sched.h>
#include <asm/extable.h>
#include <asm/ptrace.h>
#include <asm/xomvisor-pac.h>

void xom_frame_advance(struct pt_regs *regs);
void xom_frame_fix_pc(struct pt_regs *regs, const struct exception_table_entry *ex);
void xom_frame_fix_reg(struct pt_regs *regs, const struct exception_table_entry *ex, int reg,
		       unsigned long value);
void xom_sign_new_task(struct task_struct *task, void *stack, void *fn, void *arg);

/* Sends an EL1 frame to the fix-up of @ex. */
static inline void xom_frame_fix_up(struct pt_regs *regs, const struct exception_table_entry *ex)
{
	if (IS_ENABLED(CONFIG_XOMVISOR_CONTEXT))
		xom_frame_fix_pc(regs, ex);
	else
		regs->pc = (unsigned long)&ex->fixup + ex->fixup;
}

/* Writes a register that @ex names. */
static inline void xom_frame_write_reg(struct pt_regs *regs, const struct exception_table_entry *ex,
				       int reg, unsigned long value)
{
	if (IS_ENABLED(CONFIG_XOMVISOR_CONTEXT) && (reg == 16 || reg == 17 || reg == 30))
		xom_frame_fix_reg(regs, ex, reg, value);
	else
		pt_regs_write_reg(regs, reg, value);
}

/* Returns false for a frame that is not signed, which the caller must move on itself. */
static inline bool xom_frame_skip(struct pt_regs *regs)
{
	if (!IS_ENABLED(CONFIG_XOMVISOR_CONTEXT) || user_mode(regs))
		return false;
	xom_frame_advance(regs);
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

#ifndef CONFIG_XOMVISOR_CONTEXT
#define xom_sign_new_task(task, stack, fn, arg)	do { } while (0)
#endif

#endif /* __ASM_XOMVISOR_CONTEXT_H */
