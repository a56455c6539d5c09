// SPDX-License-Identifier: GPL-2.0
/*
 * Where the entry code sends what only an attack can cause.
 */
#include <linux/panic.h>
#include <linux/sched/task.h>
#include <asm/daifflags.h>
#include <asm/sysreg.h>
#include <asm/system_misc.h>

#include "internal.h"

/* The hypervisor has counted it already. */
asmlinkage void __noreturn xom_auth_failed(struct pt_regs *regs)
{
	unsigned long esr = read_sysreg(esr_el1);

	/* The next task must not inherit the masks of an exception's entry. */
	local_daif_restore(DAIF_PROCCTX_NOIRQ);
	die("Oops - pointer authentication failure", regs, esr);
	/* A die notifier may have claimed to handle it. */
	make_task_dead(SIGKILL);
}

asmlinkage void __noreturn xom_setter_interrupted(void)
{
	panic("xomvisor: the key setter was interrupted");
}

asmlinkage void __noreturn xom_entry_faulted(void)
{
	panic("xomvisor: a fault in the entry code, which may have had a task's keys");
}
