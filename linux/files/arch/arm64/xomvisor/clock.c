// SPDX-License-Identifier: GPL-2.0
/*
 * UEFI often keeps the real-time clock to itself, and this kernel cannot call UEFI.
 * So the hypervisor reads that clock at boot, and leaves the time in the device tree.
 */
#include <linux/init.h>
#include <linux/libfdt.h>
#include <linux/timekeeping.h>
#include <clocksource/arm_arch_timer.h>

#include "internal.h"

/* This runs before any driver for a clock, which may then set the time again. */
static int __init xom_set_clock(void)
{
	struct timespec64 now = {};
	u32 rate = arch_timer_get_rate();
	int size;
	const fdt64_t *base = xom_chosen("xomvisor,clock-base", &size);

	if (!rate || size != sizeof(*base))
		return 0;
	now.tv_sec = fdt64_ld(base) + arch_timer_read_counter() / rate;
	return do_settimeofday64(&now);
}
arch_initcall(xom_set_clock);
