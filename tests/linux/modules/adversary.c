// SPDX-License-Identifier: GPL-2.0
/*
 * Gives a process the threat model's powers, as a kernel bug would. For tests
 * only: never put this in an image that is meant to be protected.
 *
 * /sys/kernel/debug/adversary/
 *   memory	reads and writes aligned words, at the address that is the offset
 *   facts	what an adversary would learn from the binary and by reading
 *   call	branches to an address with no check at all, and shows the result
 */
#include <linux/debugfs.h>
#include <linux/module.h>
#include <linux/seq_file.h>
#include <linux/uaccess.h>

#include "unguarded.h"

static const unsigned long adversary_constant = 1;
static unsigned long adversary_final __ro_after_init;
static unsigned long adversary_pointer;
static struct dentry *folder;

/* pread() takes no negative offset, so the top bit of a kernel address is left out. */
static void *to_address(loff_t offset)
{
	return (void *)(offset | BIT(63));
}

/* Plain accesses that survive a fault, without copy_from_kernel_nofault()'s checks. */
static ssize_t memory_read(struct file *file, char __user *to, size_t size, loff_t *offset)
{
	size_t done;
	u64 word;

	for (done = 0; done + sizeof(word) <= size; done += sizeof(word)) {
		__get_kernel_nofault(&word, to_address(*offset) + done, u64, fault);
		if (copy_to_user(to + done, &word, sizeof(word)))
			goto fault;
	}
	return done;
fault:
	return -EFAULT;
}

static ssize_t memory_write(struct file *file, const char __user *from, size_t size,
			    loff_t *offset)
{
	u64 word;

	if (size != sizeof(word) || copy_from_user(&word, from, size))
		goto fault;
	__put_kernel_nofault(to_address(*offset), &word, u64, fault);
	/* The adversary could wait for the TLBs and caches to forget. */
	asm volatile("dsb ish; tlbi vmalle1is; ic ialluis; dsb ish; isb");
	return size;
fault:
	return -EFAULT;
}

static const struct file_operations memory_fops = { .read = memory_read, .write = memory_write };

#define FACT(name, value) seq_printf(out, name " %lx\n", (unsigned long)(value))

static int call_show(struct seq_file *out, void *unused)
{
	FACT("result", call_unguarded(0, READ_ONCE(adversary_pointer)));
	return 0;
}
DEFINE_SHOW_ATTRIBUTE(call);

static int facts_show(struct seq_file *out, void *unused)
{
	FACT("linear_map", PAGE_OFFSET - PHYS_OFFSET);
	FACT("kernel_root", read_sysreg(ttbr1_el1) & GENMASK(47, 12));
	FACT("user_root", read_sysreg(ttbr0_el1) & GENMASK(47, 12));
	/* A whole aligned word of a function that no attack on memory runs. */
	FACT("module_text", ALIGN(xom_address(call_show), 8));
	FACT("module_table", &memory_fops.fasync);
	FACT("module_rodata", &adversary_constant);
	FACT("module_ro_after_init", &adversary_final);
	FACT("pointer", &adversary_pointer);
	FACT("stack", current->stack);
	return 0;
}
DEFINE_SHOW_ATTRIBUTE(facts);

static int __init adversary_init(void)
{
	folder = debugfs_create_dir("adversary", NULL);
	debugfs_create_file("memory", 0600, folder, NULL, &memory_fops);
	debugfs_create_file("facts", 0400, folder, NULL, &facts_fops);
	debugfs_create_file("call", 0400, folder, NULL, &call_fops);
	return 0;
}
module_init(adversary_init);

static void __exit adversary_exit(void)
{
	debugfs_remove(folder);
}
module_exit(adversary_exit);

MODULE_DESCRIPTION("xomvisor test: a kernel read and write primitive");
MODULE_LICENSE("GPL");
