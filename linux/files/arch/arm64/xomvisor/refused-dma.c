// SPDX-License-Identifier: GPL-2.0
/*
 * xomvisor takes no interrupt, so it hands the kernel those of its SMMUs. To ask
 * for its violations makes it log and count the DMA that they have refused.
 */
#include <linux/acpi.h>
#include <linux/interrupt.h>
#include <linux/libfdt.h>
#include <linux/mod_devicetable.h>
#include <linux/platform_device.h>

#include "internal.h"

static irqreturn_t xom_dma_refused(int irq, void *unused)
{
	xom_query(XOM_QUERY_VIOLATIONS);
	return IRQ_HANDLED;
}

static int xom_smmu_probe(struct platform_device *pdev)
{
	int irq = platform_get_irq_byname_optional(pdev, "combined");

	if (irq < 0)
		irq = platform_get_irq_byname_optional(pdev, "eventq");
	if (irq < 0)
		return irq;
	return devm_request_irq(&pdev->dev, irq, xom_dma_refused, IRQF_SHARED, "xomvisor", pdev);
}

static const struct of_device_id xom_smmu_ids[] = {
	{ .compatible = "xomvisor,smmu-events" },
	{ }
};

static struct platform_driver xom_smmu_driver = {
	.probe = xom_smmu_probe,
	.driver = {
		.name = "xomvisor-smmu-events",
		.of_match_table = xom_smmu_ids,
		.suppress_bind_attrs = true,
	},
};
builtin_platform_driver(xom_smmu_driver);

#ifdef CONFIG_ACPI
/* With ACPI there is no node for an SMMU, and /chosen lists the interrupts. */
static int __init xom_smmu_acpi_init(void)
{
	int size, index, irq;
	const fdt32_t *numbers = xom_chosen("xomvisor,smmu-interrupts", &size);

	for (index = 0; !acpi_disabled && index < size / sizeof(*numbers); index++) {
		irq = acpi_register_gsi(NULL, fdt32_ld(&numbers[index]), ACPI_EDGE_SENSITIVE,
					ACPI_ACTIVE_HIGH);
		if (irq < 0 || request_irq(irq, xom_dma_refused, IRQF_SHARED, "xomvisor",
					   (void *)&numbers[index]))
			pr_warn("xomvisor: an SMMU has no interrupt, so refused DMA is logged late\n");
	}
	return 0;
}
device_initcall(xom_smmu_acpi_init);
#endif
