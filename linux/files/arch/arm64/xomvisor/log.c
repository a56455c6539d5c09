// SPDX-License-Identifier: GPL-2.0
/*
 * Copying the hypervisor's log to the kernel's. The hypervisor says that it has something
 * new by the interrupt of EL2's timer, and leaves the UART to the kernel from then on.
 *
 * It hands each line out once, so no lock is needed here.
 */

/* For pr_devel(), which prints at the lowest priority. */
#define DEBUG

#include <linux/acpi.h>
#include <linux/cpuhotplug.h>
#include <linux/interrupt.h>
#include <linux/irq.h>
#include <linux/kdebug.h>
#include <linux/of.h>
#include <linux/of_irq.h>
#include <linux/panic_notifier.h>
#include <linux/printk.h>
#include <linux/string.h>

#include "internal.h"

#define LINE_SIZE	768
#define LINE_START	"[xomvisor] "
/* In the timer's node, if that has no names for its interrupts. */
#define EL2_TIMER_INDEX	3

static int xom_irq __ro_after_init;
/* To take a line makes the UART the kernel's, so that waits until the interrupt has come once. */
static bool xom_irq_works;
static DEFINE_PER_CPU(char, xom_irq_cookie);

static noinline_for_stack void print_line(unsigned long position)
{
	struct arm_smccc_res res;
	char line[LINE_SIZE];
	size_t used;

	for (used = 0; used < sizeof(line); used += sizeof(res.a1)) {
		arm_smccc_1_1_hvc(XOM_CALL_READ_LINE, position + used, &res);
		memcpy(line + used, &res.a1, sizeof(res.a1));
		if (!res.a1 || memchr(&res.a1, '\n', sizeof(res.a1)))
			break;
	}
	line[sizeof(line) - 1] = '\0';
	*strchrnul(line, '\n') = '\0';

	if (strstarts(line, LINE_START "error: ") || strstarts(line, LINE_START "violation: "))
		pr_err("%s\n", line);
	else if (strstarts(line, LINE_START "warning: "))
		pr_warn("%s\n", line);
	else if (system_state >= SYSTEM_RUNNING)
		pr_info("%s\n", line);
	else
		pr_devel("%s\n", line);	/* The UART has shown the lines of boot already. */
}

void xom_print_lines(void)
{
	struct arm_smccc_res res;

	while (READ_ONCE(xom_irq_works)) {
		arm_smccc_1_1_hvc(XOM_CALL_TAKE_LINE, &res);
		if (res.a0 != XOM_OK || res.a1 == XOM_NONE)
			break;
		print_line(res.a1);
	}
}

/* To find no line left lowers the interrupt, so the reports come after the lines. */
static irqreturn_t xom_news(int irq, void *unused)
{
	WRITE_ONCE(xom_irq_works, true);
	xom_print_lines();
	xom_print_reports(NULL);
	return IRQ_HANDLED;
}

/* The interrupt may never be taken after an oops or a panic, whose cause the log may give. */
static int xom_last_news(struct notifier_block *block, unsigned long event, void *unused)
{
	xom_print_lines();
	xom_print_reports(NULL);
	return NOTIFY_DONE;
}

static struct notifier_block xom_die_notifier = { .notifier_call = xom_last_news };
static struct notifier_block xom_panic_notifier = { .notifier_call = xom_last_news };

static int xom_log_online(unsigned int cpu)
{
	enable_percpu_irq(xom_irq, IRQ_TYPE_NONE);
	arm_smccc_1_1_hvc(XOM_CALL_RING, NULL);
	return 0;
}

static int xom_log_offline(unsigned int cpu)
{
	disable_percpu_irq(xom_irq);
	return 0;
}

static int __init find_irq_by_acpi(void)
{
#ifdef CONFIG_ACPI_GTDT
	struct acpi_table_header *header;
	u32 number;

	if (ACPI_FAILURE(acpi_get_table(ACPI_SIG_GTDT, 0, &header)))
		return -ENODEV;
	number = container_of(header, struct acpi_table_gtdt, header)->non_secure_el2_interrupt;
	acpi_put_table(header);
	if (number)
		return acpi_register_gsi(NULL, number, ACPI_LEVEL_SENSITIVE, ACPI_ACTIVE_HIGH);
#endif
	return -ENODEV;
}

static int __init find_irq_by_tree(void)
{
	struct device_node *timer = of_find_compatible_node(NULL, NULL, "arm,armv8-timer");
	int irq;

	if (!timer)
		timer = of_find_compatible_node(NULL, NULL, "arm,armv7-timer");
	if (!timer)
		return -ENODEV;
	if (of_property_present(timer, "interrupt-names"))
		irq = of_irq_get_byname(timer, "hyp-phys");
	else
		irq = of_irq_get(timer, EL2_TIMER_INDEX);
	of_node_put(timer);
	return irq;
}

static int __init xom_log_init(void)
{
	int irq = acpi_disabled ? find_irq_by_tree() : find_irq_by_acpi();

	register_die_notifier(&xom_die_notifier);
	atomic_notifier_chain_register(&panic_notifier_list, &xom_panic_notifier);
	if (irq <= 0 || request_percpu_irq(irq, xom_news, "xomvisor", &xom_irq_cookie)) {
		pr_warn("xomvisor: EL2's timer has no interrupt, so its log stays on the UART\n");
		return 0;
	}
	xom_irq = irq;
	return min(cpuhp_setup_state(CPUHP_AP_ONLINE_DYN, "arm64/xomvisor:online",
				     xom_log_online, xom_log_offline), 0);
}
early_initcall(xom_log_init);
