/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The page that xomvisor maps execute-only. Its loader compares every word
 * with the template in the ABI, then writes the keys into the immediates.
 */
#include <linux/linkage.h>
#include <linux/sizes.h>
#include <asm/assembler.h>
#include <asm/sysreg.h>
#include <asm/xomvisor-abi.h>

	.macro	set_key_half, sreg
	movz	x18, #0
	movk	x18, #0, lsl #16
	movk	x18, #0, lsl #32
	movk	x18, #0, lsl #48
	msr_s	\sreg, x18
	.endm

	.section ".xom.setter", "ax"
	.balign	SZ_4K

/* Returns with DAIF masked. It has no BTI landing pad: call it with BL. */
SYM_CODE_START(xom_set_keys)
	msr	daifset, #0xf
	set_key_half SYS_APIAKEYLO_EL1
	set_key_half SYS_APIAKEYHI_EL1
#ifdef CONFIG_XOMVISOR_B_KEYS
	set_key_half SYS_APIBKEYLO_EL1
	set_key_half SYS_APIBKEYHI_EL1
	set_key_half SYS_APDBKEYLO_EL1
	set_key_half SYS_APDBKEYHI_EL1
#endif
	movz	x18, #0
	ret
SYM_CODE_END(xom_set_keys)

/* Stands in for ERET when the task has turned keys off. */
	.org	XOM_SETTER_EXIT
SYM_CODE_START(xom_eret_keys_off)
	hvc	#XOM_HVC_KEYS_OFF
	udf	#0
SYM_CODE_END(xom_eret_keys_off)

/* The vector table while such a task runs: turn the keys on before all else. */
	.set	.Lslot, XOM_SETTER_VECTORS
	.rept	16
	.org	.Lslot
	hvc	#XOM_HVC_KEYS_ON
	.set	.Lslot, .Lslot + 128
	.endr
	.org	SZ_4K
