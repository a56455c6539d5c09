// SPDX-License-Identifier: GPL-2.0
/*
 * Has a pointer to its function signed, for the adversary to keep. For tests only.
 */
#define TENANT_ANSWER	1
#define TENANT_HOOK	tenant_answer

#include "tenant.h"

MODULE_DESCRIPTION("xomvisor test: a module that goes");
