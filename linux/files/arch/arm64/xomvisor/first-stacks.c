// SPDX-License-Identifier: GPL-2.0
/*
 * Signs the stacks that are not made by a fork.
 */
#include <linux/cpumask.h>
#include <linux/init.h>
#include <linux/percpu.h>
#include <linux/sched/task.h>
#include <asm/stacktrace.h>
#include <asm/xomvisor-context.h>

#include "internal.h"

DEFINE_PER_CPU(unsigned long, xom_irq_stack);

void __init xom_sign_first_stacks(void)
{
	int cpu;

	/* The first CPU starts on this one again, if it goes offline and comes back. */
	xom_sign_stack(&init_task, init_task.stack);

	for_each_possible_cpu(cpu) {
		unsigned long *place = per_cpu_ptr(&xom_irq_stack, cpu);

		*place = xom_pac_sign((unsigned long)per_cpu(irq_stack_ptr, cpu),
				      (unsigned long)place, true, XOM_CONSTANT_IRQ_STACK);
	}
}
