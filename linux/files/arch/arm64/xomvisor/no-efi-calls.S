/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Stands in for efi-rt-wrapper.S, which takes SP and its target from writable memory.
 * The guest runs none of firmware's code, so only the adversary could lead here.
 */
#include <linux/linkage.h>

	.text

SYM_FUNC_START(__efi_rt_asm_wrapper)
	udf	#0
SYM_FUNC_END(__efi_rt_asm_wrapper)

SYM_CODE_START(__efi_rt_asm_recover)
	udf	#0
SYM_CODE_END(__efi_rt_asm_recover)
