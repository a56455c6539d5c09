// SPDX-License-Identifier: GPL-2.0
/*
 * UEFI's variables, as they were at boot. This kernel runs none of firmware's code, so the
 * hypervisor leaves it a copy, and the two services that read variables are answered here.
 */
#include <linux/efi.h>
#include <linux/init.h>
#include <linux/io.h>
#include <linux/libfdt.h>
#include <linux/ucs2_string.h>

#include "internal.h"

/* The variable's data follows its name. A size of zero ends the list. */
struct xom_variable {
	u32 size;
	u32 attributes;
	u32 name_size;
	u32 data_size;
	efi_guid_t vendor;
	efi_char16_t name[];
};

static const struct xom_variable *xom_variables __ro_after_init;

static const struct xom_variable *after(const struct xom_variable *variable)
{
	return (const void *)variable + variable->size;
}

static const struct xom_variable *find(const efi_char16_t *name, const efi_guid_t *vendor)
{
	const struct xom_variable *variable;

	for (variable = xom_variables; variable->size; variable = after(variable)) {
		if (!efi_guidcmp(variable->vendor, *vendor) &&
		    !ucs2_strncmp(variable->name, name, variable->name_size / sizeof(*name)))
			return variable;
	}
	return NULL;
}

/* Copies a value if there is room, and says how large it is in either case. */
static efi_status_t give(void *buffer, unsigned long *room, const void *value, u32 size)
{
	bool fits = size <= *room;

	*room = size;
	if (!fits)
		return EFI_BUFFER_TOO_SMALL;
	if (!buffer)
		return EFI_INVALID_PARAMETER;
	memcpy(buffer, value, size);
	return EFI_SUCCESS;
}

static efi_status_t xom_get_variable(efi_char16_t *name, efi_guid_t *vendor, u32 *attributes,
				     unsigned long *size, void *data)
{
	const struct xom_variable *variable = find(name, vendor);

	if (!variable)
		return EFI_NOT_FOUND;
	if (attributes)
		*attributes = variable->attributes;
	return give(data, size, (const void *)variable->name + variable->name_size,
		    variable->data_size);
}

static efi_status_t xom_get_next_variable(unsigned long *size, efi_char16_t *name,
					  efi_guid_t *vendor)
{
	const struct xom_variable *variable = xom_variables;
	efi_status_t status;

	/* Linux tests for this service with one letter, which it has not set. */
	if (*size <= sizeof(*name))
		return EFI_BUFFER_TOO_SMALL;
	if (name[0]) {
		variable = find(name, vendor);
		if (!variable)
			return EFI_INVALID_PARAMETER;
		variable = after(variable);
	}
	if (!variable->size)
		return EFI_NOT_FOUND;
	status = give(name, size, variable->name, variable->name_size);
	if (status == EFI_SUCCESS)
		*vendor = variable->vendor;
	return status;
}

/* This is linked before arm_enable_runtime_services(), which then leaves the services alone. */
static int __init xom_variables_init(void)
{
	int size;
	const fdt64_t *place = xom_chosen("xomvisor,variables-1", &size);

	if (!efi_enabled(EFI_BOOT) || size != 2 * sizeof(*place))
		return 0;
	xom_variables = memremap(fdt64_ld(&place[0]), fdt64_ld(&place[1]), MEMREMAP_WB);
	if (!xom_variables)
		return -ENOMEM;

	efi.get_variable = xom_get_variable;
	efi.get_next_variable = xom_get_next_variable;
	efi.runtime_supported_mask = EFI_RT_SUPPORTED_GET_VARIABLE |
				     EFI_RT_SUPPORTED_GET_NEXT_VARIABLE_NAME;
	set_bit(EFI_RUNTIME_SERVICES, &efi.flags);
	return 0;
}
early_initcall(xom_variables_init);
