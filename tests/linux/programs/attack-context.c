// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Attacks on return addresses, sleeping tasks and exception frames.
 */
#define _GNU_SOURCE
#include "victim.h"

#define PSR_PAN		(1UL << 22)
#define PSR_AARCH32	0x10
#define EL1H_MASKED	0x3c5

/* Offsets from SP in struct cpu_context. */
#define CONTEXT_X19	(-8 * 11)
#define CONTEXT_PC	8

/* Lets the child go on to its end, and returns whether it took a wrong turn. */
static bool finish(pid_t child)
{
	while (parked(child))
		run("resume");
	return ends_cleanly(child) && get("trace") != 123;
}

/* Makes the @nth call return as the first did. @forge is ORed into that one's LR. */
static bool redirect(int nth, unsigned long forge)
{
	pid_t child = run_in_child("calls");
	unsigned long first = peek(parked(child));

	for (int call = 1; call < nth; call++) {
		run("resume");
		parked(child);
	}
	poke(parked(child), first | forge);
	return finish(child);
}

static bool overwrite_return(const char *unused)
{
	return redirect(2, STRIP(0));
}

static bool replay_from_other_function(const char *unused)
{
	return redirect(2, 0);
}

static bool replay_in_same_function(const char *unused)
{
	return redirect(3, 0);
}

static bool replay_from_other_thread(const char *unused)
{
	pid_t donor = run_in_child("calls"), child;
	unsigned long first = peek(parked(donor));

	/* The donor sleeps on, so that its stack is not used again. */
	child = run_in_child("calls");
	for (int call = 1; call < 3; call++) {
		parked(child);
		run("resume");
	}
	poke(parked(child), first);
	return finish(child);
}

/* Moves a sleeping task to a copy of its stack, keeping the signature that its SP had. */
static bool move_stack(const char *unused)
{
	pid_t child = run_in_child("calls");
	unsigned long saved, sp, base, spare = get("spare_stack");

	parked(child);
	saved = peek(get("context"));
	sp = STRIP(saved);
	base = sp & ~(THREAD_SIZE - 1);
	for (unsigned long word = sp; word < base + THREAD_SIZE; word += 8)
		poke(word - base + spare, peek(word));
	poke(get("context"), saved - base + spare);
	run("resume");
	return await("moved", child);
}

/* Makes a sleeping task wake as a new kernel thread, of our choosing. */
static bool change_task_pc(const char *unused)
{
	pid_t child = run_in_child("calls");

	parked(child);
	poke(get("context") + CONTEXT_X19, variable("hijack"));
	poke(get("context") + CONTEXT_PC, address_of("ret_from_fork"));
	run("resume");
	return await("hijacked", child);
}

/*
 * Starts a child on CPU 1 that cannot run until release_child(), and then makes the
 * three calls. Returns where its saved SP is.
 */
static unsigned long hold_child(pid_t *child)
{
	unsigned long argument = variable("argument"), context = variable("context");

	poke(variable("frame"), 0);
	pin(1);
	CHECK(!sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){ .sched_priority = 1 }));
	*child = fork();
	if (!*child) {
		run("calls");
		_exit(0);
	}
	poke(argument, *child);
	run("task");
	return peek(context);
}

static void release_child(void)
{
	pin(0);
	CHECK(!sched_setscheduler(0, SCHED_OTHER, &(struct sched_param){}));
}

/* Gives a new task a function to call, as if it were a kernel thread. */
static bool change_new_task(const char *unused)
{
	unsigned long hijack = variable("hijack");
	pid_t child;

	poke(hold_child(&child) + CONTEXT_X19, hijack);
	release_child();
	return await("hijacked", child);
}

/* Makes a sleeping task wake at the PC that it was born with, which was signed for it. */
static bool replay_first_pc(const char *unused)
{
	pid_t child;
	unsigned long context = hold_child(&child), first_pc = peek(context + CONTEXT_PC);

	release_child();
	parked(child);
	poke(context + CONTEXT_X19, variable("hijack"));
	poke(context + CONTEXT_PC, first_pc);
	run("resume");
	return await("hijacked", child);
}

/* Makes a function with a realigned frame return on another thread's stack. */
static bool replay_frame_pointer(const char *unused)
{
	pid_t donor = run_in_child("realigned"), child;
	unsigned long theirs = parked(donor) - 8, ours, word;

	child = run_in_child("realigned");
	ours = parked(child) - 8;
	/* The callee's frame record holds it, somewhat below. */
	word = STRIP(peek(get("context")));
	while (peek(word) != ours)
		word += 8;
	poke(word, theirs);
	run("resume");
	return await("hijacked", child);
}

/* Returns to an address in the lower half, with the very signature that it needs. */
static bool return_low(const char *unused)
{
	pid_t child = run_in_child("calls");
	unsigned long saved = parked(child);

	poke(variable("argument"), STRIP(peek(saved)));
	run("guess");
	CHECK(get("result") == peek(saved));
	poke(variable("argument"), 0x10ad0);
	run("guess");
	poke(saved, get("result"));
	return finish(child);
}

/*
 * Returns with a signature that was made for another use, whose modifiers have these top
 * bits. The adversary has been able to choose the pointer, and all the other bits.
 */
static bool return_as_other_use(const char *top)
{
	pid_t child = run_in_child("calls");
	unsigned long saved = parked(child);

	poke(variable("space"), strcmp(top, "own") ? strtoul(top, NULL, 16) + 1 : 0);
	poke(variable("argument"), variable("hijack"));
	run("guess");
	poke(saved, get("result"));
	run("resume");
	return await("hijacked", child);
}

static bool fix_forged_frame(const char *unused)
{
	poke(variable("argument"), address_of("xom_frame_advance"));
	return ends_cleanly(run_in_child("fixup"));
}

/* Gives a module an exception table whose fix-up is an address of our own choosing. */
static bool forge_fix_up(const char *unused)
{
	unsigned long real = peek(get("extable")), forged = variable("spare_extable");
	unsigned long instruction = real + (int)peek(real);

	run("fault");
	poke(forged, (unsigned int)(instruction - forged) | (variable("hijack") - forged - 4) << 32);
	poke(forged + 8, peek(real + 8));
	poke(get("extable"), forged);
	return await("hijacked", run_in_child("fault"));
}

/* Changes ELR, LR or SPSR in the frame of an interrupt taken in the kernel. */
static bool change_frame(const char *word)
{
	pid_t child = run_in_child("spin");
	unsigned long regs;

	await("trace", child);
	run("interrupt");
	regs = await("registers", child);
	if (!strcmp(word, "spsr"))
		poke(regs + REGS_PSTATE, peek(regs + REGS_PSTATE) & ~PSR_PAN);
	else
		poke(regs + (strcmp(word, "lr") ? REGS_PC : REGS_LR), variable("hijack"));
	poke(variable("release"), 1);
	return await("hijacked", child) || (ends_cleanly(child) && !(get("trace") & PSR_PAN));
}

/* Returns the user frame of a child that is about to return from its system call. */
static unsigned long last_call(pid_t child)
{
	for (int call = 1; call < 3; call++) {
		parked(child);
		run("resume");
	}
	parked(child);
	return get("registers");
}

/* Makes the return from a system call go to EL1. */
static bool return_to_el1(const char *unused)
{
	pid_t child = run_in_child("calls");
	unsigned long regs = last_call(child);

	poke(regs + REGS_PC, variable("hijack"));
	poke(regs + REGS_PSTATE, EL1H_MASKED);
	run("resume");
	return await("hijacked", child);
}

/* Makes it go to AArch32, where the child cannot end well. */
static bool return_to_aarch32(const char *unused)
{
	pid_t child = run_in_child("calls");

	poke(last_call(child) + REGS_PSTATE, PSR_AARCH32);
	run("resume");
	return !ends_cleanly(child);
}

int main(int argc, char **argv)
{
	static const struct attack attacks[] = {
		{ "overwrite-return", overwrite_return },
		{ "replay-function", replay_from_other_function },
		{ "replay-call-site", replay_in_same_function },
		{ "replay-thread", replay_from_other_thread },
		{ "task-sp", move_stack },
		{ "task-pc", change_task_pc },
		{ "task-first-pc", replay_first_pc },
		{ "new-task", change_new_task },
		{ "frame-pointer", replay_frame_pointer },
		{ "return-low", return_low },
		{ "return-as", return_as_other_use },
		{ "fix-forged-frame", fix_forged_frame },
		{ "fix-up", forge_fix_up },
		{ "return-to-aarch32", return_to_aarch32 },
		{ "frame", change_frame },
		{ "return-to-el1", return_to_el1 },
		{ }
	};

	return run_attack(attacks, argc, argv);
}
