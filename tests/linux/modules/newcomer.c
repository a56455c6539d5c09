// SPDX-License-Identifier: GPL-2.0
/*
 * Has a function where leaver.ko had its own, and never takes its address. For tests only.
 */
#define TENANT_ANSWER	2
#define TENANT_HOOK	NULL

#include "tenant.h"

MODULE_DESCRIPTION("xomvisor test: a module that comes next");
