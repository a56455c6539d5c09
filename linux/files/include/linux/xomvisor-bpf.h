/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Calls from BPF's interpreter. <linux/filter.h> includes this.
 *
 * An instruction names its function by the distance from __bpf_call_base, and the
 * adversary can rewrite it. So it carries that function's signature too, and the
 * interpreter puts the signed pointer together again. Nothing here signs.
 */
#ifndef _LINUX_XOMVISOR_BPF_H
#define _LINUX_XOMVISOR_BPF_H

#ifdef __XOMVISOR_BRANCHES__

/* A call of a helper has no use for its offset field, so the signature goes there. */
#define xom_bpf_signature(function)	((u16)((unsigned long)(function) >> 48))

#define __xom_bpf_function(base, distance, signature)				\
	((typeof(&*(base)))(((xom_address(base) + (distance)) & GENMASK(47, 0)) |	\
			    (unsigned long)(u16)(signature) << 48))

#define xom_bpf_helper(insn)	__xom_bpf_function(__bpf_call_base, (insn)->imm, (insn)->off)

/*
 * A call of a subprogram has only its immediate. But the interpreters are in the
 * same file as the base, so 16 bits count the instructions between them.
 */
#define xom_bpf_interpreter_imm(function)					\
	((u32)xom_bpf_signature(function) << 16 |				\
	 (u16)((xom_address(function) - xom_address(__bpf_call_base)) / 4))
#define xom_bpf_interpreter(insn)						\
	__xom_bpf_function(__bpf_call_base_args, (s16)(insn)->imm * 4, (insn)->imm >> 16)

#else

#define xom_bpf_signature(function)		0
#define xom_bpf_helper(insn)			(__bpf_call_base + (insn)->imm)
#define xom_bpf_interpreter_imm(function)	((function) - __bpf_call_base_args)
#define xom_bpf_interpreter(insn)		(__bpf_call_base_args + (insn)->imm)

#endif /* __XOMVISOR_BRANCHES__ */
#endif /* _LINUX_XOMVISOR_BPF_H */
