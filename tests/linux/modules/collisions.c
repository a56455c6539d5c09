// SPDX-License-Identifier: GPL-2.0
/*
 * Looks for forgeries of an exception frame's signature. For tests only.
 *
 * Among many frames, some pairs have one signature by chance. If a pair still has
 * after the same change to both, its collision is inside the construction, and
 * reading one signature forges the other.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/module.h>
#include <asm/asm-extable.h>

#define FRAMES 2000

/* What an exception with these two registers leaves below SP. */
static noinline u64 frame_signature(u64 first, u64 last)
{
	register u64 x16 asm("x16") = first;
	register u64 x17 asm("x17") = last;
	u64 signature;

	asm volatile("msr nzcv, xzr\n1: ldr xzr, [%3]\n2: ldr %0, [sp, %4]\n"
		     _ASM_EXTABLE_KACCESS(1b, 2b)
		     : "=r" (signature) : "r" (x16), "r" (x17), "r" (-PAGE_SIZE),
		       "i" ((long)offsetof(struct pt_regs, orig_x0) - (long)sizeof(struct pt_regs))
		     : "cc", "memory");
	return signature;
}

static u64 sign(u64 modifier)
{
	u64 pointer = -PAGE_SIZE;

	asm(ARM64_ASM_PREAMBLE "pacia %0, %1" : "+r" (pointer) : "r" (modifier));
	return pointer;
}

/* The control: each signature is the modifier of the next. */
static u64 chained_signature(u64 first, u64 last)
{
	return sign(sign(first) ^ last);
}

static noinline void search(const char *name, u64 (*signature)(u64, u64))
{
	static u64 seen[2 * FRAMES];
	int pairs = 0, lasting = 0;

	/* From one call site, so that LR is the same in every frame. */
	local_irq_disable();
	for (int n = 0; n < 2 * FRAMES; n++)
		seen[n] = signature(n / 2, n % 2);
	local_irq_enable();

	for (int one = 0; one < 2 * FRAMES; one += 2) {
		for (int other = 0; other < one; other += 2) {
			pairs += seen[one] == seen[other];
			lasting += seen[one] == seen[other] && seen[one + 1] == seen[other + 1];
		}
	}
	pr_info("%s: %d of %d\n", name, lasting, pairs);
}

static int __init collisions_init(void)
{
	search("frames", frame_signature);
	search("chain", chained_signature);
	return 0;
}
module_init(collisions_init);

MODULE_DESCRIPTION("xomvisor test: collisions among the signatures of frames");
MODULE_LICENSE("GPL");
