// SPDX-License-Identifier: GPL-2.0
/*
 * What the hypervisor has left in /chosen. With ACPI the device tree is never unflattened,
 * so this reads the flat one.
 */
#include <linux/libfdt.h>
#include <linux/of_fdt.h>

#include "internal.h"

const void *xom_chosen(const char *name, int *size)
{
	int node = fdt_path_offset(initial_boot_params, "/chosen");
	const void *value = NULL;

	if (node >= 0)
		value = fdt_getprop(initial_boot_params, node, name, size);
	if (!value)
		*size = 0;
	return value;
}
