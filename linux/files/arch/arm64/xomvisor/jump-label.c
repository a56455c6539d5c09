// SPDX-License-Identifier: GPL-2.0
/*
 * Static keys in sealed code, which only the hypervisor can write.
 */
#include <linux/bug.h>
#include <linux/jump_label.h>
#include <linux/kernel.h>

#include "internal.h"

bool xom_set_branch(struct jump_entry *entry, bool taken)
{
	struct arm_smccc_res res;

	if (system_state < SYSTEM_FREEING_INITMEM)
		return false;

	arm_smccc_1_1_hvc(XOM_CALL_SET_BRANCH, (unsigned long)entry, taken, &res);
	if (res.a0 == XOM_NOT_SEALED)
		return false;

	WARN(res.a0 != XOM_OK, "xomvisor: static key at %pS refused\n",
	     (void *)jump_entry_code(entry));
	return true;
}
