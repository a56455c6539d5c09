/* SPDX-License-Identifier: MIT OR Apache-2.0 */
#ifndef CHECK_H
#define CHECK_H

#include <err.h>

/* Ends the program unless the condition holds. */
#define CHECK(condition) do {							\
	if (!(condition))							\
		err(1, "%s:%d: %s does not hold", __FILE__, __LINE__, #condition); \
} while (0)

#endif
