// SPDX-License-Identifier: MIT OR Apache-2.0
/* Code in which x16, x17 or the flags are live where LR is signed, and other hard cases. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#define APART static __attribute__((noinline))

typedef unsigned long word;

static volatile word input[24], sink;

APART word mix(word a, word b)
{
	sink = a;
	return a * 6364136223846793005UL + b;
}

static word (*volatile indirect)(word, word) = mix;

/* With BTI the call goes through x16 or x17. */
APART word tail_call(word a)
{
	word (*target)(word, word) = indirect;

	return target(mix(a, 1), a);
}

#define EACH(f) f(0) f(1) f(2) f(3) f(4) f(5) f(6) f(7) f(8) f(9) f(10) f(11) f(12) f(13)
#define LOAD(n) word v##n = input[n];
#define FOLD(n) sum = sum * 31 + v##n;

/* Every scratch register is live where the frame is set up and taken down. */
APART word shrink_wrapped(word sum)
{
	EACH(LOAD)
	if (__builtin_expect(sum & 1, 0))
		__asm__ volatile("" : : : "x19", "x30");
	EACH(FOLD)
	return sum;
}

/* Holds values in x16 and x17 by name, across a frame. */
APART word named_registers(word a)
{
	register word low __asm__("x16") = a + 1;
	register word high __asm__("x17") = a * 3;

	__asm__ volatile("" : "+r"(low), "+r"(high));
	if (__builtin_expect(a & 2, 0))
		__asm__ volatile("" : : : "x30");
	__asm__ volatile("eor %0, %0, %1, lsl #7" : "+r"(low) : "r"(high));
	return low;
}

#define CASE(n) case n: a = mix(a, n); if (a & 8) return mix(a, input[n]) + n; break;

APART word jump_table(word a)
{
	switch (a % 14) {
	EACH(CASE)
	}
	return a;
}

APART word variable_frame(word size)
{
	volatile word cells[size + 1];

	for (word i = 0; i <= size; i++)
		cells[i] = mix(i, size);
	return cells[size / 2];
}

APART word huge_frame(word a)
{
	volatile char bytes[70000];

	bytes[a % sizeof(bytes)] = a;
	return mix(bytes[a % sizeof(bytes)], a) + 1;
}

APART word variadic(int count, ...)
{
	word sum = 0;
	va_list list;

	va_start(list, count);
	while (count--)
		sum = mix(sum, va_arg(list, word));
	va_end(list);
	return sum;
}

static jmp_buf escape;

APART __attribute__((cold)) word unwind(word depth)
{
	if (!depth && !input[23])
		longjmp(escape, 1);
	return depth ? unwind(depth - 1) * 3 + mix(depth, 0) : 0;
}

static int compare(const void *a, const void *b)
{
	return (int)(mix(*(const word *)a, 0) >> 40) - (int)(mix(*(const word *)b, 0) >> 40);
}

int main(void)
{
	word values[32];

	for (word i = 0; i < 23; i++)
		input[i] = mix(i, 5);
	for (word i = 0; i < 32; i++)
		values[i] = variadic(6, tail_call(i), shrink_wrapped(i), named_registers(i),
				     jump_table(i), variable_frame(i), huge_frame(i));
	qsort(values, 32, sizeof(word), compare);
	for (word i = 0; i < 32; i++)
		printf("%lx\n", values[i]);
	if (!setjmp(escape))
		unwind(9);
	return puts("unwound") < 0;
}
