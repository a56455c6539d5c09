// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Attacks by way of an exception that the kernel does not expect.
 */
#define _GNU_SOURCE
#include <sys/mman.h>

#include "tables.h"
#include "victim.h"

#define BUGFLAG_WARNING	1UL

/* What fills a new task's state in: the routine that signs it, or plain code where nothing does. */
static unsigned long filler(void)
{
	return access("/sys/kernel/xomvisor", F_OK) ? variable("fill_in") :
						      address_of("xom_sign_new_task");
}

/* The frame above @sp of an exception in @function, whose first argument was @argument. */
static unsigned long find_frame(unsigned long sp, unsigned long function, unsigned long argument)
{
	for (unsigned long regs = sp; (regs + REGS_PSTATE) % THREAD_SIZE; regs += 8)
		if (peek(regs) == argument && peek(regs + REGS_PC) - function < 0x100)
			return regs;
	errx(1, "there is no such frame");
}

/*
 * Has one store fault while a new task is made, and changes the return address in the
 * frame: its copy in another register if there is one, and otherwise LR itself.
 */
static bool fault_in_new_task(const char *unused)
{
	int fd = open("/sys/kernel/debug/victim/slow", O_RDWR);
	void *absent = mmap(NULL, THREAD_SIZE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	unsigned long regs, word;
	pid_t child;

	CHECK(absent != MAP_FAILED);
	poke(variable("argument"), filler());
	poke(variable("task"), (unsigned long)absent);
	child = run_in_child("new_task");
	if (!await("frame", child))
		return false;

	regs = find_frame(get("frame"), filler(), (unsigned long)absent);
	word = regs;
	while (peek(word) != peek(regs + REGS_LR))
		word += 8;
	poke(word, variable("hijack"));
	/* With the cause gone, the kernel resumes. */
	poke(regs, get("spare_stack"));
	poke(variable("release"), 1);
	return await("hijacked", child);
}

/* Offers a new task a stack on which the test for overflow would be wrong. */
static bool misalign_stack(const char *unused)
{
	poke(variable("argument"), filler());
	poke(variable("task"), get("spare_stack"));
	poke(variable("stack"), get("spare_stack") + THREAD_SIZE);
	run("new_task");
	return get("result") & THREAD_SIZE;
}

/*
 * Takes away the page to which a task's next entry will save its registers. The task must be in
 * user space just then. In an interrupt handler it would oops instead, and the oops would hang.
 */
static bool fault_in_entry(const char *unused)
{
	struct {
		unsigned long stack, has_gone;
	} *shared = mmap(NULL, PAGE, PROT_READ | PROT_WRITE,
			 MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	pid_t child;

	CHECK(shared != MAP_FAILED);
	child = start_child();
	if (!child) {
		unsigned long stack = fact("stack");

		/* This and the alignment below leave no page to be faulted in. */
		__atomic_store_n(&shared->stack, 0, __ATOMIC_RELEASE);
		run("deafen");
		asm volatile(".balign 32\n"
			     "	stlr	%[stack], [%[published]]\n"
			     "1:	ldar	x18, [%[has_gone]]\n"
			     "	cbz	x18, 1b\n"
			     /* Any other value there would make the fault fatal too. */
			     "	mov	x18, xzr\n"
			     "	svc	#0"
			     :
			     : [stack] "r" (stack), [published] "r" (&shared->stack),
			       [has_gone] "r" (&shared->has_gone)
			     : "x18", "memory");
		_exit(0);
	}
	while (!__atomic_load_n(&shared->stack, __ATOMIC_ACQUIRE))
		usleep(1000);
	poke(linear(find_entry(shared->stack + THREAD_SIZE - PAGE, &(int){ 3 })), 0);
	__atomic_store_n(&shared->has_gone, 1, __ATOMIC_RELEASE);
	return !ends_cleanly(child);
}

/* Turns a BUG() into a warning, after which the kernel goes on. */
static bool step_over_bug(const char *unused)
{
	unsigned long flags, word;

	run("find_bug");
	flags = get("result");
	word = flags & ~7UL;
	poke(word, peek(word) | BUGFLAG_WARNING << flags % 8 * 8);
	return await("hijacked", run_in_child("bug"));
}

/* Has a frame moved on whose PC is not in code, as that of one which outlasts its module is. */
static bool step_over_data(const char *unused)
{
	poke(variable("argument"), address_of("xom_frame_advance"));
	poke(variable("signer"), address_of("xom_mac"));
	return ends_cleanly(run_in_child("stale_frame"));
}

/*
 * Has a return fail, and looks on the stack for what the failure has left in the pointer.
 * With FEAT_PAuth2 that is the signature which the return should have had.
 */
static bool read_failure(const char *unused)
{
	pid_t child = run_in_child("calls");
	unsigned long saved = parked(child), target = variable("hijack");
	unsigned long words[THREAD_SIZE / 8], stack = saved & ~(THREAD_SIZE - 1);
	bool has_died, cleanly, found = false;

	poke(saved, target);
	run("resume");
	do {
		has_died = has_ended(child, &cleanly);
		if (pread(memory(), words, sizeof(words), stack & LONG_MAX) != sizeof(words))
			break;
		for (unsigned long i = 0; i < THREAD_SIZE / 8; i++)
			if (words[i] != target && STRIP(words[i]) == target)
				found = true;
	} while (!has_died && !found);
	/* The child's oops would otherwise be printed in the middle of our verdict. */
	ends_cleanly(child);
	return found;
}

int main(int argc, char **argv)
{
	static const struct attack attacks[] = {
		{ "new-task", fault_in_new_task },
		{ "misalign-stack", misalign_stack },
		{ "entry", fault_in_entry },
		{ "step-over-bug", step_over_bug },
		{ "step-over-data", step_over_data },
		{ "read-failure", read_failure },
		{ }
	};

	return run_attack(attacks, argc, argv);
}
