/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What gate.ko exports. gate.h says what it does.
 */
#include <linux/export.h>
#include <linux/linkage.h>

	.text
SYM_CODE_START(gate_answer)
	mov	w0, #0
	ret
	mov	w0, #1
	ret
SYM_CODE_END(gate_answer)
EXPORT_SYMBOL_GPL(gate_answer)
