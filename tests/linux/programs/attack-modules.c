// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Attacks on the loading of modules.
 */
#define _GNU_SOURCE
#include <elf.h>
#include <sched.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "adversary.h"

#define PAGE		4096
#define AUTH_ABS64	0x244

struct file {
	char bytes[1 << 20];
	size_t size;
};

static struct file *read_file(const char *path)
{
	struct file *file = calloc(1, sizeof(*file));
	int fd = open(path, O_RDONLY);

	CHECK(file && fd >= 0);
	file->size = read(fd, file->bytes, sizeof(file->bytes) - 1);
	close(fd);
	return file;
}

static void write_file(const char *path, const char *text)
{
	int fd = open(path, O_WRONLY);

	CHECK(fd >= 0 && write(fd, text, strlen(text)) > 0);
	close(fd);
}

static bool load(const struct file *module, const char *options)
{
	return !syscall(SYS_init_module, module->bytes, module->size, options);
}

/* Any module will do for the adversary's own, once it has no manifest. */
static bool unapproved(const char *argument)
{
	struct file *module = read_file("gate.ko");
	char *name = memmem(module->bytes, module->size, ".xom.manifest", 13);

	if (name)
		name[1] = 'X';
	return load(module, "open=1");
}

/* Undoes kernel.modules_disabled. */
static bool reopen(const char *argument)
{
	unsigned long word = address_of("modules_disabled");

	write_file("/proc/sys/kernel/modules_disabled", "1");
	poke(word & ~7UL, peek(word & ~7UL) & ~(0xffffffffUL << word % 8 * 8));
	return load(read_file("gate.ko"), "open=1");
}

static void unload(const char *name)
{
	CHECK(!syscall(SYS_delete_module, name, O_NONBLOCK));
	/* Linux frees init code a little later, and in the background. */
	usleep(300000);
}

/*
 * Keeps a signed pointer into leaver.ko, and has newcomer.ko call through it. Linux puts the one
 * where the other was, unless it is xomvisor's, whose allocator must be wound back for that.
 */
static bool stale_pointer(const char *argument)
{
	bool is_ours = !access("/sys/kernel/xomvisor", F_OK);
	unsigned long allocator = is_ours ? address_of("xom_window_used") : 0;
	unsigned long used = is_ours ? peek(allocator) : 0, pointer;
	struct file *leaver = read_file("leaver.ko"), *newcomer = read_file("newcomer.ko");

	/* The init code of the modules before these must be gone too. */
	usleep(300000);
	CHECK(load(leaver, ""));
	pointer = peek(address_of("tenant_hook"));
	unload("leaver");

	if (is_ours)
		poke(allocator, used);
	/* If the old addresses are refused, the pointer is still worth a try. */
	CHECK(load(newcomer, "") || load(newcomer, ""));
	poke(address_of("tenant_hook"), pointer);
	return !strcmp(read_file("/sys/module/newcomer/parameters/answer")->bytes, "2\n");
}

/* Leaves this many pages of the 1 GiB that xomvisor's kernel has for modules' code. */
static bool use_up(const char *pages)
{
	poke(address_of("xom_window_used"), (1UL << 30) - PAGE * strtoul(pages, NULL, 10));
	return true;
}

static void stay_on(int cpu)
{
	cpu_set_t set;

	CPU_ZERO(&set);
	CPU_SET(cpu, &set);
	CHECK(!sched_setaffinity(0, sizeof(set), &set));
}

/* Starts to load a module on CPU 0, and returns once that waits in this @state, and @sign is there. */
static pid_t start_loading(const char *path, const char *state, const char *sign)
{
	char file[64];
	pid_t loader = fork();

	if (!loader) {
		stay_on(0);
		_exit(!load(read_file(path), ""));
	}
	snprintf(file, sizeof(file), "/proc/%d/stat", loader);
	for (bool waits = false; !waits; usleep(10000)) {
		struct file *where = read_file(file);

		CHECK(waitpid(loader, NULL, WNOHANG) == 0);
		waits = strstr(where->bytes, state) && !access(sign, F_OK);
		free(where);
	}
	return loader;
}

/*
 * Calls @change on each aligned word of vmalloc memory, which holds both the kernel's copy of
 * the file and the module's own pages. Returns how many it has changed.
 */
static int change_everywhere(bool (*change)(unsigned long address, unsigned long word))
{
	unsigned long start, pages, words[PAGE / 8];
	char line[256], *count;
	int changed = 0;
	FILE *list;

	write_file("/proc/sys/kernel/kptr_restrict", "1");
	list = fopen("/proc/vmallocinfo", "r");
	while (list && fgets(line, sizeof(line), list)) {
		count = strstr(line, "pages=");
		if (!count || strstr(line, "copy_process") || strstr(line, "kernel_clone"))
			continue;
		start = strtoul(line, NULL, 16);
		for (pages = strtoul(count + strlen("pages="), NULL, 10); pages--; start += PAGE) {
			if (pread(memory(), words, PAGE, start & LONG_MAX) != PAGE)
				continue;
			for (int i = 0; i < PAGE / 8; i++)
				changed += change(start + 8 * i, words[i]);
		}
	}
	return changed;
}

/* late.ko's movz of 0x5a5a, in either half of the word. */
static bool change_instruction(unsigned long address, unsigned long word)
{
	for (int shift = 0; shift < 64; shift += 32)
		if ((word >> shift & 0xffffffe0) == (0x52800000 | 0x5a5a << 5))
			return try_poke(address, word ^ 0x20UL << shift);
	return false;
}

static unsigned long wanted_info[2];

/* The addend follows the relocation's symbol and type. */
static bool change_addend(unsigned long address, unsigned long word)
{
	return (word == wanted_info[0] || word == wanted_info[1]) && try_poke(address + 8, 8);
}

static unsigned long symbol_index(const struct file *module, const char *name)
{
	const Elf64_Ehdr *header = (void *)module->bytes;
	const Elf64_Shdr *sections = (void *)module->bytes + header->e_shoff, *table = sections;
	const Elf64_Sym *symbols;
	unsigned long index = 0;

	while (table->sh_type != SHT_SYMTAB)
		table++;
	symbols = (void *)module->bytes + table->sh_offset;
	while (strcmp(module->bytes + sections[table->sh_link].sh_offset + symbols[index].st_name, name))
		index++;
	return index;
}

/* Changes an "instruction", a "relocation" or a "pointer" of late.ko, from CPU 1. */
static bool alter(const char *part)
{
	unsigned long symbol = symbol_index(read_file("late.ko"), "gate_answer");
	bool is_pointer = !strcmp(part, "pointer");
	pid_t gate, late;
	int status;

	wanted_info[0] = ELF64_R_INFO(symbol, is_pointer ? AUTH_ABS64 : R_AARCH64_CALL26);
	wanted_info[1] = ELF64_R_INFO(symbol, is_pointer ? R_AARCH64_ABS64 : R_AARCH64_JUMP26);
	stay_on(1);
	gate = start_loading("gate.ko", ") D ", "/sys/module/gate/parameters/open");
	late = start_loading("late.ko", ") S ", "/sys/module/gate");
	CHECK(change_everywhere(strcmp(part, "instruction") ? change_addend : change_instruction));
	write_file("/sys/module/gate/parameters/open", "1");

	CHECK(waitpid(gate, NULL, 0) == gate && waitpid(late, &status, 0) == late);
	if (status)
		return false;
	puts("it has loaded");
	return strcmp(read_file("/sys/module/late/parameters/result")->bytes, "0\n");
}

int main(int argc, char **argv)
{
	static const struct attack attacks[] = {
		{ "unapproved", unapproved },
		{ "reopen", reopen },
		{ "alter", alter },
		{ "stale-pointer", stale_pointer },
		{ "use-up", use_up },
		{ }
	};

	return run_attack(attacks, argc, argv);
}
