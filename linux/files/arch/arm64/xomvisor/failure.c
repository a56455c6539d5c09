// SPDX-License-Identifier: GPL-2.0
/*
 * Where the entry code sends a failed authentication.
 */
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
