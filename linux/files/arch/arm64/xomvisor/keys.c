// SPDX-License-Identifier: GPL-2.0
/*
 * The C side of key switching.
 */
#include <linux/sched.h>
#include <asm/sysreg.h>

#include "internal.h"

void xom_enabled_keys_changed(struct task_struct *tsk)
{
	u64 all = SCTLR_ELx_ENIA | SCTLR_ELx_ENIB | SCTLR_ELx_ENDA | SCTLR_ELx_ENDB;

	update_tsk_thread_flag(tsk, TIF_XOM_KEYS_OFF, (tsk->thread.sctlr_user & all) != all);
}
